import { conjuncts, testsOf, type Predicate, type Sort } from '../../query/criteria.js';
import type { Dialect, Entry } from '../../query/dialect.js';
import { compileMatcher, type Matcher } from '../../query/match.js';
import { topOf, type Change } from './change.js';

interface Condition {
  readonly fields: readonly string[];
  readonly passes: Matcher;
}

/** A follower's filter, which can also judge a record of which a change tells only some fields. */
export class Sieve {
  /** The top-level fields by whose change a record can get in. `_id` stands for a record that may be new. */
  readonly fields: readonly string[];
  #compiled: readonly Condition[] | undefined;

  /** `order` counts only under a limit. With `isHooked`, find hooks may demand more than `where`, of any field. */
  constructor(
    readonly where: Predicate,
    order: readonly Sort[],
    readonly dialect: Dialect,
    readonly isHooked: boolean,
  ) {
    this.fields = [...new Set(['_id', ...fieldsOf(where), ...order.map(({ field }) => topOf(field))])];
  }

  passes(entry: Entry): boolean {
    return this.#conditions.every(({ passes }) => passes(entry));
  }

  isTouchedBy(change: Change): boolean {
    return this.isHooked || this.fields.some((field) => change.touches(field));
  }

  /** Whether the change shows that the record does not match, whatever its other fields are. */
  rulesOut(change: Change): boolean {
    if (change.kind === 'deleted') return true;
    return this.#conditions.some((each) => isDecidedBy(change, each) && !each.passes(change));
  }

  /** Whether a record that matched before an edit is sure to match still. */
  keeps(change: Change): boolean {
    return this.#conditions.every(
      (each) =>
        !each.fields.some((field) => change.touches(field)) || (isDecidedBy(change, each) && each.passes(change)),
    );
  }

  /** Most of a crowd of queries never see a change. */
  get #conditions(): readonly Condition[] {
    return (this.#compiled ??= conjuncts(this.where).map((part) => ({
      fields: fieldsOf(part),
      passes: compileMatcher(part, this.dialect),
    })));
  }
}

function isDecidedBy(change: Change, { fields }: Condition): boolean {
  return fields.every((field) => change.knows(field));
}

function fieldsOf(where: Predicate): string[] {
  return testsOf(where).map(({ field }) => topOf(field));
}
