import type { Call } from '../../async/call.js';
import { pool } from '../../async/slots.js';
import { inStoredRecord, Fault, isDenial } from '../../base/fault.js';
import { commonPrefix, setAt, type Fields, type Path } from '../../base/values.js';
import { fieldNames, ID, type Criteria, type View } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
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
  const parts = partsOf(store, view);
  // A record comes from one request where it can, so that it is no mix of two moments.
  const common = commonPrefix(parts);
  async function read(key: unknown): Promise<Entry | undefined> {
    try {
      // An absent field does not tell whether the record exists.
      return (
        (common.length > 0 && (await readParts(store, key, [common], call))) || (await readWhole(store, key, call))
      );
    } catch (error) {
      if (!isDenial(error)) throw error;
      const entry = parts.length > 1 && (await readParts(store, key, parts, call).catch(unlessDenied));
      return entry || leaveOut(store, key as string, error, view);
    }
  }
  const entries = (await pool(keys, concurrentReads(store), call, read)).filter((entry) => entry !== undefined);
  if (common.length === 0 && keys.length > 1) store.recordSize.learnFrom(entries);
  return entries;
}

/** The rules hide one record, whatever they say of queries. */
export class RecordDenial extends Fault {}

/** For a record that the rules hide. It throws, unless the caller can do without the record. */
export function leaveOut(store: Store, key: string, denial: Fault, view: View | undefined): undefined {
  const byField = 'Grants for the selected fields will do if one of them is stored, which shows that the record exists';
  const hidden = new RecordDenial(denial.code, denial.message + (view?.needs ? `. ${byField}` : ''), denial.details);
  if (!view?.leaveOut) throw hidden;
  view.leaveOut(inStoredRecord(store.idOf(key), hidden));
}

function unlessDenied(error: unknown): undefined {
  if (!isDenial(error)) throw error;
}

/** What a query looks at: the fields that its caller needs, and those that it filters and sorts by. */
export function viewOfQuery({ needs, leaveOut, where, sort }: Criteria): View {
  const filtered = fieldNames([where]).map((name) => ({ name, path: name.split('.') }));
  return { needs: needs && [...needs, ...filtered, ...sort.map(({ field }) => field)], leaveOut };
}

async function readWhole(store: Store, key: unknown, call: Call): Promise<Entry | undefined> {
  const stored = (await store.get(store.refOf(key), call)).val();
  return stored === null ? undefined : store.entryAt(key as string, stored);
}

async function readParts(store: Store, key: unknown, parts: readonly Path[], call: Call): Promise<Entry | undefined> {
  const read = async (part: Path): Promise<unknown> => (await store.get(store.refOf(key, part), call)).val();
  return entryOfParts(store, key as string, parts, await Promise.all(parts.map(read)));
}

/** `undefined` if none of them is stored. */
export function entryOfParts(store: Store, key: string, parts: readonly Path[], values: unknown[]): Entry | undefined {
  const stored: Fields = {};
  for (const [index, part] of parts.entries()) if (values[index] !== null) setAt(stored, part, values[index]);
  return values.some((value) => value !== null) ? store.entryAt(key, stored) : undefined;
}

/** The stored fields that hold all that a view needs. There are none if it takes the whole record. */
export function partsOf(store: Store, view: View | undefined): Path[] {
  if (!view?.needs || store.mapping.valueField !== undefined) return [];
  const parts = view.needs.filter(({ name }) => name !== ID.name).map(({ path }) => partHolding(store, path));
  const isReadable = (part: Path): boolean => part.length > 0 && fitsRtdb([...store.path, '', ...part]);
  return parts.every(isReadable) ? [...new Map(parts.map((part) => [part.join('/'), part])).values()] : [];
}

/** Which element an index stands for depends on the rest of its list. */
function partHolding({ declared, layout }: Store, path: Path): Path {
  const end = path.findIndex(
    (key, depth) =>
      !isValidKey(key) ||
      (depth > 0 && (isArrayIndex(key) || (declared.at(path.slice(0, depth)).kind ?? 'map') !== 'map')),
  );
  return layout.storedPath(end < 0 ? path : path.slice(0, end));
}
