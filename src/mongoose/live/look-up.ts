import type { ReadOptions } from '../connection/remote.js';
import type { Store } from '../model/store.js';
import { directOptions, WHOLE_REPLY } from '../read/document-cursor.js';
import { abridgeDocument, type Abridged } from './abridged.js';
import { Change, nameOf } from './change.js';

/** The state of each document that has changed. Large values are left out, but for those of the `kept` fields. */
export async function lookUp(
  { remote }: Store,
  changes: readonly Change[],
  kept: readonly string[],
  options: ReadOptions,
): Promise<Change[]> {
  const pipeline = [
    { $match: { _id: { $in: changes.map(({ key }) => key) } } },
    { $project: { document: abridgeDocument('$$ROOT', kept) } },
  ];
  // A schema's own collation would keep the server from using the index of the ids.
  const settings = { ...directOptions(remote, options), collation: undefined, batchSize: WHOLE_REPLY };
  const rows = await remote.collection.aggregate<{ _id: unknown; document: Abridged }>(pipeline, settings).toArray();
  const documents = new Map(rows.map(({ _id, document }) => [nameOf(_id), document]));
  return changes.map(({ key, time }) => new Change(key, time).replace(documents.get(nameOf(key))));
}
