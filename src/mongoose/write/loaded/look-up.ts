import type { Call } from '../../../async/call.js';
import { childOf, ignore, isList, isPlainObject, sameValue, type Fields } from '../../../base/values.js';
import { ALWAYS, ID, matching, narrow, type Criteria, type Predicate, type View } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import type { ReadOptions } from '../../connection/remote.js';
import { entryOf, keysOf } from '../../model/ids.js';
import type { Store } from '../../model/store.js';
import { find, findByKeys, findOne, withIdentities } from '../../read/find.js';
import { lookByIds, shardOf } from '../../read/one-shard.js';
import { loadingOf, type Job } from '../route.js';

/** A record that is about to be written. */
export interface Found {
  /** The whole document, with the fields that no reader sees. */
  readonly stored: Fields;
  /** The record as the model's middleware has shown it. `undefined` if the model has none. */
  readonly shown: Entry | undefined;
  /** The filter by which it was found: the caller's `where`, and what the middleware has added, such as a tenant. */
  readonly conditions: Fields;
}

/** There is such a document, but the model's middleware keeps it from this caller. */
export const HIDDEN = Symbol('hidden');

export function lookUp(
  store: Store,
  identity: Identity,
  where: Predicate,
  call: Call,
): Promise<Found | typeof HIDDEN | undefined> {
  return store.remote.read(call, async (given) => {
    // Until the answer is in, the guard compares text byte by byte, which is right under any collation.
    store.remote.collation.learn()?.catch(ignore);
    const { byFind, byFindOne } = loadingOf(store);
    const all = await lookByIds(store, [identity], where, { ...given, isPrimary: true }, async (some, also, how) => {
      const [one] = some as [Identity];
      const found = await (byFind || byFindOne
        ? call.userCode.run(lookUpThroughHooks(store, one, also, how, call))
        : lookUpDirectly(store, one, also, how));
      return new Map(found ? [[identity.id, found] as const] : []);
    });
    return all.get(identity.id);
  });
}

async function lookUpDirectly(
  store: Store,
  id: Identity,
  where: Predicate,
  how: ReadOptions,
): Promise<Found | undefined> {
  const stored = await readStored(store, id, where, how);
  return stored && { stored, shown: undefined, conditions: store.filterOf(matching(where)) };
}

/**
 * The write is guarded by `stored`, so what the hooks show must be no older. Outside a transaction both are read at
 * once, and only if a writer has come between them do the hooks read again.
 */
async function lookUpThroughHooks(
  store: Store,
  identity: Identity,
  where: Predicate,
  options: ReadOptions,
  call: Call,
): Promise<Found | typeof HIDDEN | undefined> {
  const show = (): Promise<Omit<Found, 'stored'>> => readShown(store, identity, where, options);
  const [stored, early] = await Promise.all([
    call.userCode.interrupt(readStored(store, identity, where, options)),
    options.session ? undefined : show(),
  ]);
  if (!stored) return undefined;
  const { shown, conditions } = early?.shown && isPartOf(early.shown.data, stored) ? early : await show();
  if (shown) return { stored, shown, conditions };
  // It may have been deleted since the first read, or have moved to another shard.
  const { shardKey } = await store.remote.shards.learn();
  return (await readStored(store, identity, shardOf(store, shardKey, stored), options)) && HIDDEN;
}

async function readStored(
  store: Store,
  identity: Identity,
  where: Predicate,
  options: ReadOptions,
): Promise<Fields | undefined> {
  const filter = store.filterOf(criteriaOf(identity, where));
  const limit = keysOf(identity).length;
  const cursor = store.remote.collection.find(filter, {
    ...store.remote.optionsOf(options),
    limit,
    batchSize: limit + 1,
  });
  return preferred(store, (await cursor.toArray()).map(entryOf))?.data;
}

async function readShown(
  store: Store,
  identity: Identity,
  where: Predicate,
  options: ReadOptions,
): Promise<Omit<Found, 'stored'>> {
  const { byFind, byFindOne } = loadingOf(store);
  let conditions = store.filterOf(matching(where));
  const keepFilter = (sent: Fields): void => void (conditions = sent);
  const listed = byFind && preferred(store, await find(store, criteriaOf(identity, where), options, keepFilter));
  if (listed === undefined) return { shown: undefined, conditions };
  const shown =
    listed && !byFindOne ? listed : (await findOne(store, identity, options, undefined, where)).get(identity.id);
  return { shown, conditions };
}

function criteriaOf(identity: Identity, where: Predicate): Criteria {
  return { ...narrow(withIdentities([identity]), where), isForWrite: true };
}

/** Where an id is stored in two forms, the record is the one that the model's own `findById` gives. */
function preferred({ operands }: Store, entries: readonly Entry[]): Entry | undefined {
  return entries.find(({ key }) => operands.isOwnForm(ID, key)) ?? entries[0];
}

/** Whether a projection of `whole` could have given `part`. */
function isPartOf(part: unknown, whole: unknown): boolean {
  if (isList(part) && (!isList(whole) || part.length !== whole.length)) return false;
  if (!isList(part) && !isPlainObject(part)) return sameValue(part, whole);
  return Object.entries(part).every(([key, child]) => isPartOf(child, childOf(whole, key)));
}

/** A written record as readers get it. The write has landed, so nothing here may fail it. */
export async function readBack({ store, route, call }: Job, written: Entry, view: View): Promise<Entry> {
  if (view.needs?.length === 0) return written;
  call.written ??= 1;
  const read = async (where: Predicate): Promise<Entry | undefined> => {
    const reading = store.remote.read(call, (given) => {
      const options = { ...given, isPrimary: true };
      return call.userCode.run(
        loadingOf(store).byFindOne
          ? findOne(store, written, options, view, where)
          : findByKeys(store, [written.key], options, view, where),
      );
    });
    return (await reading.catch(ignore))?.get(written.id);
  };
  const shard = route.isRouted ? shardOf(store, route.shardKey, written.data) : ALWAYS;
  // Its key may have been changed since.
  return (await read(shard)) ?? (shard === ALWAYS ? undefined : await read(ALWAYS)) ?? written;
}
