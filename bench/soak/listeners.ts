import { getEventListeners, type EventEmitter } from 'node:events';
import type { Database } from 'firebase-admin/database';
import type { Clients } from './clients.js';

interface SdkInternals {
  readonly _delegate?: {
    readonly _repo?: { readonly server_?: { readonly listens?: Map<string, Map<string, unknown>> } };
  };
}

/** RTDB listens, listeners on the Mongoose connections and their clients, and listeners on the shared signal. */
export function countListeners({ connection, secondaryConnection, database }: Clients, signal: AbortSignal): number {
  const emitters = [connection, secondaryConnection].flatMap((each) => [each, each.getClient()]);
  const onEmitters = emitters.reduce((sum, emitter) => sum + listenersOn(emitter), 0);
  return listensOf(database) + onEmitters + getEventListeners(signal, 'abort').length;
}

function listenersOn(emitter: Pick<EventEmitter, 'eventNames' | 'listenerCount'>): number {
  return emitter.eventNames().reduce((sum: number, name) => sum + emitter.listenerCount(name), 0);
}

/** The queries that the SDK keeps open on the server. It has no public way to ask. */
function listensOf(database: Database): number {
  const listens = (database as SdkInternals)._delegate?._repo?.server_?.listens;
  if (!listens) throw new Error('This version of the Firebase SDK keeps its listens somewhere else.');
  return [...listens.values()].reduce((sum, queries) => sum + queries.size, 0);
}
