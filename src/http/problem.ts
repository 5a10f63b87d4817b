import { RepositoryError, type ErrorCode, type Issue } from '../index.js';

/**
 * The problem details of RFC 9457, safe to show to a client. Their media type is `application/problem+json`.
 *
 * @example
 * const problem: Problem = { type: 'about:blank', title: 'Not Found', status: 404, code: 'not-found', issues: [] };
 */
export interface Problem {
  /** RFC 9457's way to say that the status and its title tell the kind of problem. */
  readonly type: 'about:blank';
  /** The name of the status. */
  readonly title: string;
  /** The HTTP status. */
  readonly status: number;
  /** The error's code, or `internal` for an error that is not a `RepositoryError`. */
  readonly code: ErrorCode;
  /** What the client must correct, field by field. Empty when the failure is the server's. */
  readonly issues: readonly Issue[];
  /** Present when a write may still land, so the client should read before it tries again. */
  readonly outcomeUnknown?: true;
}

const SERVER_ERROR = { title: 'Internal Server Error', status: 500 };
const UNAVAILABLE = { title: 'Service Unavailable', status: 503 };
const STATUSES: Readonly<Record<ErrorCode, Pick<Problem, 'title' | 'status'>>> = {
  invalid: { title: 'Bad Request', status: 400 },
  'permission-denied': { title: 'Forbidden', status: 403 },
  'not-found': { title: 'Not Found', status: 404 },
  conflict: { title: 'Conflict', status: 409 },
  'missing-index': SERVER_ERROR,
  internal: SERVER_ERROR,
  unsupported: { title: 'Not Implemented', status: 501 },
  unavailable: UNAVAILABLE,
  overflow: UNAVAILABLE,
  closed: UNAVAILABLE,
  timeout: { title: 'Gateway Timeout', status: 504 },
};

/**
 * Turns any error into what a client may see of it. The message and the cause, which can hold an address or a stored
 * id, are left out: log the error itself.
 *
 * @example
 * function respond(error: unknown): Response {
 *   const problem = toProblem(error);
 *   return Response.json(problem, { status: problem.status, headers: { 'Content-Type': 'application/problem+json' } });
 * }
 */
export function toProblem(error: unknown): Problem {
  if (!(error instanceof RepositoryError)) return problemOf('internal');
  // A stored record that cannot be read is `invalid` too, but the client can do nothing about it.
  const isServers = error.code === 'invalid' && error.storedId !== undefined;
  const problem = problemOf(isServers || !Object.hasOwn(STATUSES, error.code) ? 'internal' : error.code);
  const showsIssues = problem.status < 500 && error.storedId === undefined;
  return {
    ...problem,
    ...(showsIssues && { issues: error.issues.map(({ path, message }) => ({ path, message })) }),
    ...(error.outcomeUnknown && { outcomeUnknown: true }),
  };
}

function problemOf(code: ErrorCode): Problem {
  return { type: 'about:blank', ...STATUSES[code], code, issues: [] };
}
