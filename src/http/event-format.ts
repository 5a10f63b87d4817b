import timers from 'node:timers';

// Taken at load, so that a user's fake timers do not keep old events in memory.
const { setImmediate } = timers;

const EVENT_HEADERS = {
  'Content-Type': 'text/event-stream',
  // `no-transform` keeps compression, which buffers, off the stream. nginx needs the header below for the same.
  'Cache-Control': 'no-cache, no-store, no-transform',
  'X-Accel-Buffering': 'no',
};

export function eventHeaders(closesConnection: boolean): Record<string, string> {
  return closesConnection ? { ...EVENT_HEADERS, Connection: 'close' } : EVENT_HEADERS;
}

/** Whether an `Accept` header asks for events by name, as a browser's `EventSource` does. */
export function asksForEvents(accept: string | null | undefined): boolean {
  const types = (accept ?? '').toLowerCase().replaceAll(' ', '').split(',');
  return types.some((type) => /^text\/event-stream(;|$)/.test(type) && !/;q=0(\.0*)?(;|$)/.test(type));
}

/** Has the client come back in one to three seconds. Clients that were cut off together then do not return together. */
export function formatRetry(): string {
  return `retry: ${1000 + Math.floor(Math.random() * 2000)}\n\n`;
}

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

const [LIST, OBJECT, DATE, END] = [Symbol('list'), Symbol('object'), Symbol('date'), Symbol('end')];
/** What lies deeper may refer to itself, which `JSON.stringify` reports better than an overflowing stack would. */
const MAX_DEPTH = 32;

/**
 * All that a value's JSON depends on, as a flat list of primitives. It holds no part of the value, whose owner may
 * change it afterwards.
 */
class Outline {
  readonly #tokens: unknown[] = [];
  #position = 0;
  #isSame = false;

  /** Becomes the outline of `value`. Gives `true` only if that has the same JSON as the value before it. */
  update(value: unknown): boolean {
    this.#position = 0;
    this.#isSame = this.#tokens.length > 0;
    if (this.#trace(value, 0)) return this.#isSame;
    this.#tokens.length = 0;
    return false;
  }

  /** Gives `false` at anything but plain data, since a `toJSON` may give another text each time. */
  #trace(value: unknown, depth: number): boolean {
    if (typeof value === 'function' || typeof value === 'bigint' || depth > MAX_DEPTH) return false;
    if (typeof value !== 'object' || value === null) return this.#put(value);
    if (value instanceof Date) {
      return Object.getPrototypeOf(value) === Date.prototype && this.#put(DATE) && this.#put(value.getTime());
    }
    if ('toJSON' in value) return false;
    if (Array.isArray(value)) {
      this.#put(LIST);
      for (const item of value) if (!this.#trace(item, depth + 1)) return false;
      return this.#put(END);
    }
    if (Object.getPrototypeOf(value) !== Object.prototype) return false;
    this.#put(OBJECT);
    for (const key in value) {
      this.#put(key);
      if (!this.#trace((value as Record<string, unknown>)[key], depth + 1)) return false;
    }
    return this.#put(END);
  }

  #put(token: unknown): true {
    if (this.#tokens[this.#position] !== token) this.#isSame = false;
    this.#tokens[this.#position++] = token;
    return true;
  }
}
