import type { Query, Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { describe, invalid, inStoredRecord } from '../../base/fault.js';
import type { Path, Row } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import type { RecordModel } from '../../driver/driver.js';
import type { Criteria, Field, Predicate, Sort, View } from '../../query/criteria.js';
import type { Dialect, Entry, Identity } from '../../query/dialect.js';
import type { Matcher } from '../../query/match.js';
import type { Change } from '../../records/changes.js';
import { Link, pathTo } from '../connection/link.js';
import { Answer } from './answer.js';
import type { Declaration } from './declarations.js';
import { Decoder } from './decode.js';
import { isObject, rtdbDialect } from './dialect.js';
import { Encoder, fitsRtdb } from './encode.js';
import { escapeKey, isValidKey, unescapeKey } from './keys.js';
import type { Layout, Mapping } from './mapping.js';
import { matcherOf, prepareCriteria } from './filters.js';
import type { RecordSize } from './record-size.js';
import { noticeAlong } from './undeclared.js';

/** The records under one reference: where each lies, and how its id and its values are stored. */
export class Store implements RecordModel {
  readonly path: Path;
  readonly link: Link;
  readonly dialect: Dialect;
  readonly idRule: string;
  readonly declared: Declaration;
  readonly layout: Layout;
  /** The place in the security rules. For a nested collection it has the wildcards where `path` has their values. */
  readonly rulePath: Path;
  /** What warnings are about. All the collections of one `nested` share it, and so they warn once between them. */
  readonly subject: string;

  constructor(
    readonly ref: Reference,
    readonly mapping: Mapping,
    readonly recordSize: RecordSize,
    rulePath?: Path,
  ) {
    this.path = pathTo(ref).split('/').slice(1);
    this.rulePath = rulePath ?? this.path;
    this.subject = `/${this.rulePath.join('/')}`;
    this.link = Link.of(ref);
    this.declared = mapping.declared;
    this.layout = mapping.layout;
    this.dialect = rtdbDialect(mapping.declared, this.subject);
    this.idRule = mapping.escapesIds
      ? 'Use a string that is neither empty nor longer than about 700 bytes'
      : `An RTDB key is not empty and has no . # $ [ ] or /. For ids that do, set ids: 'escaped'`;
  }

  get name(): string {
    return this.path.join('/') || '/';
  }

  identify(id: string): Identity | undefined {
    const key = this.keyOf(id);
    return isValidKey(key) && fitsRtdb([...this.path, key]) ? { id, key } : undefined;
  }

  newIdentity(): Identity {
    const key = this.ref.push().key;
    return { id: key, key };
  }

  keyOf(id: string): string {
    return this.mapping.escapesIds ? escapeKey(id) : id;
  }

  idOf(key: string): string {
    return this.mapping.escapesIds ? (unescapeKey(key) ?? key) : key;
  }

  /** `place` is a stored path below the record. */
  refOf(key: unknown, place: Path = []): Reference {
    return this.ref.child(place.length === 0 ? (key as string) : [key, ...place].join('/'));
  }

  get(query: Query, call: Call): Promise<Answer> {
    return this.link.get(query, call).then((json) => new Answer(json));
  }

  prepareChanges(changes: readonly Change[]): readonly Change[] {
    for (const { path, add } of changes) {
      this.layout.storedPath(path);
      const { kind } = this.declared.at(path);
      if (kind && add !== undefined) {
        throw invalid(path.join('.'), `is declared as '${kind}', so it cannot be incremented`);
      }
    }
    return changes;
  }

  prepare(criteria: Criteria): Criteria {
    for (const { field } of criteria.sort) this.warnOfPathIntoList(field);
    return prepareCriteria(criteria, this.mapping, this);
  }

  /** Any child of the reference as an entry, also one that `isRecord` turns down. */
  entryAt(key: string, stored: unknown): Entry {
    return { id: this.idOf(key), key, data: this.layout.toFields(stored) };
  }

  /** False if nothing is stored, and for a bare value beside the records, such as `count: 2`. */
  isRecord({ data }: Entry): boolean {
    if (isObject(data)) return true;
    if ((data as unknown) === null) return false;
    const wayOut = `If each child is such a value, read them with the option valueField: 'value'`;
    warnOnce(
      'LIVEREPO_BARE_VALUE',
      this.subject,
      `a child is ${describe(data)} and no record, so it is left out. ${wayOut}`,
    );
    return false;
  }

  /** Passes the entries that are records, and match a prepared filter. It warns of any that `sort` may misread. */
  matcher(where: Predicate, sort: readonly Sort[] = []): Matcher {
    const matches = matcherOf(where, this.dialect, this.declared, this.subject);
    const deepPaths = sort.map(({ field }) => field.path).filter(({ length }) => length > 1);
    return (entry) => {
      for (const path of deepPaths) noticeAlong(entry.data, path, 'any', this.declared, this.subject);
      return this.isRecord(entry) && matches(entry);
    };
  }

  encoder({ key }: Identity): Encoder {
    return new Encoder(this.declared, [...this.path, key as string]);
  }

  present({ id, key, data }: Entry, view?: View): Row {
    try {
      if (!isObject(data)) throw invalid('', `it is ${describe(data)}, and no record. Read it with "valueField"`);
      if (this.mapping.escapesIds && this.keyOf(id) !== key) {
        throw invalid('id', `is stored under a key that is not escaped, though ids is 'escaped'. Write % as %25`);
      }
      if (data.id !== undefined) this.#warnOfHiddenField();
      return new Decoder(this.subject, view).record(id, data, this.declared);
    } catch (error) {
      throw inStoredRecord(id, error);
    }
  }

  localTime(path: Path): Date | number {
    return this.declared.at(path).isDate ? new Date() : Date.now();
  }

  /** For a field that is sorted or indexed. The server does both by the stored keys, and knows nothing of gaps. */
  warnOfPathIntoList({ name, path }: Field): void {
    if (!this.declared.listAbove(path)) return;
    const problem = `a sort or an index on "${name}" goes by the stored keys of its list, and is wrong where that has gaps`;
    warnOnce('LIVEREPO_PATH_INTO_LIST', this.subject, `${problem}. Keep the value in a field of its own`);
  }

  #warnOfHiddenField(): void {
    const { idAlias } = this.mapping;
    const problem = `a record stores a field called "${idAlias ?? 'id'}", which reads hide and set() erases`;
    const wayOut = idAlias ? 'Choose an idAlias that no record uses' : `Name it with the option idAlias: 'storedId'`;
    warnOnce('LIVEREPO_HIDDEN_ID', this.subject, `${problem}. ${wayOut}`);
  }
}
