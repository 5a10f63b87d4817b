import { Collection } from '../collection.js';
import { describe, Fault, invalid, within } from '../../base/fault.js';
import { fieldNames, ID, keyProblem, parseField, type Criteria, type Field } from '../../query/criteria.js';
import { checkQueryKeys, parseCriteria, parseFields, QUERY_KEYS } from '../../query/parse-query.js';
import { isPlainObject } from '../../base/values.js';
import { omitting, selecting, type Projection } from '../../query/project.js';
import { Relation, type RelationDefinition } from '../../query/types.js';

/** A checked query, with the queries of its relations below it. */
export interface QueryTree {
  readonly collection: Collection;
  readonly criteria: Criteria;
  readonly select?: readonly Field[] | undefined;
  readonly omit?: readonly Field[] | undefined;
  /** What `select` or `omit` leave of a record. */
  readonly project: Projection | undefined;
  readonly joins: readonly Join[];
  /** The caller has named the record, so one that cannot be read is a failure and is never left out. */
  readonly isById?: boolean;
}

export interface Join {
  readonly name: string;
  readonly kind: RelationDefinition['kind'];
  /** The parent's field, or for `many` and `countOf` the child's. */
  readonly field: Field;
  readonly tree: QueryTree;
  readonly isSorted: boolean;
  /** The stored values that have been taken for ids, and may be none. */
  readonly guesses: Set<string>;
}

const KEYS = {
  one: ['where', 'select', 'omit', 'reveal', 'include'],
  listed: QUERY_KEYS,
  many: QUERY_KEYS,
  countOf: ['where'],
};
const MAX_INCLUDE_DEPTH = 64;

export function parseTree(source: Collection, query: unknown, keys = QUERY_KEYS, depth = 0): QueryTree {
  const collection = source.settled;
  const parts = checkQueryKeys(query, keys);
  const [select, omit] = [parseFields('select', parts.select), parseFields('omit', parts.omit)];
  if (select && omit) throw invalid('omit', 'cannot be used together with "select". Keep one of them');
  const reveals = parseFields('reveal', parts.reveal);
  const joins = parseJoins(parts.include, depth);
  const used = [...(select ?? []), ...joins.map((join) => (isByForeignField(join) ? ID : join.field))];
  const asked: Criteria = {
    ...parseCriteria(parts),
    ...(omit && { omits: omit }),
    ...(reveals?.length && { reveals }),
  };
  const { hidden, driver } = collection;
  if (asked.reveals && !hidden && !driver.model.hidesFields)
    throw new Fault(
      'unsupported',
      '"reveal" is for fields that "hidden" or a Mongoose schema hides. There are none: leave it out',
    );
  hidden?.checkVisible([...used, ...(reveals ?? [])], asked);
  hidden?.checkComparable(asked.sort.map(({ field }) => field));
  const prepared = collection.prepare(asked, used);
  const mayLeaveOut = collection.options.onUnreadable !== undefined;
  const criteria: Criteria = mayLeaveOut
    ? { ...prepared, leaveOut: (denial) => collection.leaveOut(denial) }
    : prepared;
  const project = select ? selecting(select) : omit && omitting(omit);
  if (!project) return { collection, criteria, project, joins };
  // A schema checks whole records.
  const view = collection.schema ? { omits: undefined } : select ? { needs: used } : { omits: unneeded(asked, used) };
  return { collection, criteria: { ...criteria, ...view }, select, omit, project, joins };
}

/** The omitted fields that the database need not send, since no filter, sort or relation looks at them. */
function unneeded({ omits = [], where, sort }: Criteria, used: readonly Field[]): Field[] {
  const names = [...fieldNames([where]), ...[...used, ...sort.map(({ field }) => field)].map(({ name }) => name)];
  const needed = new Set(names.map((name) => name.split('.', 1)[0]));
  return omits.filter(({ path }) => !needed.has(path[0]));
}

/** A live result is kept and shared, so a hidden field must never get into one. */
export function checkNoReveal({ criteria, joins }: QueryTree): void {
  if (criteria.reveals) throw invalid('reveal', 'works only in one-shot reads. Use get() or find() for a hidden field');
  for (const { tree } of joins) checkNoReveal(tree);
}

/** Whether the children point to the parent, and not the parent to them. */
export function isByForeignField({ kind }: Join): boolean {
  return kind === 'many' || kind === 'countOf';
}

export function limitToOne(tree: QueryTree): QueryTree {
  return { ...tree, criteria: { ...tree.criteria, limit: Math.min(tree.criteria.limit, 1) } };
}

function parseJoins(include: unknown, depth: number): Join[] {
  if (include === undefined) return [];
  if (!isPlainObject(include)) throw invalid('include', `must be an object of relations, not ${describe(include)}`);
  if (depth >= MAX_INCLUDE_DEPTH)
    throw invalid('include', `is circular, or more than ${MAX_INCLUDE_DEPTH} levels deep`);
  return Object.entries(include).map(([name, relation]) => {
    const problem = name === 'id' ? 'would hide the id. Choose another name' : keyProblem(name);
    if (problem) throw invalid(`include.${name}`, problem);
    if (!(relation instanceof Relation)) {
      throw invalid(
        `include.${name}`,
        `must be made by one(), listed(), many() or countOf(), and is ${describe(relation)}`,
      );
    }
    try {
      return parseJoin(name, relation.definition, depth);
    } catch (error) {
      throw depth === 0 ? within(`include "${name}"`, error) : error;
    }
  });
}

function parseJoin(name: string, { kind, repository, field, query }: RelationDefinition, depth: number): Join {
  const collection = Collection.ofRepository(repository, kind);
  collection.checkOpen();
  const tree = parseTree(collection, query, KEYS[kind], depth + 1);
  const isSorted = isPlainObject(query) && query.orderBy !== undefined;
  return { name, kind, field: parseField(field, kind), tree, isSorted, guesses: new Set() };
}
