import { once } from 'node:events';
import { gather } from 'liverepo';
import { expect, test } from 'vitest';
import { failure, range } from '../support/consumers.js';

// Vitest fails the run on an unhandled rejection, which these tasks would cause if nothing caught them.
const untilAborted = (signal) => once(signal, 'abort').then(() => Promise.reject(signal.reason));

test('results come by name, with no more tasks at once than allowed', async () => {
  let [running, most] = [0, 0];
  const task = (n) => async () => {
    most = Math.max(most, ++running);
    await new Promise(setImmediate);
    running--;
    return n;
  };
  const tasks = Object.fromEntries(range(5).map((n) => [`t${n}`, task(n)]));
  expect([await gather(tasks, { concurrency: 2 }), most]).toEqual([{ t0: 0, t1: 1, t2: 2, t3: 3, t4: 4 }, 2]);
  expect([await gather({ ...tasks, plain: () => 'value' }), most]).toMatchObject([{ plain: 'value' }, 5]);
  expect(await gather({})).toEqual({});
});

test('the first failure rejects at once, aborts the running tasks and starts no more', async () => {
  const error = new Error('broken');
  const signals = [];
  const tasks = {
    polite: (signal) => untilAborted(signals[signals.push(signal) - 1]),
    deaf: () => new Promise(() => {}),
    failing: () => Promise.reject(error),
    queued: (signal) => signals.push(signal),
  };
  expect(await failure(gather(tasks, { concurrency: 3 }))).toBe(error);
  await new Promise(setImmediate);
  expect(signals.map(({ reason }) => reason)).toEqual([error]);
});

test('an abort and a deadline reach the tasks', async () => {
  const controller = new AbortController();
  const aborted = gather({ a: untilAborted, b: untilAborted }, { signal: controller.signal });
  controller.abort('enough');
  expect(await failure(aborted)).toBe('enough');
  expect(await failure(gather({ a: untilAborted }, { timeout: 10 }))).toMatchObject({ code: 'timeout' });
});

test('a promise in place of a task is invalid, and no task runs', async () => {
  const error = await failure(gather({ first: () => expect.unreachable(), user: Promise.resolve(1) }));
  expect(error).toMatchObject({ code: 'invalid', issues: [{ path: 'user' }] });
});
