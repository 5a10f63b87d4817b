import { clearInterval } from '../../base/timers.js';
import { measureSilence } from './silence.js';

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
