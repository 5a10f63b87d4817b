import type { Reference } from 'firebase-admin/database';
import { invalid } from '../../base/fault.js';
import { childOf, type Fields, type Path } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { OWN_KEY } from '../../driver/leases.js';
import type { Dialect, Entry, Identity } from '../../query/dialect.js';
import { Declaration } from './declarations.js';
import { isObject, rtdbDialect } from './dialect.js';
import { fitsRtdb } from './encode.js';
import { compareKeys, isValidKey, isWellFormedKey, isWildcard } from './keys.js';
import type { Mapping } from './mapping.js';
import type { RecordSize } from './record-size.js';
import { Store } from './store.js';

/**
 * The records of all the collections at a path with wildcards. At `rooms/$room/messages`, what is stored in
 * `rooms/lobby/messages/m1` has the key `lobby/m1`, and `room: 'lobby'` among its data. Its parent is `['lobby']`.
 */
export class NestedStore extends Store {
  override readonly dialect: Dialect;
  /** The wildcards, without their `$`. */
  readonly names: readonly string[];
  readonly #ownMapping: Mapping;

  constructor(root: Reference, mapping: Mapping, recordSize: RecordSize, pattern: Path) {
    const names = pattern.filter(isWildcard).map((part) => part.slice(1));
    super(root, withWildcards(mapping, names), recordSize, pattern);
    this.names = names;
    this.#ownMapping = mapping;
    this.dialect = {
      ...rtdbDialect(this.declared, this.subject),
      compareKeys: (a, b) => compareJoined(a as string, b as string, names.length),
    };
  }

  override get name(): string {
    return this.rulePath.join('/');
  }

  /** The parent of a key or an id, and the rest. An operand of a filter may stop short, and then has no rest. */
  split(joined: string): { parent: Path; own: string | undefined } {
    const parts = joined.split('/');
    const { length } = this.names;
    return { parent: parts.slice(0, length), own: parts.length > length ? parts.slice(length).join('/') : undefined };
  }

  /** The path as far as the keys of its first wildcards lead, and the rest of the pattern. */
  placeOf(keys: Path): { path: Path; below: Path } {
    let used = 0;
    const filled = this.rulePath.map((part) => (isWildcard(part) ? keys[used++] : part));
    const end = filled.includes(undefined) ? filled.indexOf(undefined) : filled.length;
    return { path: filled.slice(0, end) as Path, below: this.rulePath.slice(end) };
  }

  refAt(path: Path): Reference {
    return path.length === 0 ? this.ref : this.ref.child(path.join('/'));
  }

  /** Whether there may be records under the keys of the first wildcards. */
  mayHold(keys: Path): boolean {
    return keys.every(isWellFormedKey) && !this.isReserved(keys) && fitsRtdb(this.placeOf(keys).path);
  }

  /** Whether the keys lead into the state of consumers, as they can where the path starts with a wildcard. */
  isReserved([first]: Path): boolean {
    return first === OWN_KEY && isWildcard(this.rulePath[0] ?? '');
  }

  /** One collection, as `of` reads it. */
  storeOf(parent: Path): Store {
    return new Store(this.refAt(this.placeOf(parent).path), this.#ownMapping, this.recordSize, this.rulePath);
  }

  override identify(id: string): Identity | undefined {
    const key = this.keyOf(id);
    const { parent, own = '' } = this.split(key);
    const isPossible = isValidKey(own) && this.mayHold(parent) && fitsRtdb([...this.placeOf(parent).path, own]);
    return isPossible ? { id, key } : undefined;
  }

  override keyOf(id: string): string {
    return this.#mapOwn(id, (own) => super.keyOf(own));
  }

  override idOf(key: string): string {
    return this.#mapOwn(key, (own) => super.idOf(own));
  }

  override refOf(key: unknown, place: Path = []): Reference {
    const { parent, own = '' } = this.split(key as string);
    return this.refAt([...this.placeOf(parent).path, own, ...place]);
  }

  override entryAt(key: string, stored: unknown): Entry {
    return this.#withParent(this.split(key).parent, super.entryAt(key, stored));
  }

  /** An entry of one collection, as one of this store. */
  lift(parent: Path, { id, key, data }: Entry): Entry {
    return this.#withParent(parent, { id: [...parent, id].join('/'), key: [...parent, key].join('/'), data });
  }

  #withParent(parent: Path, entry: Entry): Entry {
    if (!isObject(entry.data)) return entry;
    const data: Fields = { ...entry.data };
    for (const [level, name] of this.names.entries()) {
      if ((childOf(data, name) ?? parent[level]) !== parent[level]) this.#warnOfHiddenField(name);
      data[name] = parent[level];
    }
    return { ...entry, data };
  }

  /** The keys of a parent are never escaped. */
  #mapOwn(joined: string, map: (own: string) => string): string {
    if (!this.mapping.escapesIds) return joined;
    const { parent, own } = this.split(joined);
    return own === undefined ? joined : [...parent, map(own)].join('/');
  }

  #warnOfHiddenField(name: string): void {
    const problem = `a record stores another "${name}" than its path has, and all() shows that of the path`;
    warnOnce('LIVEREPO_HIDDEN_FIELD', this.subject, `${problem}. To see both, rename the wildcard $${name}`, name);
  }
}

/** Makes a plain field of each wildcard, also beside a `valueField` or under a declaration for `*`. */
function withWildcards(mapping: Mapping, names: readonly string[]): Mapping {
  const { layout, idAlias, valueField } = mapping;
  const declared = new Declaration();
  for (const [name, child] of mapping.declared.children) declared.children.set(name, child);
  declared.containers.push(...mapping.declared.containers);
  for (const name of names) {
    if (['id', idAlias, valueField].includes(name) || declared.children.has(name))
      throw invalid('path', `has the wildcard $${name}, which would hide the field "${name}". Rename the wildcard`);
    declared.children.set(name, new Declaration());
  }
  const storedPath = (path: Path): Path => (names.includes(path[0] ?? '') ? path : layout.storedPath(path));
  return { ...mapping, declared, layout: { ...layout, storedPath } };
}

/** Key by key, so that a parent's records stay together, and in the order in which the server sends them. */
function compareJoined(a: string, b: string, levels: number): number {
  let start = 0;
  for (let level = 0; level < levels; level++) {
    const [endA, endB] = [a.indexOf('/', start), b.indexOf('/', start)];
    const order = compareKeys(a.slice(start, endA < 0 ? undefined : endA), b.slice(start, endB < 0 ? undefined : endB));
    if (order !== 0 || endA < 0 || endB < 0) return order || endA - endB;
    start = endA + 1;
  }
  return compareKeys(a.slice(start), b.slice(start));
}
