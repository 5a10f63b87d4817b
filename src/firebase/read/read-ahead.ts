import { Call } from '../../async/call.js';
import { RELEASED } from '../../base/fault.js';
import { ignore } from '../../base/values.js';
import type { Scan } from '../../driver/reads.js';
import type { Entry } from '../../query/dialect.js';

/**
 * Fetches the next batch while the consumer works on the last, and never more than that one. It starts with the second
 * batch, so a loop that breaks early downloads nothing extra.
 */
export class ReadAhead implements Scan {
  #ahead: Promise<Entry[] | undefined> | undefined;
  /** The consumer's deadlines are for single batches, so a read that starts early runs under this, until `close`. */
  #call: Call | undefined;
  #batches = 0;

  constructor(private readonly scan: Scan) {}

  async next(call: Call): Promise<Entry[] | undefined> {
    const entries = await (this.#ahead ? call.race(this.#ahead) : this.scan.next(call));
    this.#ahead = undefined;
    if (entries?.length && ++this.#batches > 1) {
      this.#ahead = this.scan.next((this.#call ??= new Call(call.maxScan)));
      // A failure is reported when the consumer asks for that batch.
      this.#ahead.catch(ignore);
    }
    return entries;
  }

  async close(): Promise<void> {
    (this.#call ??= new Call()).stop(RELEASED);
    await this.scan.close();
  }
}
