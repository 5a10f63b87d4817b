import { randomUUID } from 'node:crypto';
import { createRequire } from 'node:module';
import type * as AppSdk from 'firebase-admin/app';
import type * as DatabaseSdk from 'firebase-admin/database';
import { missingPeer } from './missing-peer.js';
import { waitForClient } from './timers.js';

export const HOST_VARIABLE = 'FIREBASE_DATABASE_EMULATOR_HOST';

/** The token that emulators take as an admin's. Giving it keeps the SDK from looking for real credentials. */
const OWNER: AppSdk.Credential = {
  getAccessToken: () => Promise.resolve({ access_token: 'owner', expires_in: 3600 }),
};

function loadSdk(): { apps: typeof AppSdk; databases: typeof DatabaseSdk } {
  // `require`, because `database()` is synchronous and the package is optional.
  const require = createRequire(import.meta.url);
  try {
    return {
      apps: require('firebase-admin/app') as typeof AppSdk,
      databases: require('firebase-admin/database') as typeof DatabaseSdk,
    };
  } catch (error) {
    throw missingPeer('firebase-admin', 'database() of the Firebase emulator', error);
  }
}

/** The SDK prefers the variable to any URL, and reads it only while it makes a `Database`. */
function withHostVariable<T>(address: string, make: () => T): T {
  const original = process.env[HOST_VARIABLE];
  if (!original) return make();
  process.env[HOST_VARIABLE] = address;
  try {
    return make();
  } finally {
    process.env[HOST_VARIABLE] = original;
  }
}

/** The `firebase-admin` apps that were made for one emulator. */
export class AdminClients {
  readonly #databaseURL: string;
  readonly #projectId: string;
  readonly #made = new Map<AppSdk.App, DatabaseSdk.Database>();

  constructor(databaseURL: string, projectId: string) {
    this.#databaseURL = databaseURL;
    this.#projectId = projectId;
  }

  open(auth: object | null | undefined): DatabaseSdk.Database {
    const { apps, databases } = loadSdk();
    const options = { credential: OWNER, databaseURL: this.#databaseURL, projectId: this.#projectId };
    const app = apps.initializeApp({ ...options, databaseAuthVariableOverride: auth }, `liverepo-${randomUUID()}`);
    const db = withHostVariable(new URL(this.#databaseURL).host, () => databases.getDatabase(app));
    this.#made.set(app, db);
    return db;
  }

  /** Waits for the messages that are on their way to and from these clients. */
  async roundTrip(): Promise<void> {
    await Promise.all(this.#alive().map(([, db]) => waitForClient(roundTrip(db))));
  }

  async deleteAll(): Promise<void> {
    const alive = this.#alive();
    this.#made.clear();
    await Promise.all(alive.map(([app]) => loadSdk().apps.deleteApp(app)));
  }

  /** The caller may have deleted some apps already. */
  #alive(): [AppSdk.App, DatabaseSdk.Database][] {
    if (this.#made.size === 0) return [];
    const alive = new Set(loadSdk().apps.getApps());
    return [...this.#made].filter(([app]) => alive.has(app));
  }
}

/** Cancelling an `onDisconnect` that was never set is a request that changes nothing, and that no rule can deny. */
async function roundTrip(db: DatabaseSdk.Database): Promise<void> {
  const connected = await db.ref('.info/connected').once('value');
  if (connected.val() === true) await db.ref(randomUUID()).onDisconnect().cancel();
}
