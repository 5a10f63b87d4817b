import { AsyncResource } from 'node:async_hooks';
import { Pace } from '../../async/pace.js';
import { NOTHING, type Outlet, type Producer } from '../../async/pull-iterator.js';
import { ignore } from '../../base/values.js';

let started = 0;
// By number and not by time, so that the queries which share a first read are the same on a busy machine.
const starts = new Pace(500, () => started);

/** Starts a live query, in a later turn of the event loop if 500 have in this one. Its query must be parsed by now. */
export function pacedStart<T>(outlet: Outlet, start: () => Producer<T>): Producer<T> {
  const counted = (): Producer<T> => (started++, start());
  if (starts.isDue) return starts.runNow(counted);
  let producer: Producer<T> | undefined;
  let released: { readonly error: unknown } | undefined;
  const context = new AsyncResource('liverepo');

  starts.run(() => {
    if (released) return;
    try {
      producer = context.runInAsyncScope(counted);
      releaseIfEnded();
      outlet.wake();
    } catch (error) {
      outlet.fail(error);
    }
  });

  /** A query can fail while it starts. */
  function releaseIfEnded(): void {
    if (released) Promise.resolve(producer?.release(released.error)).catch(ignore);
  }
  return {
    take: () => (producer ? producer.take() : NOTHING),
    release(error) {
      released = { error };
      return producer?.release(error);
    },
  };
}
