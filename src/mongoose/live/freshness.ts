import type { Timestamp } from '../connection/sdk.js';
import type { DocumentEvent } from './change-cursor.js';

type Age = Pick<DocumentEvent, 'until' | 'isLookup'>;

/**
 * Keeps a follower from stepping back in time.
 *
 * A read can be ahead of the change stream, and so can the document that the server looks up for an update. Say that
 * a record goes from 1 to 2 to 3, and a read sees 3 while the event for 2 is still on its way. To apply that event
 * would show 3, 2, 3. So each state is noted with the latest time that it can be from, and an event from that time or
 * before is not believed: its record is read again instead.
 */
export class Freshness {
  #readUntil: Timestamp | undefined;
  /** The records whose state may be newer than both the last full read and the stream, oldest first. */
  #ahead: Map<string, Age> | undefined;

  get hasRead(): boolean {
    return this.#readUntil !== undefined;
  }

  get isAheadOfStream(): boolean {
    return this.#ahead !== undefined;
  }

  noteFullRead(until: Timestamp): void {
    this.#readUntil = until;
    this.#ahead = undefined;
  }

  noteRead(id: string, until: Timestamp): void {
    this.#note(id, { until, isLookup: false });
  }

  noteEvent({ id, until, isLookup }: DocumentEvent): void {
    if (isLookup) this.#note(id, { until, isLookup });
    else this.#ahead?.delete(id);
  }

  mayBeOlder({ id, since, isLookup }: DocumentEvent): boolean {
    const ahead = this.#ahead?.get(id);
    // The server makes the lookups of one stream in order, so a later one is never older than an earlier one.
    if (ahead && !(ahead.isLookup && isLookup) && since.lessThanOrEqual(ahead.until)) return true;
    return since.lessThanOrEqual(this.#readUntil as Timestamp);
  }

  /** Forgets the records that the stream has overtaken. Every event before `passed` must have been judged. */
  forgetBefore(passed: Timestamp | undefined): void {
    if (!this.#ahead || !passed) return;
    for (const [id, { until }] of this.#ahead) {
      if (until.greaterThanOrEqual(passed)) return;
      this.#ahead.delete(id);
    }
    this.#ahead = undefined;
  }

  #note(id: string, age: Age): void {
    this.#ahead?.delete(id);
    (this.#ahead ??= new Map()).set(id, age);
  }
}
