import { startWorker, type Worker } from '../support/worker.js';
import type { RelayApi } from './relay-process.js';
import type { Side, ToAnswer } from './trial.js';

export const ROUND_TRIP_MS = 40;

/** A relay that puts a server of ours far away. It has a process of its own, so that a busy client does not slow it. */
export class Link implements AsyncDisposable {
  private constructor(
    private readonly relay: Worker<RelayApi>,
    /** The server's address, by way of the relay. */
    readonly url: string,
  ) {}

  static async to(serverUrl: string): Promise<Link> {
    const relay = await startWorker<RelayApi>(new URL('relay-process.ts', import.meta.url));
    const url = new URL(serverUrl);
    url.port = String(await relay.call('start', Number(url.port), ROUND_TRIP_MS));
    return new Link(relay, url.href);
  }

  /** A side that times `work`, and counts what passes the relay meanwhile. */
  timed<T>(work: () => PromiseLike<T>, toAnswer: ToAnswer<T>): Side {
    return async () => {
      await this.relay.call('reset');
      const start = performance.now();
      const outcome = await work();
      const durations = [performance.now() - start];
      return { durations, traffic: await this.relay.call('read'), answer: await toAnswer(outcome) };
    };
  }

  [Symbol.asyncDispose](): PromiseLike<void> {
    return this.relay[Symbol.asyncDispose]();
  }
}
