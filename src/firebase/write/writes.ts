import type { Call } from '../../async/call.js';
import type { Claim, Turn } from '../../async/lines.js';
import type { Awaitable } from '../../base/values.js';
import type {
  BatchWrite,
  BulkStep,
  BulkWrite,
  GroupMember,
  NewRecord,
  Outcome,
  PatchWrite,
  Write,
  Writes,
} from '../../driver/writes.js';
import { ALWAYS, type View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Store } from '../model/store.js';
import { commit, Splitter, writeBlindly, type Child } from './blind.js';
import { Inserts } from './inserts.js';
import { rewrite } from './node/rewrite.js';
import { writePatches } from './patch/group.js';
import { QueuedPatch } from './patch/queued-patch.js';
import { routeOf, type Route } from './route.js';
import { Wire } from './wire.js';

export class FirebaseWrites implements Writes {
  readonly isInTransaction = false;
  readonly database: unknown;
  readonly #wire: Wire;
  readonly #splitter: Splitter;
  readonly #inserts: Inserts;

  constructor(readonly store: Store) {
    this.database = store.link;
    this.#wire = Wire.of(store.link);
    this.#splitter = new Splitter(store);
    this.#inserts = new Inserts(store, this.#wire, this.#splitter);
  }

  placeOf({ key }: Identity): string {
    return `${this.store.path.join('/')}/${key as string}`;
  }

  inTurn<T>(claim: Claim, work: (turn: Turn) => Awaitable<T>): Promise<T> {
    return this.store.link.lines.take(claim, work);
  }

  create(record: NewRecord, call: Call, view: View): Promise<Entry> {
    return this.#inserts.one(record, call, view);
  }

  createMany(records: readonly NewRecord[], call: Call, onWritten: (count: number) => void): Promise<string[]> {
    return this.#inserts.many(records, call, onWritten);
  }

  paceOf(write: Write): 'alone' | 'pipelined' | 'grouped' {
    const route = this.#routeOf(write);
    return route === 'patch' ? 'grouped' : route === 'blind' ? 'pipelined' : 'alone';
  }

  write(write: Write, call: Call, turn: Turn): Promise<Outcome> {
    if (write.kind === 'modify' || this.#routeOf(write) === 'node') return rewrite(this.store, write, call);
    return writeBlindly(this.store, write, call, turn);
  }

  /** A group shares one watch, which shows the record by the names of one repository. */
  joins(_: PatchWrite, next: GroupMember): boolean {
    const [own, other] = [this.store.mapping, storeOf(next).mapping];
    return own.idAlias === other.idAlias && own.valueField === other.valueField;
  }

  writeGroup(members: readonly GroupMember[]): Promise<void> {
    const group = members.map((member) => new QueuedPatch(storeOf(member), member));
    return writePatches(group);
  }

  stepsOf({ changes }: BulkWrite): readonly BulkStep[] {
    return [routeOf(changes ? 'updateMany' : 'deleteMany', { hasWire: this.#wire.isDirect }) as BulkStep];
  }

  /** Only `deleteMany` has the route `listed`, which leads here. */
  async writeMany({ onWritten }: BulkWrite, identities: readonly Identity[] = [], call: Call): Promise<Identity[]> {
    const children = identities.map(({ key }): Child => [key as string, null]);
    await this.#splitter.write(children, call, onWritten);
    return [];
  }

  commit(batch: readonly BatchWrite[], call: Call, turn: Turn): Promise<void> {
    const located = batch.map((each) => ({ store: storeOf(each), write: each.write }));
    return commit(this.store, located, call, turn);
  }

  #routeOf(write: Write): Route {
    return routeOf(write.kind, {
      hasWire: this.#wire.isDirect,
      isConditional: write.where !== ALWAYS,
      isClaimed: write.claim !== undefined,
      keepsHidden: 'over' in write && write.over !== undefined,
      touchesList:
        write.kind === 'merge' && write.changes.some(({ path, list }) => list ?? this.store.declared.listAbove(path)),
    });
  }
}

function storeOf({ writes }: { readonly writes: Writes }): Store {
  return (writes as FirebaseWrites).store;
}
