// What a consumer's handler is given.
import type { Row } from '../../base/values.js';
import type { WatchEvent } from '../../core/live/watch.js';
import type { ConsumerSettings } from '../options.js';
import type { Shift } from '../shift.js';
import type { Mark, Version } from './forms.js';
import { recordIn } from './record-text.js';
import type { Sight } from './sight.js';

/** What the handler of a consumer gets beside the event. */
export interface EventContext {
  /** Aborts when the lease is lost, and at the deadline. */
  readonly signal: AbortSignal;
  /** From 1, and one more after each failure of this event. */
  readonly attempt: number;
  /** The same when an event repeats, and different otherwise. Use it as an idempotency key. */
  readonly key: string;
  /** Grows with each new holder, so that a target can refuse the writes of an earlier one. */
  readonly term: number;
}

export type EventHandler = (event: WatchEvent<Row, boolean>, context: EventContext) => unknown;

/** A record as it is, and as it was last handled. */
export interface Finding {
  readonly id: string;
  readonly sight: Sight | undefined;
  readonly row: Version | undefined;
}

/** Throws for a record that cannot be read. */
export function eventOf(shift: Shift<ConsumerSettings>, { event }: Mark, finding: Finding): WatchEvent<Row, boolean> {
  const { id, sight, row } = finding;
  if (sight?.failure) throw shift.published(sight.failure.error);
  const record = sight?.record;
  if (record && event?.isAdded) return { type: 'added', id, record };
  const plain = record ? ({ type: 'changed', id, record } as const) : ({ type: 'removed', id } as const);
  if (!shift.settings.previous) return plain;
  const copy = row?.record ?? event?.record;
  const previous = copy ? recordIn(copy) : { id };
  // The copy may be from before a field was hidden.
  return { ...plain, previous: shift.collection.hidden?.from(previous) ?? previous };
}
