import { EventEmitter, getEventListeners } from 'node:events';
import fc from 'fast-check';
import { fromListener } from 'liverepo';
import { expect, test } from 'vitest';
import { collect, failure, next, range } from '../support/consumers.js';

function source(options) {
  const state = { subscribed: 0, released: 0 };
  state.iterator = fromListener((emit, fail, end) => {
    Object.assign(state, { emit, fail, end, subscribed: state.subscribed + 1 });
    return () => state.released++;
  }, options);
  return state;
}

test('values that come during the subscription are kept, and the listener is released once', async () => {
  let released = 0;
  const values = fromListener((emit, _fail, end) => {
    [1, 2].forEach(emit);
    end();
    emit(3);
    return () => released++;
  });
  expect([await collect(values), released]).toEqual([[1, 2], 1]);
});

test('values that came before an error are given before it, and then the iterator is over', async () => {
  const [state, error] = [source(), new Error('broken')];
  const first = state.iterator.next();
  [1, 2, 3].forEach(state.emit);
  state.fail(error);
  expect([(await first).value, await next(state.iterator), await next(state.iterator)]).toEqual([1, 2, 3]);
  expect(await failure(state.iterator.next())).toBe(error);
  expect(await state.iterator.next()).toEqual({ done: true, value: undefined });
});

test('a subscription that throws rejects the first next()', async () => {
  const error = new Error('no such channel');
  const broken = fromListener(() => {
    throw error;
  });
  expect(await failure(broken.next())).toBe(error);
});

test('a value that is a promise or undefined is handed on as it is', async () => {
  const pending = new Promise(() => {});
  const values = fromListener((emit, _fail, end) => void [emit(undefined), emit(pending), emit(1), end()]);
  expect([(await values.next()).value, (await values.next()).value === pending, await next(values)]).toEqual([
    undefined,
    true,
    1,
  ]);
});

test('past maxPending, the pending values come and then overflow', async () => {
  const state = source({ maxPending: 2 });
  const first = state.iterator.next();
  range(9).forEach(state.emit);
  expect([(await first).value, await next(state.iterator), await next(state.iterator), state.released]).toEqual([
    0, 1, 2, 1,
  ]);
  expect(await failure(state.iterator.next())).toMatchObject({ code: 'overflow' });
});

test('the timeout bounds the wait for the first value', async () => {
  const state = source({ timeout: 10 });
  expect([(await failure(state.iterator.next())).code, state.released]).toEqual(['timeout', 1]);
});

test('many iterators put one listener on a shared signal, and take it off again', async () => {
  const { signal } = new AbortController();
  const emitter = new EventEmitter().setMaxListeners(50);
  const iterators = range(50).map(() =>
    fromListener(
      (emit) => {
        emitter.on('tick', emit);
        return () => emitter.off('tick', emit);
      },
      { signal },
    ),
  );
  const pending = iterators.map((iterator) => iterator.next());
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await Promise.all([...iterators.map((iterator) => iterator.return()), ...pending]);
  expect([getEventListeners(signal, 'abort'), emitter.listeners('tick')]).toEqual([[], []]);
});

/** What each `next()` must give after these steps. */
function modelOf(steps) {
  const [answers, buffer] = [[], []];
  let [waiting, isStarted, isAborted, ending, isOver] = [0, false, false, undefined, false];
  for (const [index, step] of steps.entries()) {
    const isListening = isStarted && !ending;
    if (step === 'emit' && isListening) buffer.push(index);
    if ((step === 'fail' || step === 'end') && isListening) ending = step === 'fail' ? 'failure' : 'done';
    if (step === 'return') [ending, buffer.length, isOver] = ['done', 0, true];
    if (step === 'abort') isAborted = true;
    if (step === 'next') [waiting, isStarted] = [waiting + 1, true];
    if (isAborted && isStarted && !isOver) [ending, buffer.length, isOver] = ['aborted', 0, true];
    for (; waiting > 0 && (buffer.length > 0 || ending); waiting--) {
      if (buffer.length > 0) answers.push(buffer.shift());
      else [answers[answers.length], ending, isOver] = [ending, 'done', true];
    }
  }
  return answers;
}

test('any order and timing of emit, end, fail, next, return and abort gives what a plain model gives', async () => {
  const step = fc.constantFrom('next', 'next', 'next', 'emit', 'emit', 'emit', 'fail', 'end', 'return', 'abort');
  const property = fc.asyncProperty(fc.array(fc.tuple(step, fc.nat(3)), { maxLength: 12 }), async (script) => {
    const controller = new AbortController();
    const state = source({ signal: controller.signal });
    const steps = [...script, ['return', 0]];
    const answers = [];
    for (const [index, [name, ticks]] of steps.entries()) {
      if (name === 'next')
        answers.push(state.iterator.next().then(({ done, value }) => (done ? 'done' : value), String));
      else if (name === 'return') void state.iterator.return();
      else if (name === 'abort') controller.abort('aborted');
      else state[name]?.(name === 'emit' ? index : 'failure');
      for (let tick = 0; tick < ticks; tick++) await undefined;
    }
    expect(await Promise.all(answers)).toEqual(modelOf(steps.map(([name]) => name)));
    expect(state.released).toBe(state.subscribed);
    expect(state.subscribed).toBeLessThanOrEqual(1);
  });
  await fc.assert(property, { seed: 1, numRuns: 5000 });
});
