import type { Fields } from '../../base/values.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { ResumeToken } from '../connection/client-internals.js';
import { idOf, type Timestamp } from '../connection/sdk.js';
import { entryOf } from '../model/ids.js';

/** The state of one document, as it was at some moment from `since` to `until`. */
export interface DocumentEvent extends Identity {
  /** `undefined` if it did not exist. */
  readonly entry: Entry | undefined;
  readonly since: Timestamp;
  readonly until: Timestamp;
  /** An update carries no document, so the server looks it up when it sends the event. */
  readonly isLookup: boolean;
}

export interface ServerEvent {
  readonly _id: ResumeToken;
  readonly operationType: string;
  readonly clusterTime: Timestamp;
  readonly documentKey?: { readonly _id: unknown };
  readonly fullDocument?: Fields | null;
}

/** Leaves out what `ServerEvent` does not have. */
export const PIPELINE = [{ $project: { updateDescription: 0, ns: 0, wallTime: 0, lsid: 0, txnNumber: 0 } }];

/** The last event of each document in one reply. Taking them together keeps a small transaction whole, and merges a burst. */
export function latestOfEach(events: readonly ServerEvent[], answeredAt?: Timestamp): Map<string, DocumentEvent> {
  const latest = new Map<string, DocumentEvent>();
  for (const { operationType, clusterTime: since, documentKey, fullDocument } of events) {
    if (!documentKey) continue;
    const isLookup = operationType === 'update';
    const entry = fullDocument ? entryOf(fullDocument) : undefined;
    const id = entry?.id ?? idOf(documentKey._id);
    latest.set(id, { id, key: documentKey._id, entry, since, until: (isLookup && answeredAt) || since, isLookup });
  }
  return latest;
}
