import type { Call } from '../../async/call.js';
import { clearTimeout, setTimeout } from '../../base/timers.js';
import type { Editor, EditTarget, PatchRequest } from '../../driver/writes.js';
import type { Entry } from '../../query/dialect.js';
import type { Collection } from '../collection.js';
import { patchEditor } from './editors.js';
import { untilWritten } from './line.js';

// The function of a `modify` may itself write to the same record, and would wait for its own turn for ever. So after
// this many milliseconds, the next write in line may start.
const LONGEST_TURN = 50;

/** `null` if there is no such record, or it does not match. The caller holds the record's turn. */
export async function applyPatch(collection: Collection, request: PatchRequest, call: Call): Promise<Entry | null> {
  const { schema, driver } = collection;
  // A schema has to see the whole record first.
  const patched = schema ? undefined : await untilWritten(collection, call, () => driver.writes.patch(request, call));
  if (patched !== undefined) return patched;
  return applyEditor(collection, request, patchEditor(collection, request.changes), call, request.yieldTurn);
}

export function applyEditor(
  collection: Collection,
  target: EditTarget,
  editor: Editor,
  call: Call,
  yieldTurn: () => void,
): Promise<Entry | null> {
  const timedEditor: Editor = (entry, stored) => {
    const timer = setTimeout(yieldTurn, LONGEST_TURN);
    return call.race(editor(entry, stored)).finally(() => clearTimeout(timer));
  };
  return untilWritten(collection, call, () => collection.driver.writes.edit(target, timedEditor, call));
}
