import type { Issue } from '../../base/errors.js';
import { Fault, invalid, rejected, withoutValue } from '../../base/fault.js';
import type { Fields } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { ERROR_NAMES, ERROR_TEXTS, isValidationError } from './client-internals.js';
import { hasCode, PASSING_LABELS } from './error-codes.js';
import { refusalOfFilter } from './filter-faults.js';

/** The parts of the errors of Mongoose and its driver that tell them apart. */
interface SdkError extends Error {
  readonly code?: number | string;
  readonly codeName?: string;
  readonly path?: string;
  readonly kind?: string;
  readonly value?: unknown;
  readonly errors?: Record<string, SdkError>;
  readonly keyPattern?: Fields;
  readonly originalError?: Error;
  hasErrorLabel?(label: string): boolean;
}

function isDriverError(error: unknown): error is SdkError {
  return error instanceof Error && 'hasErrorLabel' in error;
}

export function hasLabel(error: unknown, label: string): boolean {
  return isDriverError(error) && error.hasErrorLabel?.(label) === true;
}

/** The driver's own error, out of the wrappers that Mongoose and we put around it. */
export function driverErrorOf(error: unknown): SdkError | undefined {
  if (isDriverError(error)) return error;
  if (error instanceof Fault) return driverErrorOf(error.details.cause);
  return error instanceof Error && error.name === 'MongooseError' ? driverErrorOf(error.cause) : undefined;
}

/** Whether the input was found invalid in this process, so that the server has seen nothing of it. */
export function isRefusedLocally(error: unknown): boolean {
  return error instanceof Fault && error.code === 'invalid' && !driverErrorOf(error);
}

/** Whether the same request may succeed later. */
export function isPassing(error: unknown): boolean {
  if (!(error instanceof Fault) || ERROR_NAMES.closed.test(driverErrorOf(error)?.name ?? '')) return false;
  return error.code === 'unavailable' || error.code === 'timeout';
}

/**
 * For the failure of a request whose error reaches no caller. An outage passes, and needs no warning. The server's own
 * words are left out, since they may quote a record.
 */
export function warnIfRefused(error: unknown, subject: string, request: string, consequence: string): undefined {
  const { code, codeName } = driverErrorOf(error) ?? {};
  if (typeof code !== 'number' || isPassing(toFault(error, subject, false))) return;
  const reason = codeName ? `${codeName}, code ${code}` : `code ${code}`;
  warnOnce('LIVEREPO_SERVER_REFUSED', `${subject} (${request})`, `the server refused (${reason}), so ${consequence}`);
}

export function needsReplicaSet(what: string, cause?: unknown): Fault {
  const message = `${what} need a replica set, and this mongod is standalone. Start it with --replSet: one member will do`;
  return new Fault('unsupported', message, { cause });
}

/** Gives an error of the SDKs its code. Any other comes from the user's hooks, and stays as it is. */
export function toFault(error: unknown, address: string, isWrite: boolean): unknown {
  if (error instanceof Fault || !(error instanceof Error)) return error;
  const driverError = driverErrorOf(error);
  if (hasCode(error, 'bareSocket')) return unreachable(address, { cause: error, outcomeUnknown: isWrite });
  if (!driverError) return fromMongoose(error, address) ?? error;
  // A bulk write wraps the failure of its connection.
  const { errorResponse } = driverError as { errorResponse?: unknown };
  return fromDriver(isDriverError(errorResponse) ? errorResponse : driverError, address, isWrite, error);
}

function fromMongoose(error: SdkError, address: string): Fault | undefined {
  const { name, message, errors, path = '' } = error;
  if (errors && isValidationError(error)) return rejected('the model', issuesOf(errors), error);
  if (ERROR_NAMES.uncastable.test(name)) return rejected('the model', issuesOf({ [path]: error }), error);
  if (ERROR_TEXTS.missingId.test(message)) return invalid('id', 'is required, since the model makes none', error);
  if (ERROR_NAMES.noConnection.test(name) || (name === 'MongooseError' && ERROR_TEXTS.notConnected.test(message))) {
    return unreachable(address, { cause: error });
  }
  return isTooLarge(error) ? tooLarge(error) : undefined;
}

/** Whether the driver or the server has refused a command for its size. */
function isTooLarge(error: Error): boolean {
  const { name, message } = error;
  if (isDriverError(error)) return hasCode(error, 'tooLarge') || ERROR_TEXTS.tooLarge.test(message);
  return name === 'RangeError' && ERROR_TEXTS.bufferOverrun.test(message);
}

export function tooLarge(cause: unknown): Fault {
  return invalid('', 'the data is larger than the 16 MB that MongoDB allows. Split it', cause);
}

function issuesOf(errors: Record<string, SdkError>): Issue[] {
  return Object.entries(errors).map(([path, { name, kind, message, value }]) => ({
    path: path === '_id' ? 'id' : path,
    message: name === 'CastError' ? `cannot be cast to ${kind}` : withoutValue(message, value),
  }));
}

/** What the server refuses however often it is asked. Its own words stay in the cause, since they may quote a record. */
function refusal(error: SdkError, address: string, cause: unknown): Fault | undefined {
  if (hasCode(error, 'duplicateKey')) return duplicate(error, cause);
  if (hasCode(error, 'denied') || (hasCode(error, 'atlas') && ERROR_TEXTS.deniedByAtlas.test(error.message))) {
    const message = `${address} refused this user. Check the credentials and their roles`;
    return new Fault('permission-denied', message, { cause });
  }
  if (hasCode(error, 'atlas')) {
    const message = `${address} refused the request. Check the quota and the limits of its Atlas tier, and the "cause"`;
    return new Fault('internal', message, { cause });
  }
  if (hasCode(error, 'needsReplicaSet') && ERROR_TEXTS.standalone.test(error.message)) {
    return needsReplicaSet('live queries, batches and transactions', cause);
  }
  if (hasCode(error, 'notOnViews')) {
    const problem = 'this is a view or a time series collection, which MongoDB cannot watch, nor write in every way';
    return new Fault('unsupported', `${problem}. Use one-shot reads, or an ordinary collection`, { cause });
  }
  if (hasCode(error, 'notOnThisCollection') && ERROR_TEXTS.specialCollection.test(error.message)) {
    const problem = 'a capped or time series collection does not allow this write, nor any in a batch or transaction';
    return new Fault('unsupported', `${problem}. Use an ordinary collection`, { cause });
  }
  if (isTooLarge(error)) return tooLarge(cause);
  if (hasCode(error, 'notGeometry')) {
    const wayOut = 'Give a valid shape, with longitude (-180 to 180) before latitude (-90 to 90)';
    return invalid('', `a geospatial index (2dsphere or 2d) refuses the location. ${wayOut}`, cause);
  }
  if (!hasCode(error, 'parallelArrays')) return undefined;
  return invalid('', 'a compound index cannot hold two arrays of one record. Change the record or the index', cause);
}

/** These codes tell little: the server uses them for a filter, a patch and a document alike. */
function refusalOfInput(error: SdkError, isWrite: boolean, cause: unknown): Fault | undefined {
  const { code, message } = error;
  const labels = [...PASSING_LABELS, 'TransientTransactionError'];
  const mayPass = hasCode(error, 'passing') || labels.some((label) => hasLabel(error, label));
  const ofFilter = mayPass ? undefined : refusalOfFilter(code, message, isWrite, cause);
  if (ofFilter) return ofFilter;
  if (hasCode(error, 'refusedData')) {
    const wayOut = "Check the collection's validator, and any native() filter";
    return invalid('', `MongoDB refused the data (code ${String(code)}). ${wayOut}`, cause);
  }
  if (!isWrite || !hasCode(error, 'misfittingUpdate')) return undefined;
  return invalid('', 'the patch does not fit the type of a stored value, or names a field twice. Correct it', cause);
}

/** Whether a router or a shard has refused a write because its filter does not name one document's shard key. */
export function lacksShardKey(error: unknown): boolean {
  const own = driverErrorOf(error);
  if (!own || ERROR_TEXTS.arrayInShardKey.test(own.message)) return false;
  return hasCode(own, 'lacksShardKey') || (hasCode(own, 'invalidOptions') && ERROR_TEXTS.shardKey.test(own.message));
}

/** A router moves a document to another shard in a transaction of its own, which it does not run again. */
export function wasMoveOvertaken(error: unknown): boolean {
  return isDriverError(error) && (hasCode(error, 'otherWriter') || ERROR_TEXTS.nothingToMove.test(error.message));
}

function refusalOfCluster(error: SdkError, cause: unknown): Fault | undefined {
  if (lacksShardKey(error)) {
    const problem = 'MongoDB needs the shard key for this write';
    const wayOut = `Set the schema's "shardKey" option, and give a new record each field of it. Under a collation it takes MongoDB 7.1`;
    return new Fault('unsupported', `${problem}. ${wayOut}`, { cause });
  }
  if (hasCode(error, 'arrayInShardKey') && ERROR_TEXTS.arrayInShardKey.test(error.message))
    return invalid('', 'a field of the shard key cannot be an array, nor lie in one. Give it one value', cause);
  if (ERROR_TEXTS.changeOfKeyNotRetryable.test((error.originalError ?? error).message)) {
    const wayOut = 'Take retryWrites=false out of the URI, or make this call inside transaction()';
    return new Fault('unsupported', `MongoDB changes a shard key only in a retryable write. ${wayOut}`, { cause });
  }
  if (!ERROR_TEXTS.newCollection.test(error.message)) return undefined;
  const problem = 'a batch or transaction that spans shards cannot create a collection';
  return new Fault('unsupported', `${problem}. Await Model.createCollection() first`, { cause });
}

function fromDriver(error: SdkError, address: string, isWrite: boolean, cause: unknown): Fault {
  const { name, code } = error;
  const refused =
    refusal(error, address, cause) ?? refusalOfCluster(error, cause) ?? refusalOfInput(error, isWrite, cause);
  if (refused) return refused;
  // Finding no connection proves nothing: the driver also says that of its retry, after a first try that has landed.
  const wasNeverSent = name === 'MongoNotConnectedError';
  const outcomeUnknown = isWrite && !wasNeverSent && !hasLabel(error, 'NoWritesPerformed');
  if (hasCode(error, 'timeLimit')) {
    const message = `${address} ran out of time. Add an index, or raise "timeout"`;
    return new Fault('timeout', message, { cause, outcomeUnknown });
  }
  if (name === 'MongoExpiredSessionError') return transactionEnded(cause);
  if (ERROR_NAMES.closed.test(name)) return connectionClosed(address, { cause, outcomeUnknown });
  const isOutage = ERROR_NAMES.noConnection.test(name) || ERROR_NAMES.brokenOff.test(name) || hasCode(error, 'passing');
  if (isOutage || PASSING_LABELS.some((label) => hasLabel(error, label))) {
    return unreachable(address, { cause, outcomeUnknown });
  }
  if (hasLabel(error, 'TransientTransactionError')) {
    const problem = hasCode(error, 'noSuchTransaction')
      ? 'the server has ended the transaction, after an earlier error or for taking too long'
      : 'the transaction met another writer';
    const message = `${problem}. Let this error pass, and it runs again`;
    return new Fault('conflict', message, { cause });
  }
  return new Fault('internal', `MongoDB failed with ${name} ${code ?? ''}. Its own error is the "cause"`, {
    cause,
  });
}

function duplicate({ keyPattern, message }: SdkError, cause: unknown): Fault {
  // A bulk write has the fields only in its message, among the values. The index's name tells which is which.
  const [, index = '', key = ''] = ERROR_TEXTS.duplicateKey.exec(message) ?? [];
  const named = (): string[] =>
    [...key.matchAll(/(?:^|,) ([^:,{}"]+): /g)]
      .map(([, field = '']) => field)
      .filter((field, position) => position === 0 || index.includes(`_${field}_`));
  const fields = (keyPattern ? Object.keys(keyPattern) : named()).map((field) => (field === '_id' ? 'id' : field));
  return notUnique(fields, cause);
}

export function notUnique(fields: readonly string[], cause?: unknown): Fault {
  const issues = fields.map((path) => ({ path, message: 'is in use' }));
  const subject = fields.map((field) => `"${field}"`).join(' and ');
  return new Fault('conflict', `another record has the same ${subject}, which must be unique. Choose another`, {
    issues,
    cause,
  });
}

function unreachable(address: string, details: Fault['details']): Fault {
  return new Fault(
    'unavailable',
    `${address} could not be reached, or broke off. Check that it is up, and try again`,
    details,
  );
}

/** For a request in a transaction whose function has caught an error and gone on. */
export function endedBy(failure: unknown): Fault {
  const isDuplicate = hasCode(failure, 'duplicateKey');
  const problem = `${isDuplicate ? 'a duplicate key' : 'an earlier error'} has ended the transaction, and nothing of it is stored`;
  const wayOut = isDuplicate ? 'Look for the record before you write it' : 'Avoid the error, which is the "cause"';
  return new Fault('conflict', `${problem}. MongoDB cannot go on, even if that error is caught. ${wayOut}`, {
    cause: failure,
  });
}

export function transactionEnded(cause?: unknown): Fault {
  return new Fault('closed', 'the transaction or the connection has ended. Await every call before that', { cause });
}

export function connectionClosed(address: string, details: Fault['details'] = {}): Fault {
  return new Fault(
    'unavailable',
    `the connection to ${address} has been closed. Close its repositories first`,
    details,
  );
}
