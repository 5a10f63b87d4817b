// eslint-disable-next-line @typescript-eslint/ban-ts-comment -- Only a doc comment survives into the declarations.
/** @ts-ignore The package is optional. In a project without it, `database()` is untyped and all else still compiles. */
import type { Database } from 'firebase-admin/database';
import { AdminClients } from './admin-clients.js';
import { checkAuth, checkFirebaseOptions } from './firebase-options.js';
import { createRtdbServer, HOST } from './rtdb/server.js';
import { OPEN_RULES } from './rtdb/store/namespaces.js';
import { type Backend, borrowNamespace, findRunningEmulator } from './running-emulator.js';

/** Options of {@link startFirebaseEmulator}. */
export interface FirebaseEmulatorOptions {
  /** Security rules: the `{ rules: { ... } }` object, or its text. By default anyone may read and write, and nothing is indexed. */
  readonly rules?: string | object | undefined;
  /** The JSON that the database starts with. The rules do not apply to it. */
  readonly data?: unknown;
  /** The loopback port. Defaults to a free one. */
  readonly port?: number | undefined;
  /** Names the namespace, which is `<projectId>-default-rtdb`. Defaults to `demo-liverepo`. */
  readonly projectId?: string | undefined;
  /** Names besides this machine's by which clients may reach the embedded server, such as `10.0.2.2`, or `'*'`. */
  readonly allowedHosts?: readonly string[] | undefined;
  /** Origins besides local ones whose web pages may use the embedded server, or `'*'`. */
  readonly allowedOrigins?: readonly string[] | undefined;
  /** Called when the rules deny a request or cancel a listener, before the client hears of it. Clients are never told the reason. */
  readonly onDenied?:
    | ((denial: {
        readonly namespace: string;
        readonly operation: 'read' | 'write';
        readonly path: string;
        /** The `auth` variable as the rules saw it. */
        readonly auth: unknown;
        /** The rules that were tried, the clauses that failed with their values, and the user. */
        readonly reason: string;
      }) => void)
    | undefined;
}

/** A running Realtime Database emulator. */
export interface FirebaseEmulator extends AsyncDisposable {
  /** The address that it listens on: `127.0.0.1` for the embedded server. */
  readonly host: string;
  /** The port that it listens on, for the SDKs and for REST. */
  readonly port: number;
  /** The database that holds the `data`, and that `url` and `database()` open. */
  readonly namespace: string;
  /** A `databaseURL` for `initializeApp`. */
  readonly url: string;
  /**
   * Makes a new `firebase-admin` client, with a connection of its own.
   *
   * @param auth What the rules see as `auth`, such as `{ uid: 'ada' }`, or `null` to be signed out. Without it the
   *   client is an admin, whom the rules do not bind.
   */
  database(auth?: Readonly<Record<string, unknown>> | null): Database;
  /**
   * Returns to the starting `data`, or to none, for use between tests. Rules, indexes and connections stay, and
   * listeners see the change. The embedded server's other namespaces are emptied.
   *
   * @example
   * ```ts
   * const firebase = await startFirebaseEmulator({ data: { seats: 10 } });
   * await firebase.database().ref('seats').set(9);
   * await firebase.reset(); // seats is 10 again
   * ```
   */
  reset(): Promise<void>;
  /** Deletes the clients from `database()` and the data, and frees the port. Calling it again does nothing. */
  stop(): Promise<void>;
}

/**
 * Starts a Realtime Database emulator on loopback, inside this process. It needs no Java and no download.
 *
 * If `FIREBASE_DATABASE_EMULATOR_HOST` names a running emulator, and `port` does not name another, that one is used
 * instead, in a new namespace.
 *
 * @example
 * ```ts
 * await using firebase = await startFirebaseEmulator({
 *   rules: { rules: { notes: { $uid: { '.read': 'auth.uid === $uid' } } } },
 *   data: { notes: { ada: 'Hello' } },
 * });
 * const note = await firebase.database({ uid: 'ada' }).ref('notes/ada').get();
 * ```
 */
export async function startFirebaseEmulator(options: FirebaseEmulatorOptions = {}): Promise<FirebaseEmulator> {
  checkFirebaseOptions(options);
  const { projectId = 'demo-liverepo', rules = OPEN_RULES } = options;
  const running = await findRunningEmulator();
  const backend =
    running && (!options.port || options.port === running.port)
      ? await borrowNamespace(running, { ...options, projectId, rules })
      : await startEmbedded(options, `${projectId}-default-rtdb`);

  const { host, port, namespace } = backend;
  const url = `http://${host}:${port}?ns=${namespace}`;
  const clients = new AdminClients(url, projectId);
  let stopped: Promise<void> | undefined;
  const stop = (): Promise<void> => (stopped ??= clients.deleteAll().finally(() => backend.stop()));

  function database(auth?: Readonly<Record<string, unknown>> | null): Database {
    if (stopped) throw new Error('database() was called on a Firebase emulator that has been stopped.');
    checkAuth(auth);
    return clients.open(auth);
  }

  async function reset(): Promise<void> {
    if (stopped) throw new Error('reset() was called on a Firebase emulator that has been stopped.');
    const roundTrip = (): Promise<void> => backend.roundTrip?.() ?? clients.roundTrip();
    // A write that the last test did not await must not land after the reset.
    await roundTrip();
    await backend.restore();
    // A client answers reads from what its listeners hold, so it must hear of the reset before the next test reads.
    await roundTrip();
  }

  return { host, port, namespace, url, database, reset, stop, [Symbol.asyncDispose]: stop };
}

async function startEmbedded(options: FirebaseEmulatorOptions, namespace: string): Promise<Backend> {
  const server = createRtdbServer({ ...options, defaultNamespace: namespace });
  server.setData(namespace, options.data);
  // A copy, since a test may go on to change the object that it gave.
  const initial = server.exportData(namespace);
  return {
    host: HOST,
    port: await server.listen(options.port ?? 0),
    namespace,
    restore() {
      for (const name of server.namespaces()) server.setData(name, name === namespace ? initial : null);
    },
    roundTrip: () => server.roundTrip(),
    stop: () => server.stop(),
  };
}
