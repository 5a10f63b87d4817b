import { getOrCreate } from '../../base/values.js';
import type { Timestamp } from '../connection/sdk.js';
import type { Change, Span } from './change.js';

/**
 * The changes that a follower has yet to apply. It keeps the follower from stepping back in time.
 *
 * A read can be ahead of the change stream. Say that a record goes from 1 to 2 to 3, and a read sees 3 while the event
 * for 2 is still on its way. To apply that event would show 3, 2, 3. So a record's changes wait until the stream has
 * passed the read, and are then applied together. That gives the right state whichever of them the read had seen,
 * since an event sets values and never computes them.
 */
export class Inbox {
  #read: Span | undefined;
  /** The records that have been read on their own, and may be newer than the stream. */
  #ahead: Map<string, Span> | undefined;
  #waiting: Map<string, Change[]> | undefined;

  get hasRead(): boolean {
    return this.#read !== undefined;
  }

  get hasChanges(): boolean {
    return this.#waiting !== undefined;
  }

  /** Whether the stream has yet to pass a read of single records, or a change is waiting for it. */
  get awaitsStream(): boolean {
    return this.#ahead !== undefined || this.hasChanges;
  }

  has(id: string): boolean {
    return this.#waiting?.has(id) ?? false;
  }

  add(change: Change): void {
    const changes = getOrCreate((this.#waiting ??= new Map<string, Change[]>()), change.id, () => []);
    if (changes.at(-1) !== change) changes.push(change);
  }

  clear(): void {
    this.#waiting = this.#ahead = undefined;
  }

  noteFullRead(span: Span): void {
    this.#read = span;
  }

  noteRead(id: string, span: Span): void {
    (this.#ahead ??= new Map()).set(id, span);
  }

  /** A read that scans an index misses a record that moves in it meanwhile, by whichever field. */
  overlapsFullRead({ since }: Change): boolean {
    return !this.#read || since.lessThanOrEqual(this.#read.until);
  }

  /** Whether what has been read of a record in `span` is no older than what the follower has read of it. */
  isFresh(id: string, { from }: Span): boolean {
    return from.greaterThanOrEqual(this.#spanOf(id).until);
  }

  /**
   * Gives `apply` the changes that need not wait for a stream that has come as far as `passed`. If it gives `false`, the
   * record is to be read, and its other changes are dropped. Returns the last change of each record that it is done with.
   */
  drain(passed: Timestamp | undefined, apply: (change: Change) => boolean): { applied: Change[]; doubtful: Change[] } {
    const outcome = { applied: [] as Change[], doubtful: [] as Change[] };
    const isPassed = ({ until }: Span): boolean => passed?.greaterThan(until) ?? false;
    for (const [id, changes] of this.#waiting ?? []) {
      const last = changes.at(-1) as Change;
      let [done, isBelieved] = [0, true];
      for (const change of changes) {
        const span = this.#spanOf(id);
        const isNew = change.time.greaterThan(span.from);
        if (isNew && !isPassed(span) && change.time.lessThanOrEqual(span.until)) break;
        isBelieved = !isNew || apply(change);
        if (!isBelieved) break;
        done++;
      }
      changes.splice(0, done);
      if (isBelieved && changes.length > 0) continue;
      this.#waiting?.delete(id);
      outcome[isBelieved ? 'applied' : 'doubtful'].push(last);
    }
    for (const [id, span] of this.#ahead ?? []) if (isPassed(span)) this.#ahead?.delete(id);
    if (this.#waiting?.size === 0) this.#waiting = undefined;
    if (this.#ahead?.size === 0) this.#ahead = undefined;
    return outcome;
  }

  #spanOf(id: string): Span {
    return this.#ahead?.get(id) ?? (this.#read as Span);
  }
}
