import { clone, sameValue, type Row } from '../../base/values.js';
import type { Loaded } from '../relations/load.js';

type Rows = readonly Loaded[];

/** What a consumer gets for some rows, or `undefined` if they equal the `last` that it got something for. */
type Handout = (rows: Rows, last: Rows | undefined) => readonly Row[] | undefined;

export const copies: Handout = (rows, last) =>
  last && sameRecords(rows, last) ? undefined : rows.map(({ record }) => clone(record));

const frozenLists = new WeakMap<Rows, { readonly list: readonly Row[]; readonly unlike: WeakSet<Rows> }>();

/** For rows whose records are frozen. Consumers that have the same rows get the same array, and one of them compares. */
export const sharedList: Handout = (rows, last) => {
  let known = frozenLists.get(rows);
  if (last && !known?.unlike.has(last) && sameRecords(rows, last)) return undefined;
  if (!known) frozenLists.set(rows, (known = { list: Object.freeze(recordsOf(rows, last)), unlike: new WeakSet() }));
  if (last) known.unlike.add(last);
  return known.list;
};

function sameRecords(rows: Rows, others: Rows): boolean {
  if (rows.length !== others.length) return false;
  for (let at = 0; at < rows.length; at++) {
    if (rows[at] === others[at]) continue;
    const [{ record }, other] = [rows[at] as Loaded, others[at] as Loaded];
    if (record.id !== other.record.id || !sameValue(record, other.record)) return false;
  }
  return true;
}

/** Takes what it can from the last list: looking into 20,000 rows costs several times as much as comparing them. */
function recordsOf(rows: Rows, last: Rows = []): Row[] {
  const known = frozenLists.get(last)?.list ?? [];
  // Ten times as fast as `slice`, on a frozen array.
  const records = [...known];
  records.length = rows.length;
  for (let at = 0; at < rows.length; at++) {
    const row = rows[at] as Loaded;
    if (row === last[at]) continue;
    const was = row === last[at + 1] ? at + 1 : at > 0 && row === last[at - 1] ? at - 1 : undefined;
    records[at] = was === undefined ? row.record : (known[was] as Row);
  }
  return records;
}
