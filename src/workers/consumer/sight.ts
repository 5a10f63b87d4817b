import { invalid, inStoredRecord } from '../../base/fault.js';
import { after, type Awaitable, type Row } from '../../base/values.js';
import type { QueryTree } from '../../core/relations/query-tree.js';
import type { Entry } from '../../query/dialect.js';
import { digest } from './forms.js';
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
 * The fingerprint is of the fields that the handler gets, so a hidden one never gets into it. It must be the same on
 * each read, so it is taken before the schema, and without what the defaults of a model make up.
 */
export function sightOf(tree: QueryTree, entry: Entry, keepsCopy: boolean): Awaitable<Sight> {
  const { collection, criteria, project = (record): Row => record } = tree;
  const { driver, hidden, schema } = collection;
  let print = UNREADABLE;
  const failed = (error: unknown): Sight => ({ print, failure: { error } });
  try {
    const stored = schema ? driver.model.present(entry, criteria) : (collection.read(entry, criteria) as Row);
    const shown = schema && hidden ? hidden.from(stored) : stored;
    print = digest(textOf(project(driver.model.withoutMadeUp?.(shown, entry) ?? shown)));
    const sight = after(schema ? collection.read(entry, criteria) : stored, (whole): Sight => {
      const record = project(whole);
      return { print, record, text: keepsCopy ? copyOf(record) : undefined };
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
