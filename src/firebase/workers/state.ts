// The state of a consumer lies at /_liverepo/consumers/<address>, as `head` and `tables/<epoch>/{pages,rows}/<key>`.
import { hash } from 'node:crypto';
import type { Query, Reference } from 'firebase-admin/database';
import type { Call } from '../../async/call.js';
import { Fault } from '../../base/fault.js';
import { mapDefined, type Fields, type Path } from '../../base/values.js';
import { OWN_KEY } from '../../driver/leases.js';
import type { RowWrite, StateStore, Stored, Tables } from '../../driver/workers.js';
import type { Child } from '../model/answer.js';
import { escapeKey, unescapeKey } from '../model/keys.js';
import type { Store } from '../model/store.js';
import { explaining } from '../write/grants.js';
import { Wire } from '../write/wire.js';

const ROWS_PER_READ = 10_000;
const CHARACTERS_PER_WRITE = 2 * 2 ** 20;
/** A whole path may have 768 bytes. */
const LONGEST_KEY = 256;

export class FirebaseState implements StateStore {
  readonly #path: Path;

  constructor(
    private readonly store: Store,
    source: string,
    address: string,
  ) {
    if (source === '/') {
      const problem = `the state of a consumer lies in /${OWN_KEY}, which would be a record of this repository`;
      throw new Fault('unsupported', `${problem}. Keep the records below the root`);
    }
    this.#path = [OWN_KEY, 'consumers', address];
  }

  async readHead(call: Call): Promise<string | undefined> {
    const answer = await explained(this.store.get(refAt(this.store, [...this.#path, 'head']), call));
    return (answer.val() as string | null) ?? undefined;
  }

  swapHead(old: string | undefined, next: string | undefined, call: Call): Promise<boolean> {
    return explained(Wire.of(this.store.link).swap([...this.#path, 'head'], old ?? null, next ?? null, call));
  }

  tablesOf(epoch: string): Tables {
    return new FirebaseTables(this.store, [...this.#path, 'tables', epoch]);
  }

  erase(epoch: string | undefined, call: Call): Promise<void> {
    const place = epoch === undefined ? 'tables' : `tables/${epoch}`;
    return explained(Wire.of(this.store.link).updateBlindly(this.#path, { [place]: null }, call));
  }
}

/** A holder compares every row when it starts, and RTDB has no request for several keys. So it keeps them all. */
class FirebaseTables implements Tables {
  readonly #rows = new Map<string, string>();
  /** The last key that has been read: `''` before the first read, and `undefined` once all rows are here. */
  #readUpTo: string | undefined = '';

  constructor(
    private readonly store: Store,
    private readonly path: Path,
  ) {}

  async rows(ids: readonly string[], call: Call): Promise<ReadonlyMap<string, string>> {
    await this.#load(call);
    const rowOf = (id: string): Stored | undefined =>
      this.#rows.has(id) ? [id, this.#rows.get(id) as string] : undefined;
    return new Map(mapDefined(ids, rowOf));
  }

  async idsAfter(last: string | undefined, call: Call): Promise<string[]> {
    await this.#load(call);
    return last === undefined ? [...this.#rows.keys()] : [];
  }

  async pages(end: string, call: Call): Promise<Stored[]> {
    const children = await this.#children(this.#byKey('pages').endBefore(end), call);
    return children.map(({ key, stored }) => [key, stored as string]);
  }

  async write(
    pages: readonly Stored[],
    rows: readonly RowWrite[],
    obsolete: readonly string[],
    call: Call,
  ): Promise<void> {
    let [values, size]: [Fields, number] = [{}, 0];
    const updates = [values];
    function add(place: string, value: unknown, text = ''): void {
      if (size > 0 && size + text.length > CHARACTERS_PER_WRITE) {
        [values, size] = [{}, 0];
        updates.push(values);
      }
      values[place] = value;
      size += place.length + text.length;
    }
    for (const [key, text] of pages) add(`pages/${key}`, text, text);
    for (const { id, text } of rows) {
      const key = keyOfRow(id);
      add(`rows/${key}`, text === undefined ? null : key.startsWith('h') ? { id, text } : text, text);
    }
    for (const key of obsolete) add(`pages/${key}`, null);
    for (const update of updates) await explained(Wire.of(this.store.link).updateBlindly(this.path, update, call));
    for (const { id, text } of rows) {
      if (text === undefined) this.#rows.delete(id);
      else this.#rows.set(id, text);
    }
  }

  /** After a failure it goes on where it was. */
  async #load(call: Call): Promise<void> {
    while (this.#readUpTo !== undefined) {
      const rest = this.#readUpTo ? this.#byKey('rows').startAfter(this.#readUpTo) : this.#byKey('rows');
      const children = await this.#children(rest.limitToFirst(ROWS_PER_READ), call);
      for (const child of children) this.#rows.set(...rowIn(child));
      const last = children.reduce((most, { key }) => (key > most ? key : most), '');
      this.#readUpTo = children.length === ROWS_PER_READ ? last : undefined;
    }
  }

  #byKey(table: 'pages' | 'rows'): Query {
    return refAt(this.store, [...this.path, table]).orderByKey();
  }

  async #children(query: Query, call: Call): Promise<Child[]> {
    return (await explained(this.store.get(query, call))).children();
  }
}

/** The letter keeps RTDB from sorting a key as a number. A row whose id is too long for a key has it inside. */
function keyOfRow(id: string): string {
  const key = escapeKey(id);
  return Buffer.byteLength(key) <= LONGEST_KEY ? `r${key}` : `h${hash('sha256', id, 'base64url')}`;
}

function rowIn({ key, stored }: Child): Stored {
  if (typeof stored === 'string') return [unescapeKey(key.slice(1)) ?? key, stored];
  const { id, text } = stored as { id: string; text: string };
  return [id, text];
}

function refAt({ link }: Store, path: Path): Reference {
  return link.root.child(path.join('/'));
}

function explained<T>(request: Promise<T>): Promise<T> {
  return explaining(request, `A consumer keeps its state in /${OWN_KEY}, and must be able to read and write that`);
}
