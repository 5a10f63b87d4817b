import { types } from 'node:util';
import { RepositoryError, type ErrorCode, type Issue, type RepositoryErrorOptions } from './errors.js';
import { isPlainObject } from './values.js';

/** A failure on its way out, before it knows which repository and operation it belongs to. */
export class Fault extends Error {
  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly details: RepositoryErrorOptions = {},
  ) {
    super(message);
  }
}

export function invalid(path: string, message: string, cause?: unknown): Fault {
  const subject = path === '' ? '' : `"${shorten(path)}" `;
  return new Fault('invalid', `${subject}${message}`, { issues: [{ path, message }], cause });
}

/** A validator's own words stay in the issues, since they may quote a value. */
export function rejected(by: string, issues: readonly Issue[], cause?: unknown): Fault {
  const paths = [...new Set(issues.map(({ path }) => (path === '' ? 'the record' : `"${shorten(path)}"`)))];
  const listed = paths.slice(0, 5).join(', ') + (paths.length > 5 ? ' and more' : '');
  return new Fault('invalid', `${by} refuses ${listed}. Correct what "issues" lists`, { issues, cause });
}

export function notFound(id: string, isConditional = false): Fault {
  const rest = isConditional
    ? ' that matches "where". Check the id and the condition'
    : '. Check the id, or create the record first';
  return new Fault('not-found', `there is no record "${shorten(id)}"${rest}`);
}

/** `isOutOfReach`: a scope or a hook keeps the caller from the record that has it. */
export function idInUse(id: string, isOutOfReach = false): Fault {
  const wayOut = isOutOfReach ? 'Choose another' : 'Choose another, or use set() to replace that record';
  const issues = [{ path: 'id', message: 'is in use' }];
  return new Fault('conflict', `the "id" "${shorten(id)}" is in use. ${wayOut}`, { issues });
}

export function overflow(maxPending: number, what: string): Fault {
  return new Fault(
    'overflow',
    `more than ${maxPending} ${what} are waiting for the consumer. Consume them faster, or raise "maxPending"`,
  );
}

/** Puts a fault in its setting, such as the record that it is about. Other errors are the caller's and pass through. */
export function within(setting: string, error: unknown): unknown {
  return error instanceof Fault ? new Fault(error.code, `${setting}: ${error.message}`, error.details) : error;
}

export function inInput(index: number, error: unknown): unknown {
  return within(`the record at index ${index}`, error);
}

/** For a write of many records. `repository` is given where they may belong to several. */
export function inRecord(id: string, error: unknown, repository?: string): unknown {
  return within(`record "${shorten(id)}"${repository === undefined ? '' : ` of ${repository}`}`, error);
}

/** Blames a record in the database, and not the caller's input. */
export function inStoredRecord(id: string, error: unknown): unknown {
  if (!(error instanceof Fault)) return error;
  return within(
    `stored record "${shorten(id)}"`,
    new Fault(error.code, error.message, { ...error.details, storedId: id }),
  );
}

/** Whether the database has refused for want of a grant, and done nothing. */
export function isDenial(error: unknown): error is Fault {
  return error instanceof Fault && error.code === 'permission-denied' && !error.details.outcomeUnknown;
}

/** Adds to a denial why the call needs that grant, and which call does without it. Other errors pass through. */
export function explainDenial(error: unknown, reason: string): unknown {
  return isDenial(error) ? new Fault(error.code, `${error.message}. ${reason}`, error.details) : error;
}

/** Turns a fault into the public error. `label` names the repository and the operation. */
export function publish(label: string, error: unknown, written?: number): unknown {
  if (!(error instanceof Fault)) return error;
  const progress = written === undefined ? '' : ` ${written} ${written === 1 ? 'record was' : 'records were'} written.`;
  const doubt = error.details.outcomeUnknown ? ' The write may still land: read before you try it again.' : '';
  return new RepositoryError(error.code, `${label}: ${error.message}.${progress}${doubt}`, {
    ...error.details,
    written,
  });
}

/**
 * Why the work behind an iterator stops when that is released. It is made once: a new error would keep alive every
 * object on the stack of the code that released it, for as long as any request of that work goes unanswered.
 */
export const RELEASED = new Fault('closed', 'the iterator has ended');

/** Names a value's type, since messages never hold the value itself. */
export function describe(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (Array.isArray(value)) return 'an array';
  if (types.isPromise(value)) return 'a promise';
  if (types.isDate(value)) return Number.isNaN(value.getTime()) ? 'an invalid Date' : 'a Date';
  if (typeof value === 'number' && !Number.isFinite(value)) return String(value);
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

/** A validator's message may quote the value that it refused, which could be a secret. This takes the value out. */
export function withoutValue(message: string, value: unknown): string {
  const text = textOf(value);
  const quotable = text.slice(0, 30);
  if (quotable === '' || !message.includes(quotable)) return message;
  if (text.length > 3) return message.replaceAll(text, '…').replaceAll(quotable, '…');
  return ['""', '``', '()'].reduce((rest, [open, close]) => rest.replaceAll(`${open}${text}${close}`, '…'), message);
}

/** Empty for a value whose text gives nothing away, and for one that has none, such as `[{ toString: 1 }]`. */
function textOf(value: unknown): string {
  if (value === null || value === undefined || typeof value === 'boolean' || isPlainObject(value)) return '';
  try {
    return `${value as string}`;
  } catch {
    return '';
  }
}

export function shorten(text: string): string {
  return text.length > 120 ? `${text.slice(0, 120)}…` : text;
}
