// The SDK counts the bytes that it receives, and does not promise to. test/firebase/sdk-internals.test.ts fails by name
// when a release of the SDK changes that.
import { executionAsyncId } from 'node:async_hooks';
import { getOrCreate } from '../../base/values.js';

/** All apps in the process that have the same database URL count into one of these. */
export interface SdkStats {
  incrementCounter: (name: string, amount?: number) => void;
}

interface Tally {
  /** By the id that Node gives to all callbacks of one socket. */
  readonly bySocket: Map<number, number>;
  unclaimed: number;
}

const tallies = new WeakMap<SdkStats, Tally>();

/** The bytes that one app has received, also of a message that is not whole yet. The SDK keeps its socket out of reach. */
export class SocketBytes {
  readonly #tally: Tally;
  #socket: number | undefined;

  constructor(stats: SdkStats = { incrementCounter() {} }) {
    this.#tally = getOrCreate(tallies, stats, () => tallyOf(stats));
  }

  get own(): number {
    return this.#tally.bySocket.get(this.#socket ?? NaN) ?? 0;
  }

  /** Those of sockets that nobody has claimed: ours before its first answer, and those of apps with no repository. */
  get unclaimed(): number {
    return this.#tally.unclaimed;
  }

  /** To be called while a message of the app's socket is being handled. */
  claim(): void {
    if (this.#socket === executionAsyncId()) return;
    this.release();
    this.#tally.bySocket.set((this.#socket = executionAsyncId()), 0);
  }

  release(): void {
    this.#tally.bySocket.delete(this.#socket ?? NaN);
    this.#socket = undefined;
  }
}

function tallyOf(stats: SdkStats): Tally {
  const tally: Tally = { bySocket: new Map(), unclaimed: 0 };
  const count = stats.incrementCounter.bind(stats);
  stats.incrementCounter = (name, amount = 1) => {
    count(name, amount);
    if (name !== 'bytes_received') return;
    const socket = executionAsyncId();
    const before = tally.bySocket.get(socket);
    if (before === undefined) tally.unclaimed += amount;
    else tally.bySocket.set(socket, before + amount);
  };
  return tally;
}
