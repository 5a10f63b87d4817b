import { setInterval } from '../../base/timers.js';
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
