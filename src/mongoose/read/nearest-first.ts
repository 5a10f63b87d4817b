// The matches of `$near` come by distance, which no record holds. So there is no value after which a read could go on.

import { invalid } from '../../base/fault.js';
import { ID, isIn, narrow, negate, RANK, type Criteria, type Position } from '../../query/criteria.js';
import { Order, type Dialect, type Entry } from '../../query/dialect.js';

export function isByRank({ sort }: Pick<Criteria, 'sort'>): boolean {
  return sort[0]?.field === RANK;
}

/** The matches that follow those which have been read. By distance these are all others, wherever they have moved. */
export function following(criteria: Criteria, read: readonly Entry[], dialect: Dialect): Criteria {
  const rest = { ...criteria, offset: 0 };
  if (!isByRank(criteria)) return { ...rest, after: new Order(rest.sort, dialect).positionOf(read.at(-1) as Entry) };
  const keys = read.map(({ key }) => key);
  return narrow(rest, negate(isIn(ID, keys)));
}

type Find = (range: Criteria) => Promise<Entry[]>;

/** Gives each entry its `RANK`, and reads the ranks that the criteria ask for by an offset. */
export async function findByRank(criteria: Criteria, find: Find): Promise<Entry[]> {
  const { sort, offset, limit, after } = criteria;
  const rank = after && rankIn(after);
  if (sort[0]?.direction === 1) return readRanks(criteria, (rank ?? -1) + 1 + offset, limit, find);

  const readBefore = async (end: number): Promise<Entry[]> =>
    (await readRanks(criteria, Math.max(end - limit, 0), Math.min(end, limit), find)).reverse();
  const entries = rank === undefined ? [] : await readBefore(rank);
  if (entries.length === Math.min(rank ?? Infinity, limit)) return entries;
  // The matches end before that rank, and the server cannot count them.
  return readBefore((await readRanks({ ...criteria, needs: [] }, 0, rank ?? Infinity, find)).length);
}

function rankIn([rank]: Position): number {
  if (typeof rank === 'number' && Number.isSafeInteger(rank) && rank >= 0) return rank;
  throw invalid('', 'the cursor is damaged. Pass one that page() gave');
}

async function readRanks(criteria: Criteria, offset: number, limit: number, find: Find): Promise<Entry[]> {
  const entries = limit > 0 ? await find({ ...criteria, after: undefined, offset, limit }) : [];
  // It is not enumerable, so no record shows it.
  entries.forEach(({ data }, index) => Object.defineProperty(data, RANK.name, { value: offset + index }));
  return entries;
}
