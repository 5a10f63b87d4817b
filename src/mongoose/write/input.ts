// The core hands over data in the terms of records. Everything else in this folder works in those of stored documents.

import type { Call } from '../../async/call.js';
import type { Fields } from '../../base/values.js';
import type { Change } from '../../records/changes.js';
import { mapEdits, type Edit } from '../../records/edits.js';
import { replaceServerTimes, serverTimePaths } from '../../records/server-time.js';
import { checkKeys } from '../model/check-keys.js';
import type { Store } from '../model/store.js';
import { serverNow } from './clock.js';

export function storedFields({ model, alias }: Store, data: Fields): Fields {
  checkKeys(model, data, []);
  return alias.storedFields(data);
}

export function storedChanges({ model, alias }: Store, changes: readonly Change[]): Change[] {
  for (const { path, list } of changes) checkKeys(model, list?.values, path);
  return changes.map((change) => ({ ...change, path: alias.storedPath(change.path) }));
}

export function storedEdits({ model, alias }: Store, edits: readonly Edit[]): Edit[] {
  const checked = mapEdits(edits, (value, path) => {
    checkKeys(model, value, path);
    return value;
  });
  return checked.map((edit) => ({ ...edit, path: alias.storedPath(edit.path) }));
}

/** A document's hooks and validators need a real date in the place of `serverTime()`. */
export async function withTimes<T>(store: Store, input: T, call: Call): Promise<T> {
  if (serverTimePaths(input).length === 0) return input;
  const time = await serverNow(store, call);
  return replaceServerTimes(input, () => new Date(time));
}
