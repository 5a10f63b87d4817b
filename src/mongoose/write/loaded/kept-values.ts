import { childOf, clone, isList, isPlainObject, sameValue, setAt, valueAt } from '../../../base/values.js';
import type { Fields, Path } from '../../../base/values.js';
import { pathsMatching } from '../../../records/hidden.js';
import type { OpenRecord } from './open-record.js';

/**
 * The hidden values inside the objects and arrays that an update query writes whole. Its hooks must not see them, or
 * they would hash a hash. Its validators must, and so must the server, whatever the hooks do to the rest.
 */
export class KeptValues {
  /** By the name of each container: what it is to hold, and where in that the values lie. */
  readonly #kept = new Map<string, { whole: unknown; paths: Path[] }>();

  /** `hidden` has the paths of the repository's own option. */
  constructor(
    private readonly record: OpenRecord,
    private readonly hidden: readonly Path[],
  ) {}

  /** The value to show to the hooks. `whole` is the same as the edited document holds it. */
  takeOut(path: Path, value: unknown, whole: unknown): unknown {
    const { stored, hidden } = this.record;
    const holder: Fields = {};
    setAt(holder, path, whole);
    const paths = [...hidden.paths, ...this.hidden].flatMap((pattern) => {
      const old = pathsMatching(stored, pattern).map((each) => valueAt(stored, each));
      return pathsMatching(holder, pattern, path)
        .filter((each) => each.length > path.length && old.some((other) => sameValue(other, valueAt(holder, each))))
        .map((each) => each.slice(path.length));
    });
    if (paths.length === 0) return value;
    this.#kept.set(path.join('.'), { whole, paths });
    const shown = { value: clone(value) };
    for (const each of paths) setAt(shown, ['value', ...each], undefined);
    return shown.value;
  }

  /** Puts them into what the hooks have left. One that a hook has set, or whose element it has moved, is left to it. */
  putBack(assigned: unknown): void {
    for (const [name, kept] of this.#kept) {
      const value = childOf(assigned, name);
      kept.paths = kept.paths.filter((path) => hasRoomFor(value, kept.whole, path));
      for (const path of kept.paths) setAt(value as Fields, path, clone(valueAt(kept.whole, path)));
    }
  }

  /** Mongoose has cast them meanwhile, and run their setters once more. */
  restore(assigned: Fields | undefined): void {
    const { BSON } = this.record.model.base.mongo;
    for (const [name, { whole, paths }] of this.#kept) {
      if (assigned?.[name] === undefined) continue;
      const plain = BSON.deserialize(BSON.serialize({ value: assigned[name] }), { promoteValues: false });
      for (const path of paths) setAt(plain, ['value', ...path], valueAt(whole, path));
      assigned[name] = plain.value;
    }
  }
}

function hasRoomFor(value: unknown, whole: unknown, [key = '', ...rest]: Path): boolean {
  if (isList(whole) ? !isList(value) || value.length !== whole.length : !isPlainObject(value)) return false;
  return rest.length === 0
    ? childOf(value, key) === undefined
    : hasRoomFor(childOf(value, key), childOf(whole, key), rest);
}
