import type { Call } from '../../async/call.js';
import type { Target, Write } from '../../driver/writes.js';
import type { Change } from '../../records/changes.js';
import type { Collection } from '../collection.js';
import { keepingHidden } from './accept.js';
import { patchEditor } from './editors.js';

/** The write that patches a stored record. A schema has to see the whole record first. */
export function patchWriteOf(collection: Collection, target: Target, changes: readonly Change[], call: Call): Write {
  if (!collection.schema) return keepingHidden(collection, { kind: 'update', ...target, changes });
  return { kind: 'modify', ...target, changes, editor: patchEditor(collection, call, changes) };
}
