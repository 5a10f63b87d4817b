import { bisect, mapFlat, sameValue, type Fields } from '../../base/values.js';
import { conjuncts, isIn, join, type Criteria, type Test } from '../../query/criteria.js';
import { Order, storedValue, type Dialect, type Entry } from '../../query/dialect.js';

type Equality = Extract<Test, { kind: 'in' }>;

const MOST_MEMBERS = 2000;
const MOST_VALUES = 10_000;
/** Past this, members that have limits are better read one by one. */
const MOST_DOCUMENTS = 50_000;

/** Reads that are the same but for the values of one equality, so that one read with all those values serves them. */
export class Kin<Member> {
  readonly members: Member[];
  readonly #queries: Criteria[];
  /** Which of the filter's conditions that equality is. */
  #varying: number | undefined;
  #valueCount = 0;

  constructor(
    first: Member,
    readonly criteria: Criteria,
    private readonly projection: Fields | undefined,
  ) {
    this.members = [first];
    this.#queries = [criteria];
  }

  /** Takes a read in, if it is one of these and there is room. */
  takes(member: Member, criteria: Criteria, projection: Fields | undefined): boolean {
    const own = this.criteria;
    if (this.members.length >= MOST_MEMBERS || this.#valueCount >= MOST_VALUES) return false;
    const [mine, parts] = [conjuncts(own.where), conjuncts(criteria.where)];
    if (criteria.after || own.after || criteria.limit !== own.limit || mine.length !== parts.length) return false;
    const differing = [...parts.keys()].filter((index) => !sameValue(parts[index], mine[index]));
    const varying = this.#varying ?? differing[0] ?? parts.findIndex(({ kind }) => kind === 'in');
    const [part, first] = [parts[varying], mine[varying]];
    if (part?.kind !== 'in' || first?.kind !== 'in' || differing.some((index) => index !== varying)) return false;
    if (!sameValue([part.field, criteria.sort, projection], [first.field, own.sort, this.projection])) return false;
    this.#varying = varying;
    this.#valueCount += part.values.length;
    this.members.push(member);
    this.#queries.push(criteria);
    return true;
  }

  /** The one read, for two members or more. It is of no use if it reaches its limit. */
  merged(): Criteria {
    const { criteria } = this;
    const equalities = this.#equalities();
    const { field } = equalities[0] as Equality;
    const values = mapFlat(equalities, (equality) => equality.values);
    const where = join('and', conjuncts(criteria.where).with(this.#varying as number, isIn(field, values)));
    const wanted = criteria.limit * equalities.length;
    const limit = wanted < Infinity ? Math.min(wanted, MOST_DOCUMENTS) + 1 : Infinity;
    return { ...criteria, where, limit, isUnordered: true };
  }

  /** Each member's part of that read. A part is in order if it has been cut to the limit. `undefined` if it cannot be told. */
  shareOut(entries: readonly Entry[], dialect: Dialect): Entry[][] | undefined {
    const { sort, limit } = this.criteria;
    const { compare } = dialect;
    const equalities = this.#equalities();
    const valueOf = (entry: Entry): unknown => storedValue(entry, (equalities[0] as Equality).field);
    const sorted = entries.toSorted((a, b) => compare(valueOf(a), valueOf(b)));
    const having = (value: unknown): Entry[] => {
      const start = bisect(sorted, (entry) => compare(valueOf(entry), value) < 0);
      return sorted.slice(
        start,
        bisect(sorted, (entry) => compare(valueOf(entry), value) <= 0),
      );
    };
    const shares = equalities.map(({ values }) => [...new Set(mapFlat(values, having))]);
    // The server also looks into an array that another program has stored where the schema has one value.
    if (new Set(shares.flat()).size < entries.length) return undefined;
    const order = new Order(sort, dialect);
    return shares.map((share) => (share.length < limit ? share : order.sorted(share, (each) => each).slice(0, limit)));
  }

  #equalities(): Equality[] {
    return this.#queries.map(({ where }) => conjuncts(where)[this.#varying as number] as Equality);
  }
}
