import { setTimeout as delay } from 'node:timers/promises';
import { mongo } from 'mongoose';

const PAUSE_MS = 100;

/**
 * Keeps every shard and the config server writing, as other applications would. A router holds a change back until all of
 * them have written something later, which an idle one takes seconds to do.
 */
export class ClusterTraffic {
  readonly #client: mongo.MongoClient;
  #isOn = false;
  #writing: Promise<void> = Promise.resolve();

  constructor(uri: string) {
    this.#client = new mongo.MongoClient(uri, { w: 1 });
  }

  resume(): void {
    this.#isOn = true;
    this.#writing = this.#keepWriting();
  }

  pause(): Promise<void> {
    this.#isOn = false;
    return this.#writing;
  }

  async close(): Promise<void> {
    await this.pause();
    await this.#client.close();
  }

  async #keepWriting(): Promise<void> {
    const onConfigServer = this.#client.db('config').collection('traffic');
    while (this.#isOn) {
      // A router may be restarting.
      await Promise.allSettled([
        this.#client.db('admin').command({ appendOplogNote: 1, data: { traffic: true }, writeConcern: { w: 1 } }),
        onConfigServer.updateOne({}, { $inc: { writes: 1 } }, { upsert: true }),
        delay(PAUSE_MS),
      ]);
    }
  }
}
