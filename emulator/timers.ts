import timers from 'node:timers';

// The embedded server runs inside the user's test, which may fake the global timers and `process.nextTick`. A server
// that waited for those would never answer, so it takes the real timers when it is loaded, and defers by a promise.
export const { setTimeout, clearTimeout, setInterval, clearInterval } = timers;

/** Runs `callback` once the present call stack has ended, before any more I/O. */
export function defer(callback: () => void): void {
  void Promise.resolve().then(callback);
}

/** A test may have stalled a client on purpose, so nothing waits longer than this for one to answer. */
const ANSWER_MS = 1000;

export async function waitForClient(answer: Promise<unknown>): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  try {
    await Promise.race([answer, new Promise((resolve) => (timer = setTimeout(resolve, ANSWER_MS)))]);
  } finally {
    clearTimeout(timer);
  }
}
