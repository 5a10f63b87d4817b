import type { mongo } from 'mongoose';
import { pauseInBackground } from '../../base/timers.js';
import { ignore, type Fields } from '../../base/values.js';
import { isPassing } from './faults.js';
import type { Session } from './sdk.js';

export interface SessionServer {
  readonly isConnected: boolean;
  readonly isClosed: boolean;
  adminCommand(command: Fields, readPreference: mongo.ReadPreferenceMode): Promise<unknown>;
}

const PAUSE = 1000;
const MOST_AT_ONCE = 10_000;
const SWEEP = ['primary' as const, ...Array<'secondaryPreferred'>(6).fill('secondaryPreferred')];
const PAUSES_BETWEEN_SWEEPS = [0, 12_000, 30_000, 60_000];

/**
 * Sessions that may have left a cursor on a server that could not be told. The server keeps such a cursor until its
 * session expires, which takes half an hour, so they are killed together once it can be reached again.
 */
export class AbandonedSessions {
  readonly #ids: Session['id'][] = [];

  constructor(private readonly server: SessionServer) {}

  add(session: Session): void {
    if (this.#ids.push(session.id) === 1) void this.#killAll();
  }

  async #killAll(): Promise<void> {
    while (this.#ids.length > 0) {
      // Those that are added during the pause wait for the next round, since their command may still be on its way.
      const ids = this.#ids.slice(0, MOST_AT_ONCE);
      await pauseInBackground(PAUSE);
      if (this.server.isClosed || (this.server.isConnected && (await this.#kill(ids)))) this.#ids.splice(0, ids.length);
    }
  }

  /** False if it is worth another try. */
  async #kill(killSessions: Session['id'][]): Promise<boolean> {
    try {
      await this.server.adminCommand({ killSessions }, 'primary');
    } catch (error) {
      if (isPassing(error)) return false;
    }
    void this.#killEverywhere(killSessions);
    return true;
  }

  /**
   * After a failover the cursor is on the former primary. The driver cannot address one server, but it spreads parallel
   * commands over the secondaries. It passes over one that has just failed or seemed slow, so they are sent again
   * later. By then that server may be the primary once more.
   */
  async #killEverywhere(killSessions: Session['id'][]): Promise<void> {
    for (const pause of PAUSES_BETWEEN_SWEEPS) {
      await pauseInBackground(pause);
      if (this.server.isClosed) return;
      await Promise.all(SWEEP.map((mode) => this.server.adminCommand({ killSessions }, mode).catch(ignore)));
    }
  }
}
