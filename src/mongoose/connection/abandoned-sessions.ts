import type { mongo } from 'mongoose';
import { now, pauseInBackground } from '../../base/timers.js';
import { getOrCreate } from '../../base/values.js';
import { warnIfKillRefused } from './cancel.js';
import { onlyServer, serversOf } from './client-internals.js';
import { isPassing } from './faults.js';
import type { Session } from './sdk.js';

type SessionId = Session['id'];

interface SessionOwner {
  readonly client: mongo.MongoClient;
  readonly isClosed: boolean;
  killSessions(ids: SessionId[], readPreference: mongo.ReadPreference): Promise<unknown>;
}

interface Abandoned {
  readonly id: SessionId;
  readonly expiresAt: number;
}

const PAUSE = 1000;
const MOST_AT_ONCE = 10_000;
const SESSION_LIFETIME = 30 * 60_000;

/**
 * Sessions that may have left a cursor behind, which a server would keep until the session expires. After a failover
 * there is no telling which server has it, so each one is told, as soon as it can be reached and until it has answered.
 */
export class AbandonedSessions {
  readonly #byServer = new Map<string, Abandoned[]>();

  constructor(private readonly owner: SessionOwner) {}

  add({ id }: Session): void {
    const abandoned = { id, expiresAt: now() + SESSION_LIFETIME };
    for (const { address, type } of serversOf(this.owner.client).values()) {
      if (type === 'RSArbiter') continue;
      const waiting = getOrCreate(this.#byServer, address, () => []);
      if (waiting.push(abandoned) === 1) void this.#killAll(address, waiting);
    }
  }

  async #killAll(address: string, waiting: Abandoned[]): Promise<void> {
    while (waiting.length > 0) {
      // Those that are added during the pause wait for the next round, since their command may still be on its way.
      const due = waiting.slice(0, MOST_AT_ONCE);
      await pauseInBackground(PAUSE);
      const done = (await this.#kill(address, due)) ? due : due.filter(({ expiresAt }) => expiresAt < now());
      waiting.splice(0, done.length);
    }
    this.#byServer.delete(address);
  }

  /** False if it is worth another try. */
  async #kill(address: string, sessions: readonly Abandoned[]): Promise<boolean> {
    const { owner } = this;
    const server = serversOf(owner.client).get(address);
    if (!server || owner.isClosed) return true;
    // A command that waits for a server makes the driver check all of them twice a second.
    if (!server.isDataBearing) return false;
    const ids = sessions.map(({ id }) => id);
    try {
      await owner.killSessions(ids, onlyServer(owner.client, address));
      return true;
    } catch (error) {
      warnIfKillRefused(owner.client, error);
      return !isPassing(error);
    }
  }
}
