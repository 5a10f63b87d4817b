import { getOrCreate, type Fields } from '../../base/values.js';
import { ID, type Field } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { idOf, type Timestamp } from '../connection/sdk.js';
import { CUT, isCut, pairsOf, type Abridged } from './abridged.js';
import type { ServerEvent } from './change-cursor.js';
import { editsOf, withEdits, type Edit } from './edits.js';

/**
 * - `edited`: the document is as before, but for some edits.
 * - `written`: it has been given anew, though large values may be missing.
 * - `deleted`.
 * - `unknown`: it may be anything, or gone.
 */
type Kind = 'edited' | 'written' | 'deleted' | 'unknown';

/** The times between which the server has read something. It holds every write up to `from`, and none after `until`. */
export interface Span {
  readonly from: Timestamp;
  readonly until: Timestamp;
}

/**
 * What has become of one document in one reply of the stream. As an entry it has only the top-level fields that it
 * `knows`, since the server looks nothing up.
 */
export class Change implements Entry {
  readonly id: string;
  kind: Kind = 'edited';
  data: Fields;
  /** The time of its last event. */
  time: Timestamp;
  /** For `edited`, in order. */
  readonly edits: Edit[] = [];
  /** The top-level fields that have been edited or cut, and whether `data` has the present value of each. */
  readonly fields = new Map<string, boolean>();
  /** The document as the feed has read it afterwards, for the followers that it may have entered. */
  found: { readonly state: Change; readonly span: Span } | undefined;
  #entry: Entry | undefined;

  /** `since` is the time of its first event. On a sharded collection, `documentKey` also has the shard key. */
  constructor(
    readonly key: unknown,
    readonly since: Timestamp,
    documentKey: Fields = { _id: key },
  ) {
    this.id = idOf(key);
    this.time = since;
    this.data = documentKey;
  }

  /** The document alone, for followers to keep. */
  get entry(): Entry {
    return (this.#entry ??= { id: this.id, key: this.key, data: this.data });
  }

  knows(field: string): boolean {
    return this.fields.get(field) ?? (this.kind === 'written' || Object.hasOwn(this.data, field));
  }

  touches(field: string): boolean {
    return this.kind !== 'edited' || this.fields.has(field);
  }

  /** With no document, it has been deleted. */
  replace(document: Abridged | undefined, kind: Kind = document ? 'written' : 'deleted'): this {
    this.kind = kind;
    this.edits.length = 0;
    this.fields.clear();
    if (document && !isCut(document)) this.data = document;
    else {
      const pairs = pairsOf(document ?? {});
      for (const [name, value] of pairs) if (value === CUT && name !== '_id') this.fields.set(name, false);
      this.data = { ...Object.fromEntries(pairs.filter(([, value]) => value !== CUT)), _id: this.key };
    }
    return this;
  }

  edit(edit: Edit): void {
    if (this.kind === 'deleted') this.kind = 'unknown';
    if (this.kind === 'edited') this.edits.push(edit);
    const [field = ''] = edit.path;
    const isWholeField = edit.path.length === 1 && edit.length === undefined;
    const data = isWholeField || this.knows(field) ? withEdits(this.data, [edit]) : undefined;
    this.data = data ?? this.data;
    this.fields.set(field, data !== undefined);
  }
}

/** The top-level field of a document in which a field of prepared criteria lies. */
export function topOf(field: Field): string {
  return field === ID ? '_id' : (field.path[0] as string);
}

/** Tells documents apart, also two that have the same id as text and as an ObjectId. */
export function nameOf(key: unknown): string {
  return `${typeof key} ${idOf(key)}`;
}

/** One change for each document. Taking its events together keeps a transaction whole, and merges a burst. */
export function changesOf(events: readonly ServerEvent[]): Change[] {
  const changes = new Map<string, Change>();
  for (const event of events) {
    const { documentKey, clusterTime, document, update } = event;
    if (!documentKey) continue;
    const key = documentKey._id;
    const change = getOrCreate(changes, nameOf(key), () => new Change(key, clusterTime, documentKey));
    if (clusterTime.greaterThan(change.time)) change.time = clusterTime;
    if (update) for (const edit of editsOf(update)) change.edit(edit);
    else change.replace(document, mayBeMove(event) ? 'unknown' : undefined);
  }
  return [...changes.values()];
}

/** The time of the last of some changes, or `floor` if none is later. */
export function latestOf(changes: readonly Change[], floor = (changes[0] as Change).time): Timestamp {
  return changes.reduce((latest, { time }) => (time.greaterThan(latest) ? time : latest), floor);
}

/** A new shard key takes a document to another shard by a delete and an insert, whose events come in either order. */
function mayBeMove({ operationType, documentKey = {}, transaction }: ServerEvent): boolean {
  return operationType === 'delete' && transaction !== undefined && Object.keys(documentKey).length > 1;
}
