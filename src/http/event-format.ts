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
const recent = new Map<string, SharedEvent>();

/** A change reaches all the clients of a query in one tick, so they can share one text. */
export function formatSharedEvent(name: string, value: unknown): string {
  if (recent.size === 0) setImmediate(() => recent.clear());
  let event = recent.get(name);
  if (!event) recent.set(name, (event = new SharedEvent(name)));
  return event.textOf(value);
}

class SharedEvent {
  readonly #outline = new Outline();
  #text: string | undefined;
  #value: unknown;
  /** Whether `#value` can never change. It is found out only when that value comes a second time. */
  #isConstant: boolean | undefined;

  constructor(private readonly name: string) {}

  /** Clients have one frozen result, or each an equal copy. Finding that costs a fraction of writing the JSON. */
  textOf(value: unknown): string {
    const text = this.#text;
    if (value === this.#value && text !== undefined && this.#isConstant) return text;
    // The text is dropped first, so that a getter which throws cannot leave it beside another value's outline.
    this.#text = undefined;
    this.#isConstant = value === this.#value ? (this.#isConstant ?? isConstant(value, 0)) : undefined;
    this.#value = value;
    return (this.#text = (this.#outline.update(value) ? text : undefined) ?? formatEvent(this.name, value));
  }
}

/** Plain data that is frozen all the way down. The dates of a frozen result have setters of their own, which throw. */
function isConstant(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return typeof value !== 'function' && typeof value !== 'bigint';
  if (!Object.isFrozen(value) || depth > MAX_DEPTH) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Date.prototype) return Object.hasOwn(value, 'setTime');
  if (prototype !== Object.prototype && prototype !== Array.prototype) return false;
  const fields = Object.values(Object.getOwnPropertyDescriptors(value));
  return fields.every((field) => 'value' in field && isConstant(field.value, depth + 1));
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
      const child = (value as Record<string, unknown>)[key];
      this.#put(key);
      // Most fields are text or numbers, and a call for each of those would be half the work.
      if (typeof child === 'string' || typeof child === 'number') this.#put(child);
      else if (!this.#trace(child, depth + 1)) return false;
    }
    return this.#put(END);
  }

  #put(token: unknown): true {
    const position = this.#position++;
    if (position < this.#tokens.length && this.#tokens[position] === token) return true;
    this.#isSame = false;
    this.#tokens[position] = token;
    return true;
  }
}
