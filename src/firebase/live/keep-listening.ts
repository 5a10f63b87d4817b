import type { DataSnapshot, EventType, Query } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { pause } from '../../async/retry.js';
import { ignore } from '../../base/values.js';
import { isBusy, toFault } from '../connection/faults.js';
import { placeOf } from '../connection/link.js';
import { listen } from '../connection/sdk-internals.js';

export interface QueryEvents {
  /** A child has come or changed, or has gone if there is no `snapshot`. The `value` that follows marks a whole state. */
  readonly child: ((key: string, snapshot: DataSnapshot | undefined) => void) | undefined;
  value(snapshot: DataSnapshot, isCached: boolean): void;
  /** The server was too busy. The events will start again from nothing. */
  interrupted(): void;
  fail(error: unknown): void;
}

/** Listens until the returned function is called. The SDK drops a listener that the server refuses, even in passing. */
export function keepListening(query: Query, call: Call, events: QueryEvents): () => void {
  let stops: (() => void)[] = [];
  let refusals = 0;

  function start(): void {
    const on = (event: EventType, take: (snapshot: DataSnapshot, isCached: boolean) => void): void =>
      void stops.push(listen(query, event, take, onRefusal));
    const { child } = events;
    if (child) {
      on('child_added', (snapshot) => child(snapshot.key as string, snapshot));
      on('child_changed', (snapshot) => child(snapshot.key as string, snapshot));
      on('child_removed', (snapshot) => child(snapshot.key as string, undefined));
    }
    on('value', (snapshot, isCached) => {
      if (!isCached) refusals = 0;
      events.value(snapshot, isCached);
    });
  }

  function stop(): void {
    for (const stopOne of stops) stopOne();
    stops = [];
  }

  function onRefusal(error: Error): void {
    stop();
    const fault = toFault(error, `read ${placeOf(query.ref)}`);
    if (!isBusy(fault)) return events.fail(fault);
    let isWanted = true;
    stops = [() => (isWanted = false)];
    pause(call, 'outage', refusals++, fault)
      .then(() => isWanted && start(), ignore)
      .catch((cause: unknown) => events.fail(cause));
    events.interrupted();
  }

  start();
  return stop;
}
