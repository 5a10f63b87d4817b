import type { Call } from '../../async/call.js';
import type { Collection } from '../collection.js';
import { describe, invalid } from '../../base/fault.js';
import { idText, isList, type Row } from '../../base/values.js';
import { ID, isIn, matching, narrow, NEVER } from '../../query/criteria.js';
import { Order, type Entry, type Identity } from '../../query/dialect.js';
import type { Explanation } from '../../query/types.js';
import { findEntries, isEmpty, load, loadByEntry, loadOne, viewOf } from '../relations/load.js';
import { limitToOne, parseTree, type QueryTree } from '../relations/query-tree.js';

interface Shaped {
  readonly where?: unknown;
  readonly select?: unknown;
  readonly omit?: unknown;
  readonly reveal?: unknown;
  readonly include?: unknown;
}

/** The shape among the options of a call that reads by id. */
export function parseShape(collection: Collection, { where, select, omit, reveal, include }: Shaped = {}): QueryTree {
  return parseTree(collection, { where, select, omit, reveal, include });
}

/** A caller who asks for one record is told if it cannot be read. */
function neverLeftOut(tree: QueryTree): QueryTree {
  return tree.criteria.leaveOut ? { ...tree, criteria: { ...tree.criteria, leaveOut: undefined } } : tree;
}

/** The query for one record, by its id. */
export function parseOne(collection: Collection, id: unknown, options: Shaped | undefined): QueryTree {
  const identity = collection.identify(id);
  const tree = neverLeftOut(parseShape(collection, options));
  const { where } = collection.driver.model.prepare(matching(isIn(ID, identity ? [idText(id)] : [])), []);
  return { ...tree, isById: true, criteria: narrow(tree.criteria, where) };
}

export async function get(source: Collection, id: unknown, shape: Shaped = {}, call: Call): Promise<Row | null> {
  const collection = source.settled;
  const identity = collection.identify(id);
  const isShaped = [shape.where, shape.select, shape.omit, shape.reveal, shape.include].some(
    (part) => part !== undefined,
  );
  const tree = isShaped ? neverLeftOut(parseShape(collection, shape)) : undefined;
  const reading = identity && (tree ? byIds(tree, [identity], call) : collection.entries([identity], call));
  const entry = identity && (await reading)?.get(identity.id);
  if (!entry) return null;
  return tree ? loadOne(tree, entry, call) : collection.read(entry);
}

function byIds(
  { collection, criteria }: QueryTree,
  identities: readonly Identity[],
  call: Call,
): Promise<ReadonlyMap<string, Entry>> | undefined {
  const { where } = criteria;
  if (identities.length === 0 || where === NEVER) return undefined;
  return collection.driver.reads.get(identities, call, viewOf(criteria), where);
}

export async function getMany(tree: QueryTree, ids: unknown, call: Call): Promise<(Row | null)[]> {
  if (!isList(ids)) throw invalid('ids', `must be an array of strings, not ${describe(ids)}`);
  const identities = Array.from(ids, (id) => tree.collection.identify(id));
  const possible = identities.filter((identity) => identity !== undefined);
  const found = await byIds(tree, possible, call);
  // An id that is asked for twice gets two records of its own.
  const entries = identities
    .map((identity) => identity && found?.get(identity.id))
    .map((entry) => entry && { ...entry });
  const records = await loadByEntry(
    tree,
    entries.filter((entry) => entry !== undefined),
    call,
  );
  return entries.map((entry) => (entry && records.get(entry)) ?? null);
}

export async function find(tree: QueryTree, call: Call): Promise<Row[]> {
  const { criteria, collection } = tree;
  let entries = await findEntries(tree, criteria, call);
  let records = await load(tree, entries, call);
  // Records that were left out as unreadable must not use up the limit.
  for (let asked = criteria.limit; entries.length === asked && records.length < criteria.limit;) {
    const after = new Order(criteria.sort, collection.driver.model.dialect).positionOf(entries.at(-1) as Entry);
    asked = criteria.limit - records.length;
    entries = await findEntries(tree, { ...criteria, after, offset: 0, limit: asked }, call);
    records = records.concat(await load(tree, entries, call));
  }
  return records;
}

export async function findOne(tree: QueryTree, call: Call): Promise<Row | null> {
  return (await find(limitToOne(tree), call))[0] ?? null;
}

export async function count({ collection, criteria }: QueryTree, call: Call): Promise<number> {
  return isEmpty(criteria) ? 0 : collection.driver.reads.count(criteria, call);
}

export async function explain({ collection, criteria, joins }: QueryTree, call: Call): Promise<Explanation> {
  if (isEmpty(criteria)) return { server: [], local: ['give no records, since none can match'], index: null };
  const explanation = await collection.driver.reads.explain(criteria, call);
  const includes = joins.map(({ name, tree }) => `include "${name}" from ${tree.collection.driver.name}`);
  return { ...explanation, local: [...explanation.local, ...includes] };
}
