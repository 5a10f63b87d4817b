import { setTimeout } from 'node:timers/promises';

/** Holds code of the user's, such as a hook, until the test lets it go on. */
export function gate() {
  let reach, open;
  const reached = new Promise((resolve) => (reach = resolve));
  const opened = new Promise((resolve) => (open = resolve));
  return { reached, open: () => open(), wait: () => (reach(), opened) };
}

/** Stands for code of the user's that takes this long. A test never waits with it for something to happen. */
export const pass = (milliseconds) => setTimeout(milliseconds);
