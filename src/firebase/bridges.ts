import type { Query } from 'firebase-admin/database';
import { Call, type Caller } from '../async/call.js';
import { listenAs } from '../bridges/from-listener.js';
import type { ClosableIterator } from '../async/pull-iterator.js';
import { describe, Fault, invalid } from '../base/fault.js';
import { warnOfUnknownOptions } from '../base/known-options.js';
import { DEFAULT_TIMEOUT, type CallOptions, type ListenerOptions } from '../base/options.js';
import { Link } from './connection/link.js';
import { retryWhileBusy } from './connection/retry.js';

/** The events of an RTDB query. */
export type DatabaseEvent = 'value' | 'child_added' | 'child_changed' | 'child_removed' | 'child_moved';

/** A reference or a query from `firebase-admin`, or from a `@firebase/rules-unit-testing` context. */
export interface DatabaseQuery<Snapshot> {
  get(): Promise<Snapshot>;
  orderByKey(): unknown;
}

const EVENTS: readonly unknown[] = ['value', 'child_added', 'child_changed', 'child_removed', 'child_moved'];

/**
 * The next snapshot of a raw query, with a deadline (30,000 ms by default). It removes its own listener and no other.
 *
 * @example
 * const snapshot = await once(db.ref('settings'), 'value', { timeout: 5000 });
 */
export function once<Snapshot>(
  query: DatabaseQuery<Snapshot>,
  event: DatabaseEvent = 'value',
  options?: CallOptions,
): Promise<Snapshot> {
  let link: Link | undefined;
  const caller: Caller = {
    timeout: DEFAULT_TIMEOUT,
    label: (operation) => operation,
    expired: (ms) =>
      link?.isConnected === false
        ? link.expired(ms)
        : new Fault('timeout', `no ${event} came within ${ms} ms. Raise "timeout"`),
  };
  warnOfUnknownOptions('once', options);
  return Call.run(caller, 'once', options, (call) => {
    link = Link.of(check(query, event).ref);
    return retryWhileBusy(call, () => call.wait<Snapshot>((resolve, reject) => listen(query, event, resolve, reject)));
  });
}

/**
 * Every snapshot of a raw query, in order, as an async iterator. It removes its own listener and no other.
 *
 * @example
 * for await (const message of on(db.ref('inbox').limitToLast(1), 'child_added', { signal })) show(message.val());
 */
export function on<Snapshot>(
  query: DatabaseQuery<Snapshot>,
  event: DatabaseEvent = 'value',
  options?: ListenerOptions,
): ClosableIterator<Snapshot> {
  return listenAs<Snapshot>('on', (emit, fail) => listen(query, event, emit, fail), options);
}

function listen<Snapshot>(
  source: DatabaseQuery<Snapshot>,
  event: DatabaseEvent,
  emit: (snapshot: Snapshot) => void,
  fail: (error: unknown) => void,
): () => void {
  const query = check(source, event);
  return Link.of(query.ref).listen(query, event, (snapshot) => emit(snapshot as Snapshot), fail);
}

function check(query: unknown, event: unknown): Query {
  if (!EVENTS.includes(event)) throw invalid('event', `must be one of ${EVENTS.join(', ')}`);
  if (typeof (query as Partial<Query> | undefined)?.orderByKey === 'function') return query as Query;
  throw invalid('query', `must be a firebase-admin reference or query, not ${describe(query)}`);
}
