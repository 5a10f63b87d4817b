/** What went wrong, in a form that a program can act on. */
export type ErrorCode =
  | 'invalid'
  | 'not-found'
  | 'conflict'
  | 'permission-denied'
  | 'missing-index'
  | 'unavailable'
  | 'timeout'
  | 'overflow'
  | 'unsupported'
  | 'closed'
  | 'internal';

/** One thing that is wrong with an input or a stored record. */
export interface Issue {
  /** The dotted path of the field or query key, or `''` for the input as a whole. */
  readonly path: string;
  /** What is wrong there. */
  readonly message: string;
}

/** The optional parts of a {@link RepositoryError}. */
export interface RepositoryErrorOptions {
  readonly cause?: unknown;
  readonly issues?: readonly Issue[];
  readonly outcomeUnknown?: boolean;
  readonly written?: number;
  readonly storedId?: string;
}

/** Every failure that liverepo reports. An error thrown by your own function or hook comes back unchanged instead. */
export class RepositoryError extends Error {
  override readonly name: string = 'RepositoryError';
  /** The kind of failure. */
  readonly code: ErrorCode;
  /** What is wrong, field by field, for `invalid` and `conflict`. Otherwise empty. */
  readonly issues: readonly Issue[];
  /** True when a write was sent and may still land. Read before you try it again. */
  readonly outcomeUnknown: boolean;
  /** How many records are known to have been written before the failure. Set by every bulk write. */
  readonly written: number | undefined;
  /** Set when what is `invalid` is not your input but a record in the database: the id of that record. */
  readonly storedId: string | undefined;

  constructor(code: ErrorCode, message: string, options: RepositoryErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    this.issues = options.issues ?? [];
    this.outcomeUnknown = options.outcomeUnknown ?? false;
    this.written = options.written;
    this.storedId = options.storedId;
  }
}
