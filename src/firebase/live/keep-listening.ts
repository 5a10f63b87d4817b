import type { Query } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { Pace } from '../../async/pace.js';
import { pause } from '../../async/retry.js';
import type { Fault } from '../../base/fault.js';
import { queueMicrotask } from '../../base/timers.js';
import { ignore } from '../../base/values.js';
import { isBusy } from '../connection/faults.js';
import type { Link } from '../connection/link.js';
import type { Stored } from '../connection/tree-internals.js';

/** For the SDK's work on listeners. What follows from it takes a few times as long. */
export const sdkPace = new Pace(10);

interface QueryEvents {
  /** Messages that arrive together give only their last state. */
  data(data: Stored): void;
  /** The first data will come from the SDK's cache. */
  cached(): void;
  /** The server was too busy, and will be asked again. */
  interrupted(): void;
  /** The server has ended the listener for good. */
  refused(fault: Fault): void;
  /** Gets what the others throw. */
  fail(error: unknown): void;
}

/** Listens until the returned function is called. The SDK drops a listener that the server refuses, even in passing. */
export function keepListening(link: Link, query: Query, call: Call, events: QueryEvents): () => void {
  let isOn = true;
  let stopListener = ignore;
  let refusals = 0;
  let news: Stored | undefined;

  function start(): void {
    sdkPace.run(() => guarded(listen));
  }

  function listen(): void {
    stopListener = link.follow(query, onData, (fault) => guarded(() => onRefusal(fault)));
  }

  function onData(data: Stored, isCached: boolean): void {
    if (!isOn) return;
    if (isCached) events.cached();
    else refusals = 0;
    if (!news) queueMicrotask(() => guarded(deliver));
    news = data;
  }

  function deliver(): void {
    const data = news;
    news = undefined;
    if (data) events.data(data);
  }

  function onRefusal(fault: Fault): void {
    stopListener();
    stopListener = ignore;
    deliver();
    if (!isBusy(fault)) return events.refused(fault);
    void pause(call, 'outage', refusals++, fault).then(start, ignore);
    events.interrupted();
  }

  function guarded(step: () => void): void {
    try {
      if (isOn) step();
    } catch (error) {
      events.fail(error);
    }
  }

  start();
  return () => {
    isOn = false;
    sdkPace.run(stopListener);
    stopListener = ignore;
  };
}
