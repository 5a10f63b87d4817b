import timers from 'node:timers';
import { Outline } from './outline.js';

// Taken at load, so that a user's fake timers do not keep old events in memory.
const { setImmediate } = timers;

export const EVENT_HEADERS = {
  'Content-Type': 'text/event-stream',
  // `no-transform` keeps compression, which buffers, off the stream. nginx needs the header below for the same.
  'Cache-Control': 'no-cache, no-store, no-transform',
  'X-Accel-Buffering': 'no',
};

/** A comment, which clients ignore. */
export const HEARTBEAT = ':\n\n';

/** The last event of each name in this tick. */
const recent = new Map<string, { readonly outline: Outline; text: string | undefined }>();

/**
 * A change reaches all the clients of a query in one tick, each with an equal copy of the result. Finding that a copy
 * is equal costs a fraction of writing its JSON, so they share one text.
 */
export function formatSharedEvent(name: string, value: unknown): string {
  if (recent.size === 0) setImmediate(() => recent.clear());
  let last = recent.get(name);
  if (!last) recent.set(name, (last = { outline: new Outline(), text: undefined }));
  // The text is dropped first, so that a getter which throws cannot leave it beside another value's outline.
  const { text } = last;
  last.text = undefined;
  last.text = (last.outline.update(value) ? text : undefined) ?? formatEvent(name, value);
  return last.text;
}

/** JSON holds no raw line break, so no text in a value can start an event of its own. */
export function formatEvent(name: string, value: unknown): string {
  return `event: ${name}\ndata: ${JSON.stringify(value) ?? 'null'}\n\n`;
}
