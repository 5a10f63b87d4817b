import { invalid } from '../base/fault.js';
import { getOrCreate } from '../base/values.js';
import type { DateUnit } from './aggregate-types.js';

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const MAX_REMEMBERED_DAYS = 10_000;

/** The years 1 to 9999, a little less at each end. MongoDB cannot work with the parts of other dates. */
export const CALENDAR_RANGE = { first: Date.parse('0002-01-01'), last: Date.parse('9999-01-01') };

/** The years for which `Calendar.spans` holds. */
export const SPANS_RANGE = { first: Date.parse('1899-01-01'), last: Date.parse('2101-01-01') };
// No zone has moved its clocks and moved them back within this time.
const SHORTEST_SPAN = 6 * DAY;

/** A time in which the clocks of a zone are `offset` ahead of UTC. It lasts until the next one starts. */
export interface Span {
  readonly start: number;
  readonly offset: number;
}

const calendars = new Map<string, Calendar>();
const namesByInput = new Map<string, string>();

/** The clocks of one time zone. All times are milliseconds since 1970. */
export class Calendar {
  readonly #format: Intl.DateTimeFormat;
  /** Asking `Intl` is slow, so the offset at each UTC midnight is kept. */
  readonly #offsetsByDay = new Map<number, number>();
  #spans: readonly Span[] | undefined;

  private constructor(timeZone: string) {
    this.#format = new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' });
  }

  static of(timeZone: string): Calendar {
    return getOrCreate(calendars, timeZone, () => new Calendar(timeZone));
  }

  /** The name of a time zone as a server knows it, whatever its letter case was. */
  static nameOf(timeZone: unknown, place: string): string {
    try {
      const name = (timeZone as string).toLowerCase();
      return getOrCreate(
        namesByInput,
        name,
        () => new Intl.DateTimeFormat('en-US', { timeZone: name }).resolvedOptions().timeZone,
      );
    } catch (error) {
      throw invalid(place, `needs the name of a time zone for byDate(), such as 'America/Chicago'`, error);
    }
  }

  /** The zone's table, in order, for a server whose own may be older or newer. */
  get spans(): readonly Span[] {
    return (this.#spans ??= this.#findSpans());
  }

  /** When the minute, hour, day, week, month or year that holds `time` began. */
  startOf(time: number, unit: DateUnit): number {
    const shown = time + this.#offsetAt(time);
    // An hour that the clocks show twice is two hours, so this does not look its start up by what they showed.
    if (unit === 'minute' || unit === 'hour') return time - remainder(shown, unit === 'hour' ? HOUR : MINUTE);
    const date = new Date(shown - remainder(shown, DAY));
    if (unit === 'week') date.setUTCDate(date.getUTCDate() - remainder(date.getUTCDay() - 1, 7));
    if (unit === 'month') date.setUTCDate(1);
    if (unit === 'year') date.setUTCMonth(0, 1);
    return this.whenFirstShown(date.getTime());
  }

  /** Where the clocks change at midnight, it may come twice or not at all. */
  whenFirstShown(midnight: number): number {
    const [early, late] = [midnight - DAY, midnight + DAY]
      .map((near) => midnight - this.#offsetAt(near))
      .sort((a, b) => a - b) as [number, number];
    return early + this.#offsetAt(early) >= midnight ? early : late;
  }

  #findSpans(): Span[] {
    let span = { start: SPANS_RANGE.first, offset: this.#lookUp(SPANS_RANGE.first) };
    const spans = [span];
    for (let time = span.start; time < SPANS_RANGE.last; time += SHORTEST_SPAN) {
      while (this.#lookUp(time) !== span.offset) {
        // Clocks move on a whole second.
        let [before, start] = [Math.max(span.start, time - SHORTEST_SPAN), time];
        while (start - before > 1000) {
          const middle = before + Math.floor((start - before) / 2000) * 1000;
          if (this.#lookUp(middle) === span.offset) before = middle;
          else start = middle;
        }
        spans.push((span = { start, offset: this.#lookUp(start) }));
      }
    }
    return spans;
  }

  #offsetAt(time: number): number {
    const day = Math.floor(time / DAY);
    const offset = this.#offsetOn(day);
    return offset === this.#offsetOn(day + 1) ? offset : this.#lookUp(time);
  }

  #offsetOn(day: number): number {
    if (this.#offsetsByDay.size > MAX_REMEMBERED_DAYS) this.#offsetsByDay.clear();
    return getOrCreate(this.#offsetsByDay, day, () => this.#lookUp(day * DAY));
  }

  #lookUp(time: number): number {
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT([+−-])(\d+):(\d+)(?::(\d+))?/.exec(this.#format.format(time)) ?? [];
    return (sign === '+' ? 1 : -1) * (Number(hours) * HOUR + Number(minutes) * MINUTE + Number(seconds) * 1000);
  }
}

function remainder(value: number, divisor: number): number {
  return ((value % divisor) + divisor) % divisor;
}
