import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { LiveTrace } from 'liverepo';
import { onTestFinished } from 'vitest';

/** Gives a function that counts the live queries which this test has started and not ended. */
export function countLiveQueries(): () => number {
  const open = new Set<number>();
  const listener = (message: unknown): void => {
    const { event, operation, subscription } = message as LiveTrace;
    if (event === 'start' && operation !== 'consume') open.add(subscription);
    if (event === 'end') open.delete(subscription);
  };
  subscribe('liverepo:live', listener);
  onTestFinished(() => void unsubscribe('liverepo:live', listener));
  return () => open.size;
}
