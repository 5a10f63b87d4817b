import { invalid, inStoredRecord } from '../../base/fault.js';
import { after, type Awaitable, type Row } from '../../base/values.js';
import type { QueryTree } from '../../core/relations/query-tree.js';
import type { Entry } from '../../query/dialect.js';
import { digest, namesOf } from './forms.js';
import { textOf } from './record-text.js';

/** A match as a handler would get it, or the reason why it cannot. */
export interface Sight {
  readonly print: string;
  readonly record?: Row;
  /** The record for a later `previous`. */
  readonly text?: string | undefined;
  readonly failure?: { readonly error: unknown };
}

const UNREADABLE = 'unreadable';
const LARGEST_COPY = 4 * 2 ** 20;

/**
 * The fingerprint is of the record as the handler gets it, so no hidden field gets into it, but without what the
 * defaults of a model make up on each read. What a schema makes up cannot be told from what it works out. So under a
 * schema the stored fields get a second digest, and a record has changed only if both have.
 */
export function sightOf(tree: QueryTree, entry: Entry, keepsCopy: boolean): Awaitable<Sight> {
  const { collection, criteria, select, omit } = tree;
  const { driver, hidden, schema } = collection;
  const steady = (record: Row): Row => driver.model.withoutMadeUp?.(record, entry) ?? record;
  const digests: string[] = [];
  const failed = (error: unknown): Sight => ({ print: digests.join('.') || UNREADABLE, failure: { error } });
  try {
    const stored = schema && driver.model.present(entry, criteria);
    if (stored) digests.push(digest(textOf([namesOf(select), namesOf(omit), steady(hidden?.from(stored) ?? stored)])));
    const sight = after(collection.read(entry, criteria), (whole): Sight => {
      const record = tree.project?.(whole) ?? whole;
      digests.push(digest(textOf(steady(record))));
      return { print: digests.join('.'), record, text: keepsCopy ? copyOf(record) : undefined };
    });
    return sight instanceof Promise ? sight.catch(failed) : sight;
  } catch (error) {
    return failed(error);
  }
}

function copyOf(record: Row): string {
  const text = textOf(record);
  if (text.length * 3 <= LARGEST_COPY || Buffer.byteLength(text) <= LARGEST_COPY) return text;
  throw inStoredRecord(record.id, invalid('previous', 'cannot keep a copy of more than 4 MB. Select fewer fields'));
}
