import { clearInterval, setInterval } from '../../base/timers.js';
import { ignore } from '../../base/values.js';

/** A socket that has said nothing for this long is first suspected, and then given up. */
export const SILENCE = { suspect: 4000, giveUp: 10_000 };

const TICK = 250;

/**
 * Tells `check`, a few times a second, for how many milliseconds `progress` has given the same value.
 *
 * They are counted in ticks. When a busy process runs again, its timers fire before it reads the answers that have come
 * meanwhile. By the clock it would close healthy sockets and ask again, just when it can least afford to.
 */
export function measureSilence(
  check: (milliseconds: number) => void,
  progress: () => unknown = ignore,
): NodeJS.Timeout {
  let [last, silence] = [progress(), 0];
  return setInterval(() => {
    const current = progress();
    silence = current === last ? silence + TICK : 0;
    last = current;
    check(silence);
  }, TICK);
}

/**
 * Puts an end to a request that no caller's deadline covers. On a socket that has gone silent, the driver would wait
 * for ever. The signal makes a driver from 6.13 on close that socket, which frees its place in the pool.
 */
export function bounded<T>(timeout: number, send: (signal: AbortSignal) => Promise<T>, late: () => Error): Promise<T> {
  const controller = new AbortController();
  let timer: NodeJS.Timeout;
  return new Promise<T>((resolve, reject) => {
    timer = measureSilence((silence) => {
      if (silence < timeout) return;
      reject(late());
      controller.abort();
    }).unref();
    send(controller.signal).then(resolve, reject);
  }).finally(() => clearInterval(timer));
}
