import type { mongo } from 'mongoose';
import { Fault } from '../../../base/fault.js';
import { after, valueAt, type Awaitable, type Fields } from '../../../base/values.js';
import {
  isRecoverableConflict,
  type Declined,
  type Upsert,
  type UpsertCounts,
  type Written,
} from '../../../driver/writes.js';
import { ALWAYS, conjuncts, ID, isIn, join, matching, type Predicate } from '../../../query/criteria.js';
import { applyChanges } from '../../../records/changes.js';
import { replaceServerTimes, serverTimePaths } from '../../../records/patch.js';
import { countOwnSetters } from '../../connection/document-internals.js';
import { driverErrorOf } from '../../connection/faults.js';
import { DECODING } from '../../connection/remote.js';
import { CastFilter, timestampsOf } from '../../connection/schema-internals.js';
import type { AnyDocument } from '../../connection/sdk.js';
import { allOf } from '../../model/filters.js';
import { entryOf, keysOf } from '../../model/ids.js';
import { layoutOf, type Place } from '../../model/layout.js';
import type { Store } from '../../model/store.js';
import { checkingEach, checkInScope, checkStaysInScope } from '../guard/in-scope.js';
import { storedChanges, storedFields } from '../input.js';
import type { Job, WriteRequest } from '../route.js';
import { PatchCommand } from './patch-command.js';
import { flatDocumentMaker } from './plain-insert.js';
import { isLeftToSave } from './single.js';

/** For Mongoose to cast, with its defaults and timestamps. */
export interface Operation {
  /** It is not sent, but what hooks make of the rest is checked against it. */
  readonly scope: Predicate;
  readonly filter: Fields;
  readonly update: Fields;
  readonly upsert: boolean;
  readonly setDefaultsOnInsert?: true;
  readonly timestamps?: false;
}

/** An upsert whose patch the server can apply alone. */
export class UpsertCommand {
  readonly #where: Predicate;

  private constructor(
    private readonly store: Store,
    readonly upsert: Upsert,
    readonly patch: PatchCommand,
  ) {
    const { isById, identity, where } = upsert;
    this.#where = isById && identity ? join('and', [isIn(ID, keysOf(identity)), where]) : where;
  }

  static of(store: Store, upsert: Upsert): UpsertCommand | undefined {
    const patch = PatchCommand.of(store, storedChanges(store, upsert.changes));
    return patch && new UpsertCommand(store, upsert, patch);
  }

  get request(): WriteRequest {
    const hasOtherForms = conjuncts(this.#where).some((part) => part.kind === 'in' && part.values.length > 1);
    return { kind: 'upsert', lacksId: !this.upsert.identity, hasOtherForms, command: () => this.patch };
  }

  /** It only updates, unless the route lets it insert, and it would make the record that `create` does. */
  operation({ route }: Job): Awaitable<Operation> {
    const { store, patch } = this;
    const filter = { $and: [new CastFilter(allOf([store.filterOf(matching(this.#where)), ...patch.guards]))] };
    // A record that is only found keeps its timestamps.
    const base = {
      scope: this.upsert.where,
      filter,
      update: patch.update,
      ...(patch.changes.length === 0 && { timestamps: false as const }),
    };
    return after(route.steps.includes('upsert') ? this.#onInsert() : undefined, (fields): Operation => {
      if (!fields) return { ...base, upsert: false };
      const $setOnInsert = base.timestamps === false ? { ...timestampsNow(store), ...fields } : fields;
      return { ...base, update: { ...patch.update, $setOnInsert }, upsert: true, setDefaultsOnInsert: true };
    });
  }

  #onInsert(): Awaitable<Fields | undefined> {
    const { store, upsert, patch } = this;
    const given = { ...storedFields(store, upsert.onCreate), ...(upsert.identity && { _id: upsert.identity.key }) };
    const own: Fields = {};
    for (const [name, value] of Object.entries(given)) {
      const change = patch.changes.find(({ path }) => path[0] === name);
      // One update cannot both set a field and work on it.
      if (
        !isStoredAsInDocument(store, name) ||
        (change && (change.path.length > 1 || (change.add ?? change.list) !== undefined))
      )
        return undefined;
      if (!change) own[name] = value;
    }
    if (serverTimePaths(own).length > 0) return undefined;
    const record = replaceServerTimes(applyChanges(given, patch.changes), () => new Date());
    return after(idIfValid(store, record, upsert.where), (_id) => (_id === undefined ? undefined : { _id, ...own }));
  }
}

/** A query drops a virtual and a timestamp, and a setter that it runs may change a record that exists. */
function isStoredAsInDocument({ model: { schema } }: Store, name: string): boolean {
  const hasSetters = ({ type, layout }: Place): boolean =>
    countOwnSetters(type) > 0 || (!type && [...(layout?.fields.values() ?? [])].some(hasSetters));
  const place = layoutOf(schema).fields.get(name);
  return place !== undefined && (name === '_id' || !hasSetters(place)) && !timestampsOf(schema).includes(name);
}

/** An update query checks no field that it leaves out, so it would make a record that lacks a required one. */
async function idIfValid(store: Store, record: Fields, scope: Predicate): Promise<unknown> {
  try {
    const stored = flatDocumentMaker(store)?.(record) ?? (await validated(new store.model(record) as AnyDocument));
    checkInScope({ store, scope }, stored);
    return stored._id;
  } catch {
    // If there is no record, `create` is to word the refusal.
    return undefined;
  }
}

async function validated(document: AnyDocument): Promise<Fields> {
  await document.validate();
  return document.toBSON();
}

function timestampsNow({ model: { schema } }: Store): Fields {
  const { currentTime } = (schema.get('timestamps') ?? {}) as { currentTime?: () => unknown };
  const time = currentTime?.() ?? new Date();
  return Object.fromEntries(timestampsOf(schema).map((name) => [name, time]));
}

export async function upsertByCommand(job: Job, command: UpsertCommand): Promise<Written | Declined> {
  const { store, call } = job;
  const { scope, filter, update, ...settings } = await command.operation(job);
  if (!settings.upsert && command.patch.changes.length === 0) return 'declined';
  const projection = store.projectionOf(command.upsert.view);
  const runValidators = command.patch.needsValidation;
  const fetching = { ...DECODING, projection, runValidators, lean: true, returnDocument: 'after' } as const;
  try {
    const { value, lastErrorObject } = await store.remote.writeCommand(call, (options) =>
      store.model
        .findOneAndUpdate(filter, update, { ...options, ...settings, ...fetching, includeResultMetadata: true })
        .exec(),
    );
    return value ? { ...entryOf(value), isNew: !lastErrorObject?.updatedExisting } : 'declined';
  } catch (error) {
    if (isLeftToOthers(job, error)) return 'declined';
    throw error;
  }
}

/** The server stops at the first that it refuses, and so those before it are just the ones that it has counted. */
export async function upsertByBulkWrite(
  job: Job,
  operations: readonly Operation[],
  onWritten: (counts: UpsertCounts) => void,
): Promise<void> {
  const { store, call } = job;
  const report = (result?: mongo.BulkWriteResult): void =>
    onWritten({ created: result?.upsertedCount ?? 0, updated: result?.matchedCount ?? 0 });
  const collation = store.model.schema.get('collation');
  const writes = operations.map(({ scope, ...rest }) => ({ updateOne: collation ? { ...rest, collation } : rest }));
  const model = checkingEach(store, (sent, position) => {
    const scope = operations[position]?.scope ?? ALWAYS;
    checkStaysInScope({ store, scope }, (valueAt(sent, ['updateOne', 'update']) ?? {}) as Fields);
  });
  try {
    report(await store.remote.writeCommand(call, (options) => model.bulkWrite(writes as never[], options)));
  } catch (error) {
    // A refusal ends a transaction, and nothing of it stays.
    if (!job.isInTransaction) report((driverErrorOf(error) as Partial<mongo.MongoBulkWriteError> | undefined)?.result);
    const isRefusal = error instanceof Fault && error.code === 'invalid' && !job.isInTransaction;
    // The record that is to blame goes alone next, and then gets an error that names it.
    if (!isRefusal && !isLeftToOthers(job, error)) throw error;
  }
}

/** A duplicate key may come of a racing caller, or of a guard that has failed on the record. */
function isLeftToOthers(job: Job, error: unknown): boolean {
  return isLeftToSave(job, error) || isRecoverableConflict(error, job.isInTransaction);
}
