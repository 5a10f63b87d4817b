import { Call } from '../../async/call.js';
import { NOTHING, type Outlet, type Producer, type Taken } from '../../async/pull-iterator.js';
import { Slots } from '../../async/slots.js';
import { RELEASED } from '../../base/fault.js';
import { checkCallOptions, checkFunction, countOption } from '../../base/options.js';
import type { ForEachOptions, QueryOptions } from '../../base/options.js';
import { isTraced, startTrace } from '../../base/tracing.js';
import { ignore, type Awaitable, type Row } from '../../base/values.js';
import type { Scan } from '../../driver/driver.js';
import { isEmpty, load } from '../relations/load.js';
import type { QueryTree } from '../relations/query-tree.js';

/** Reads a query a batch at a time. Each batch has a deadline of its own, so a long job never runs out of time. */
class Batches {
  readonly #scan: Scan | undefined;

  constructor(
    private readonly tree: QueryTree,
    private readonly call: Call,
    private readonly timeout: number,
    private readonly options?: QueryOptions,
  ) {
    this.#scan = isEmpty(tree.criteria) ? undefined : tree.collection.driver.reads.scan(tree.criteria);
  }

  /** Never empty: `undefined` marks the end. */
  async next(): Promise<Row[] | undefined> {
    const { collection } = this.tree;
    for (;;) {
      const records = await this.call.step(collection, this.timeout, (step) =>
        collection.inSessionOf('stream', this.options, step, () => this.#read(step)),
      );
      if (records?.length !== 0) return records;
    }
  }

  async #read(step: Call): Promise<Row[] | undefined> {
    const entries = await this.#scan?.next(step);
    return entries && load(this.tree, entries, step);
  }

  close(): Awaitable<void> {
    return this.#scan?.close();
  }
}

export function stream(tree: QueryTree, options: QueryOptions | undefined, outlet: Outlet): Producer<Row> {
  checkCallOptions(options);
  const { collection } = tree;
  const call = new Call(options?.maxScan);
  const batches = new Batches(tree, call, options?.timeout ?? collection.timeout, options);
  const finishTrace = isTraced() ? startTrace(collection.traceOf('stream')) : ignore;
  let batch: Row[] = [];
  let index = 0;
  let delivered = 0;

  function takeReady(): Row | typeof NOTHING {
    if (index === batch.length) return NOTHING;
    delivered++;
    return batch[index++] as Row;
  }
  function take(): Awaitable<Taken<Row>> {
    return index === batch.length && !call.stopped ? refill() : takeReady();
  }
  async function refill(): Promise<Taken<Row>> {
    [batch, index] = [[], 0];
    batch = (await batches.next()) ?? [];
    if (batch.length === 0) outlet.end();
    return take();
  }
  function release(error: unknown): Awaitable<void> {
    call.stop(RELEASED);
    finishTrace(delivered, error);
    return batches.close();
  }
  return { take, takeReady, release };
}

export async function forEach(
  tree: QueryTree,
  work: (record: Row, signal: AbortSignal) => unknown,
  options: ForEachOptions | undefined,
  call: Call,
): Promise<number> {
  checkFunction('fn', work);
  checkFunction('onProgress', options?.onProgress ?? ignore);
  const slots = new Slots(countOption('concurrency', options?.concurrency, 1));
  const batches = new Batches(tree, call, options?.timeout ?? tree.collection.timeout);
  let done = 0;

  async function workOn(record: Row): Promise<void> {
    try {
      await work(record, call.signal);
      done++;
      options?.onProgress?.(done);
    } catch (error) {
      call.stop(error);
    }
  }

  try {
    for (let batch = await batches.next(); batch; batch = await batches.next()) {
      await slots.startEach(batch, () => call.stopped, workOn);
    }
  } catch (error) {
    call.stop(error);
  }
  // Nothing of the caller's is left running when this settles.
  await Promise.all([batches.close(), slots.whenIdle()]);
  call.check();
  return done;
}
