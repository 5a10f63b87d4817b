export type Path = readonly string[];

/** The rules' read-only view of stored data. A missing child is an empty node. */
export interface DataNode {
  child(key: string): DataNode;
  keys(): Iterable<string>;
  exists(): boolean;
  /** The value, or `undefined` for an empty node and for one with children. */
  leaf(): string | number | boolean | undefined;
  priority(): string | number | null;
}

/** What the `query` variable describes. */
export interface RuleQuery {
  /** `.key`, `.value`, `.priority` or a child path. A query with no order counts as ordered by key. */
  readonly orderBy: string | undefined;
  readonly startAt?: string | number | boolean | null;
  readonly endAt?: string | number | boolean | null;
  readonly equalTo?: string | number | boolean | null;
  readonly limitToFirst?: number;
  readonly limitToLast?: number;
}

export interface ReadRequest {
  readonly path: Path;
  readonly auth: unknown;
  readonly now: number;
  readonly root: DataNode;
  readonly query?: RuleQuery;
  readonly tally?: Tally;
}

export interface WriteRequest {
  /** Every path that one update sets. A path that ends in `.priority` sets only the priority of its parent. */
  readonly paths: readonly Path[];
  readonly auth: unknown;
  readonly now: number;
  readonly root: DataNode;
  /** The data as it would be after the whole update. */
  readonly newRoot: DataNode;
  readonly tally?: Tally;
}

/** A whole rule, or a part of one that `&&`, `||` or `?:` joins to others. */
export interface Condition {
  /** Its rule, such as `/users/$uid/.read`. */
  readonly rule: string;
  readonly text: string;
  /** Where it is in the source of the rules. Lines count from 1, and offsets from 0. */
  readonly line: number;
  readonly start: number;
  readonly end: number;
}

/** How often each of a ruleset's conditions gave what, in the order of its `conditions`. */
export type Tally = readonly Record<'true' | 'false' | 'error', number>[];

export type WriteVerdict = { readonly allowed: true } | Denied;

/** `reads` is the data that the rules looked at. A write can end the grant only at, above or below one of these paths. */
export type ReadVerdict = { readonly allowed: true; readonly reads: readonly Path[] } | Denied;

interface Denied {
  readonly allowed: false;
  /** Traces the rules that were tried. */
  readonly reason: string;
}

/** Security rules that passed every load-time check. */
export interface Ruleset {
  /** The rules as they were given, or their JSON if they were given as an object. */
  readonly source: string;
  readonly conditions: readonly Condition[];
  canRead(request: ReadRequest): ReadVerdict;
  /** Applies `.write` and `.validate`, at a cost in proportion to what is written. */
  canWrite(request: WriteRequest): WriteVerdict;
  /** Whether a query at `path` may be ordered by `index`, which is a child path or `.value`. */
  hasIndex(path: Path, index: string): boolean;
  /** Where the indexes for `path` belong, with the wildcards that the rules have on the way, and those that are there. */
  indexesAt(path: Path): { readonly location: Path; readonly indexes: readonly string[] };
}
