// The way to a record that spares the other shards, and what it takes to be sure that there is none.

import { valueAt, type Fields } from '../../base/values.js';
import { ALWAYS, conjuncts, isIn, join, NEVER, type Predicate, type Test } from '../../query/criteria.js';
import type { Identity } from '../../query/dialect.js';
import type { ReadOptions } from '../connection/remote.js';
import { idsRoam, type Sharding } from '../connection/sharding.js';
import { nameOf } from '../model/filters.js';
import { keysOf } from '../model/ids.js';
import type { Store } from '../model/store.js';

type InTest = Extract<Test, { kind: 'in' }>;
type Forms = Record<'own' | 'others', Predicate>;

/** Gives what it finds, by the ids that it was asked for. */
type Look<T> = (identities: readonly Identity[], where: Predicate, options: ReadOptions) => Promise<Map<string, T>>;

/**
 * An id also matches its text, which another program may have stored, and which belongs to another shard. This is
 * `where` with only the schema's own form of each value of the key. What misses with it has to try `where` itself.
 */
export function aimed(store: Store, shardKey: readonly string[] = [], where: Predicate): Predicate {
  const parts = conjuncts(where);
  const narrowed = parts.map((part) => formsOf(store, shardKey, part)?.own ?? part);
  return narrowed.some((part, index) => part !== parts[index]) ? join('and', narrowed) : where;
}

/** The matches of `where` that `aimed` leaves out. */
export function astray(store: Store, shardKey: readonly string[] = [], where: Predicate): Predicate {
  const others = conjuncts(where).map((part) => formsOf(store, shardKey, part)?.others ?? NEVER);
  return join('and', [where, join('or', others)]);
}

/** Parts a test of the key, if it has values both in the schema's own form and in others. */
function formsOf({ operands }: Store, shardKey: readonly string[], part: Predicate): Forms | undefined {
  if (!isTestOf(shardKey, part)) return undefined;
  const inForm = (isOwn: boolean): Predicate =>
    isIn(
      part.field,
      part.values.filter((value) => operands.isOwnForm(part.field, value) === isOwn),
    );
  const [own, others] = [inForm(true), inForm(false)];
  return own === NEVER || others === NEVER ? undefined : { own, others };
}

/** Whether `where` leaves one value for each field of the key. */
export function namesKey(store: Store, shardKey: readonly string[] | undefined, where: Predicate): boolean {
  const isNamed = (name: string): boolean =>
    conjuncts(aimed(store, shardKey, where)).some((part) => isTestOf([name], part) && part.values.length === 1);
  return shardKey?.every(isNamed) ?? false;
}

/** A condition that leads to the shard of a document, as far as the document shows its key. */
export function shardOf({ model }: Store, shardKey: readonly string[] = [], document: Fields): Predicate {
  const tests = shardKey.map((name) => {
    const field = { name, path: name.split('.') };
    const value = valueAt(document, field.path);
    return value !== undefined && model.schema.path(name) ? isIn(field, [value]) : ALWAYS;
  });
  return join('and', tests);
}

/** Reads records by id. On a sharded collection, those that the first look misses may get another. */
export function lookByIds<T>(
  store: Store,
  identities: readonly Identity[],
  where: Predicate,
  options: ReadOptions,
  look: Look<T>,
): Promise<Map<string, T>> {
  function lookIn(sharding: Sharding): Promise<Map<string, T>> {
    const { isSharded, shardKey } = sharding;
    if (isSharded && namesKey(store, shardKey, where))
      return lookAtOneShard(identities, where, aimed(store, shardKey, where), options, look);
    // A transaction cannot read in another way than it has begun with.
    const mayMissMoving = idsRoam(sharding) && !options.session;
    return mayMissMoving ? lookAtAllShards(identities, where, options, look) : look(identities, where, options);
  }
  const learnt = store.remote.shards.learn();
  return learnt instanceof Promise ? learnt.then(lookIn) : lookIn(learnt);
}

async function lookAtOneShard<T>(
  identities: readonly Identity[],
  where: Predicate,
  narrowed: Predicate,
  options: ReadOptions,
  look: Look<T>,
): Promise<Map<string, T>> {
  const found = await look(identities.map(inOwnForm), narrowed, options);
  const inDoubt = identities.filter((each) => !found.has(each.id) && (narrowed !== where || keysOf(each).length > 1));
  return inDoubt.length === 0 ? found : new Map([...(await look(inDoubt, where, options)), ...found]);
}

/**
 * The shards answer one by one. A record whose key is being changed may reach its new shard after that has answered,
 * and leave the old one before that does. So a miss counts only if a snapshot of all shards lacks the record too.
 * What a snapshot has is never given, since it is only as new as what its router has last heard from the shards.
 */
async function lookAtAllShards<T>(
  identities: readonly Identity[],
  where: Predicate,
  options: ReadOptions,
  look: Look<T>,
): Promise<Map<string, T>> {
  const found = new Map<string, T>();
  for (let wanted = identities; wanted.length > 0;) {
    options.ticket?.proceed();
    for (const [id, each] of await look(wanted, where, options)) found.set(id, each);
    const missed = wanted.filter(({ id }) => !found.has(id));
    const existing = missed.length > 0 ? await look(missed, where, { ...options, snapshot: 'latest' }) : undefined;
    wanted = missed.filter(({ id }) => existing?.has(id));
  }
  return found;
}

/** Without the other forms in which its id may be stored. */
export function inOwnForm({ id, key }: Identity): Identity {
  return { id, key };
}

function isTestOf(names: readonly string[], part: Predicate): part is InTest {
  return part.kind === 'in' && names.includes(nameOf(part.field));
}
