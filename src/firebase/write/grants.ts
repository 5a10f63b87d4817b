// Why a write needs a grant that the SDK's own call would not, and which call does without it.
import { explainDenial } from '../../base/fault.js';
import type { Write } from '../../driver/writes.js';
import { ALWAYS } from '../../query/criteria.js';

/** Adds one of these reasons, if there is one, to a denial of the request. */
export async function explaining<T>(request: Promise<T>, reason: string | undefined): Promise<T> {
  try {
    return await request;
  } catch (error) {
    throw reason === undefined ? error : explainDenial(error, reason);
  }
}

export const WHY_AN_INSERT_READS =
  'To know that an id is free takes a grant to read that record, as well as to write it. set() needs none to read, and neither does create() with no id';

export const WHY_HIDDEN_READS =
  'It reads the record to keep its hidden values. A merge() of fields that hold none needs no grant to read';

export const WHY_A_CONDITION_READS =
  'It reads the record to know that it is in the scope, or that its id is free. A repository with no scope can set() and merge() without reading';

export function whyItReads(write: Write): string {
  if (write.kind === 'update' && write.onCreate) return 'upsert() reads the record. merge() needs no grant to read';
  if (write.scope !== ALWAYS && /^(set|merge|delete)$/.test(write.kind)) return WHY_A_CONDITION_READS;
  if (write.bulk) return 'updateMany() reads each match again before it writes. A batch() of merge() calls does not';
  if ('over' in write && write.over) return WHY_HIDDEN_READS;
  switch (write.kind) {
    case 'update':
      return write.view.needs
        ? 'update() reads that to know what it changes, and that the record exists. merge() needs no grant to read'
        : 'update() reads the record to give it. With "select" it reads only the fields that it names, and merge() reads none';
    case 'modify':
      return write.changes.length > 0
        ? 'Under a "schema", update() reads the record to check it. The merge() of a repository with no schema does not'
        : 'modify() reads the record for your function. merge() needs no grant to read';
    case 'merge':
      return `An array operator reads its list. Set the whole array, or append() to a field that is declared as 'list'`;
    default:
      return 'It reads the record to test it or to give it. set(), and delete() with no "where", need no grant to read';
  }
}

/** For a write that replaces the whole record. `undefined` if the SDK's call would do so too. */
export function whyItWritesAll(write: Write): string | undefined {
  if (write.kind !== 'modify' && !('changes' in write)) return undefined;
  if (write.kind === 'modify' && write.changes.length === 0)
    return 'modify() writes the whole record again. update() needs a grant only for the fields that it names';
  return 'With a "schema" or hidden values to keep, this writes the whole record again. A merge() of other fields does not';
}
