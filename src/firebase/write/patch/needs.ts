import { startsWithPath, type Path } from '../../../base/values.js';
import type { Target } from '../../../driver/writes.js';
import { fieldNames } from '../../../query/criteria.js';
import type { Change } from '../../../records/changes.js';
import { isArrayIndex } from '../../model/keys.js';
import type { Store } from '../../model/store.js';

const SMALL_RECORD_BYTES = 2000;

export interface Patch extends Target {
  readonly changes: readonly Change[];
  /** A `merge` needs no record. In an `updateMany`, `where` has only to hold just before the write. */
  readonly kind: 'update' | 'updateMany' | 'merge';
}

/** What a patch depends on, as far as that is known without the record. */
export interface PatchNeeds {
  /** The fields that it writes. A path into a list ends at the list, since the stored keys are not known yet. */
  readonly written: readonly Path[];
  /** The fields of `where` that are to be guarded. */
  readonly tested: readonly Path[];
  /** The nearest path that holds all of those. RTDB can make a write depend only on the one path that it replaces. */
  readonly guard: Path;
  /** What must be watched. */
  readonly scopes: readonly Path[];
}

export function needsOf(store: Store, { changes, where, view, kind }: Patch): PatchNeeds {
  const written = changes.map(({ path }) => upToList(store, path));
  const named = fieldNames([where]).filter((name) => name !== 'id');
  const filtered = named.map((name) => upToList(store, name.split('.')));
  // An `updateMany` that changes what it filters by, as one that claims jobs does, must not share a record with a rival.
  const isClaim = filtered.some((path) => written.some((other) => overlap(path, other)));
  const tested = kind === 'update' || isClaim ? filtered : [];
  const guard = commonPrefix([...written, ...tested]);
  // The scan of an `updateMany` has shown how large the records are. For small ones, one listener is the least work.
  const isSmall = kind === 'updateMany' && (store.recordSize.countIn(SMALL_RECORD_BYTES) ?? 0) > 1;
  if (!view.needs || isSmall) return { written, tested, guard, scopes: [[]] };

  const isWritten = (path: Path): boolean => written.some((outer) => startsWithPath(path, outer));
  const shown = view.needs.filter(({ name, path }) => name !== 'id' && !isWritten(path));
  const mayNeedGuard = (kind === 'update' && tested.length > 0) || changes.some(({ list }) => list);
  const scopes = [...written, ...filtered, ...shown.map(({ path }) => path.slice(0, 1))];
  return { written, tested, guard, scopes: mayNeedGuard ? [guard, ...scopes] : scopes };
}

export function overlap(a: Path, b: Path): boolean {
  return startsWithPath(a, b) || startsWithPath(b, a);
}

function upToList({ declared }: Store, path: Path): Path {
  const end = path.findIndex((key, depth) => {
    const { kind } = declared.at(path.slice(0, depth));
    return depth > 0 && (kind === 'list' || (kind !== 'map' && isArrayIndex(key)));
  });
  return end < 0 ? path : path.slice(0, end);
}

function commonPrefix([first = [], ...others]: readonly Path[]): Path {
  const end = first.findIndex((key, depth) => others.some((path) => path[depth] !== key));
  return end < 0 ? first : first.slice(0, end);
}
