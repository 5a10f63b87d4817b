import type { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { setAt, type Fields, type Path } from '../../base/values.js';
import { fieldNames, ID, type Criteria, type View } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import { fetchValue } from '../connection/fetch.js';
import { fitsRtdb } from '../model/encode.js';
import { isArrayIndex, isValidKey } from '../model/keys.js';
import type { Store } from '../model/store.js';

/** All requests share one socket, so the app's other calls wait behind the answers that are under way. */
const BYTES_UNDER_WAY = 4 * 2 ** 20;
const READS_UNDER_WAY = { least: 16, atFirst: 1000, most: 2000 };

/** How many requests to have under way at once, if each gives so many records. */
export function concurrentReads({ recordSize }: Store, recordsEach = 1): number {
  const { least, atFirst, most } = READS_UNDER_WAY;
  return Math.min(Math.max(Math.floor((recordSize.countIn(BYTES_UNDER_WAY) ?? atFirst) / recordsEach), least), most);
}

/** What is stored under the keys, bare values included. With a `view`, an entry may hold only what that needs. */
export async function readRecords(store: Store, keys: readonly unknown[], call: Call, view?: View): Promise<Entry[]> {
  const part = partToFetch(store, view);
  const read = part
    ? (key: unknown) => readPart(store, key, part, call)
    : (key: unknown) => readWhole(store, key, call);
  const entries = (await pool(keys, concurrentReads(store), call, read)).filter((entry) => entry !== undefined);
  if (!part && keys.length > 1) store.recordSize.learnFrom(entries);
  return entries;
}

/** What a query looks at: the fields that its caller needs, and those that it filters and sorts by. */
export function viewOfQuery({ needs, where, sort }: Criteria): View | undefined {
  const filtered = fieldNames([where]).map((name) => ({ name, path: name.split('.') }));
  return needs && { needs: [...needs, ...filtered, ...sort.map(({ field }) => field)] };
}

async function readWhole(store: Store, key: unknown, call: Call): Promise<Entry | undefined> {
  const snapshot = await fetchValue(store.link, store.refOf(key), call);
  return snapshot.exists() ? store.entryAt(key as string, snapshot.val()) : undefined;
}

async function readPart(store: Store, key: unknown, part: Path, call: Call): Promise<Entry | undefined> {
  const snapshot = await fetchValue(store.link, store.refOf(key).child(part.join('/')), call);
  // An absent field does not tell whether the record exists. The second read stands alone, so no two moments mix.
  if (!snapshot.exists()) return readWhole(store, key, call);
  const stored: Fields = {};
  setAt(stored, part, snapshot.val());
  return store.entryAt(key as string, stored);
}

/** The one stored field that holds all that a view needs, if there is one. Two fields would take two reads. */
function partToFetch(store: Store, view: View | undefined): Path | undefined {
  const [first, ...others] = view?.needs?.filter(({ name }) => name !== ID.name).map(({ path }) => path) ?? [];
  if (!first || store.mapping.valueField !== undefined) return undefined;
  // Which element an index stands for depends on the rest of its list.
  const isBeyond = (key: string, depth: number): boolean =>
    others.some((path) => path[depth] !== key) ||
    !isValidKey(key) ||
    (depth > 0 && (isArrayIndex(key) || (store.declared.at(first.slice(0, depth)).kind ?? 'map') !== 'map'));
  const end = first.findIndex(isBeyond);
  const part = store.layout.storedPath(end < 0 ? first : first.slice(0, end));
  return part.length > 0 && fitsRtdb([...store.path, '', ...part]) ? part : undefined;
}
