import type { Call } from '../../async/call.js';
import { Fault, invalid } from '../../base/fault.js';
import { clone, isPlainData, setAt, unwrapInstances, valueAt, type Fields, type Row } from '../../base/values.js';
import type { Editor } from '../../driver/writes.js';
import type { Entry } from '../../query/dialect.js';
import { keyProblem } from '../../query/criteria.js';
import { applyChanges, checkSameId, type Change } from '../../records/changes.js';
import { checkRepetition, checkValue, describeKind } from '../../records/check-record.js';
import { diff, mapEdits, patchEdits, type Edit } from '../../records/edits.js';
import type { Schema } from '../../records/schema.js';
import type { Collection } from '../collection.js';

/** For a repository with a schema. */
export function patchEditor(collection: Collection, call: Call, given: readonly Change[]): Editor {
  return asUserCode(call, async (entry, stored) => {
    const { id, ...before } = await readToRepair(collection, entry, given);
    const changes = collection.hidden?.keptBy(given, before) ?? given;
    const after = await accepted(collection, id, applyChanges(before, changes, stored), before);
    checkKept(changes, after);
    return checkEdits(patchEdits(before, after, changes, presentToRepair(collection, entry, changes)));
  });
}

export function modifyEditor(collection: Collection, call: Call, modify: (record: Row) => unknown): Editor {
  return asUserCode(call, async (entry) => {
    const { hidden } = collection;
    const record = await collection.readWhole(entry);
    const returned = await modify(clone(hidden ? hidden.from(record) : record));
    if (!isPlainData(returned)) {
      const wayOut = 'To abort, throw or pass "where". To delete, use take()';
      throw invalid('fn', `must return the new record, not ${describeKind(returned)}. ${wayOut}`);
    }
    const { id, ...before } = record;
    checkRepetition(returned, []);
    const { id: returnedId, ...shown } = unwrapInstances(returned) as Fields;
    checkSameId(returnedId, id);
    const after = collection.scope.keptIn(hidden ? hidden.keptIn(shown, before) : shown, before);
    // Only what has changed is checked: another client may have stored values that we would refuse.
    const edits = checkEdits(diff(before, after));
    if (!collection.schema) return edits;
    return checkEdits(
      diff(before, await accepted(collection, id, after, before), collection.driver.model.present(entry)),
    );
  });
}

/** What the schema makes of a changed record, which has to stay in its scope. */
async function accepted({ schema, scope }: Collection, id: string, after: Fields, before: Fields): Promise<Fields> {
  return scope.keptIn(await (schema as Schema).accept(id, after), before);
}

function asUserCode(call: Call, editor: Editor): Editor {
  return (entry, stored) => call.race(call.userCode.run(editor(entry, stored)));
}

/** A schema that strips unknown fields would otherwise turn a misspelt one into a silent success. */
export function checkKept(changes: readonly Change[], output: Fields): void {
  const lost = changes.find(
    ({ path, value, add, list }) =>
      (value ?? add ?? (list?.kind === 'without' ? undefined : list)) !== undefined &&
      valueAt(output, path) === undefined,
  );
  if (lost) throw invalid(lost.path.join('.'), 'is not a field of the schema. Check its spelling, or add it');
}

/** The record as readers see it or, if they cannot, as much as it takes for a patch to mend it. */
export async function readToRepair(collection: Collection, entry: Entry, changes: readonly Change[]): Promise<Row> {
  try {
    return await collection.readWhole(entry);
  } catch (error) {
    if (!(error instanceof Fault)) throw error;
    return presentToRepair(collection, entry, changes);
  }
}

/** The record before its schema has seen it, and without the values that the patch is about to mend. */
function presentToRepair({ driver }: Collection, entry: Entry, changes: readonly Change[]): Row {
  try {
    return driver.model.present(entry);
  } catch {
    const data = clone(entry.data);
    for (const { path, add, list } of changes) if (add === undefined && !list) setAt(data, path, undefined);
    return driver.model.present({ ...entry, data });
  }
}

function checkEdits(edits: readonly Edit[]): Edit[] {
  return mapEdits(edits, (value, path) => {
    const problem = path.map(keyProblem).find(Boolean);
    if (problem) throw invalid(path.join('.'), problem);
    return checkValue(value, path);
  });
}
