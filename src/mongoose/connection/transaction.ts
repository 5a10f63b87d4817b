import { AsyncLocalStorage } from 'node:async_hooks';
import type { ClientSession, mongo } from 'mongoose';
import { Call, type Caller } from '../../async/call.js';
import { Lines, type Claim, type Turn } from '../../async/lines.js';
import { describe, invalid } from '../../base/fault.js';
import { warnOfUnknownOptions } from '../../base/known-options.js';
import { checkFunction, DEFAULT_TIMEOUT, type CallOptions } from '../../base/options.js';
import { getOrCreate, ignore, type Awaitable } from '../../base/values.js';
import { ambientSession, clientOf, runOf } from './client-internals.js';
import { hasCode } from './error-codes.js';
import { driverErrorOf, endedBy, hasLabel, needsReplicaSet, toFault, transactionEnded } from './faults.js';
import { whenIndexed } from './indexes.js';
import { Link } from './link.js';
import type { Connection, Session } from './sdk.js';

/** One run of a transaction's function, whether we run it or Mongoose does. */
interface Run {
  readonly session: Session;
  /** Its writes take turns, whichever records they are about. */
  readonly lines: Lines;
  /** A session takes one request at a time, reads included. */
  readonly requests: Lines;
  readonly isOpen: () => boolean;
}

/** A run of ours. */
interface Attempt extends Run {
  readonly client: unknown;
  /** The one that was open when this one began, on another client. */
  readonly outer: Attempt | undefined;
  state: 'open' | 'finished' | 'aborted';
  /** The first error after which nothing may commit: from the server, or from a nested unit that had begun to write. */
  failure: unknown;
  writes: number;
}

/** The run of a session that a caller has passed. */
interface Given {
  readonly client: unknown;
  readonly run: Run;
  readonly call: Call;
}

const ONE_PLACE = [''];
const attempts = new AsyncLocalStorage<Attempt>();
const givens = new AsyncLocalStorage<Given>();
/** For the writes outside transactions. A hook may write to any connection, so all connections share them. */
const sharedLines = new Lines();
const runsOfMongoose = new WeakMap<object, Run>();
/** A write stays in the run in which it began. It must not land outside its transaction, nor in the next run. */
const runsOfWrites = new WeakMap<Call, Run>();

function attemptFor(connection: Connection): Attempt | undefined {
  let attempt = attempts.getStore();
  while (attempt && (attempt.state === 'finished' || attempt.client !== connection.getClient()))
    attempt = attempt.outer;
  const given = attempt && givenFor(connection);
  return given && given.session !== attempt?.session ? undefined : attempt;
}

/** What a hook starts and does not await may outlast the transaction, and is then on its own. The call itself is not. */
function givenFor(connection: Connection, call?: Call): Run | undefined {
  const given = givens.getStore();
  if (!given || given.client !== connection.getClient()) return undefined;
  return given.run.isOpen() || given.call === call || given.call === call?.parent ? given.run : undefined;
}

/** The way to run the work of a call in the transaction of `session`. `undefined` if that is in none. */
export function joinerOf(connection: Connection, given: unknown, call: Call): (<T>(work: () => T) => T) | undefined {
  const [session, client] = [given as Session, connection.getClient()];
  if (typeof session.inTransaction !== 'function')
    throw invalid('session', `must be a session, as connection.startSession() gives it, not ${describe(session)}`);
  if (session.hasEnded) throw transactionEnded();
  if (!session.inTransaction()) return undefined;
  if (clientOf(session) !== client) throw invalid('session', "is of another connection. Start it on the model's own");
  return (work) => givens.run({ client, run: runOfMongoose(session), call }, work);
}

function runFor(connection: Connection, call?: Call): Run | undefined {
  const known = attemptFor(connection) ?? (call && runsOfWrites.get(call)) ?? givenFor(connection, call);
  const session = known ? undefined : ambientSession(connection);
  return session ? runOfMongoose(session) : known;
}

function runOfMongoose(session: Session): Run {
  const key = runOf(session);
  const isOpen = (): boolean => session.inTransaction() && runOf(session) === key;
  return getOrCreate(runsOfMongoose, key, () => ({ session, lines: new Lines(), requests: new Lines(), isOpen }));
}

/** Whether the transaction around the caller is one that Mongoose or the caller runs, and not `transaction` or a batch. */
export function isInMongooseTransaction(connection: Connection): boolean {
  return attemptFor(connection) === undefined && runFor(connection) !== undefined;
}

export function isInTransaction(connection: Connection): boolean {
  return runFor(connection) !== undefined;
}

/** Runs a write in its turn: in the lines of its records, or in the one line of the caller's transaction. */
export function inLine<T>(
  connection: Connection,
  claim: Claim,
  runsHooks: boolean,
  work: (turn: Turn) => Awaitable<T>,
): Promise<T> {
  const run = runFor(connection);
  if (!run) return sharedLines.take(claim, runsHooks ? (turn) => sharedLines.nest(() => work(turn)) : work);
  runsOfWrites.set(claim.call, run);
  const { lines } = run;
  const start = (turn: Turn): Promise<T> => {
    if (!run.isOpen()) throw transactionEnded();
    return lines.nest(() => work(turn));
  };
  return lines.take({ ...claim, places: ONE_PLACE, isPipelined: claim.places.length > 0 }, (turn) => {
    const writing = lines.take(claim, start);
    // A hundred slow schemas would outlast the transaction if each waited for the last. So they hold only their records.
    if (claim.awaitsUser) turn.sent();
    return writing;
  });
}

/** Runs one request in the caller's transaction, if there is one. */
export function inSession<T>(
  connection: Connection,
  call: Call,
  isWrite: boolean,
  work: (session?: Session) => Promise<T>,
): Promise<T> {
  const attempt = attemptFor(connection);
  if (!attempt && isWrite && attempts.getStore()?.state === 'open' && !givenFor(connection))
    throw invalid('', 'this model is on another connection than the transaction around it. Write to it outside');
  const run = runFor(connection, call);
  if (!run) return work();
  const { requests, lines, session } = run;
  return requests.take({ places: ONE_PLACE, call }, async () => {
    if (!run.isOpen()) throw transactionEnded();
    if (attempt && isWrite) attempt.writes++;
    try {
      // The hooks of this request may call a repository.
      return await requests.nest(() => lines.nest(() => work(session)));
    } catch (error) {
      if (!attempt) throw error;
      const own = driverErrorOf(error);
      attempt.failure ??= own;
      const isAftermath = hasCode(own, 'noSuchTransaction') && !hasLabel(attempt.failure, 'TransientTransactionError');
      throw isAftermath ? endedBy(attempt.failure) : error;
    }
  });
}

/**
 * Puts every Mongoose repository call that `fn` makes into one MongoDB transaction. If it meets another writer, `fn`
 * runs again. A nested `transaction` joins the outer one. `fn` gets the session, for calls on a model itself.
 *
 * @example
 * await transaction(connection, async () => {
 *   await accounts.update(from, { balance: increment(-amount) });
 *   await accounts.update(to, { balance: increment(amount) });
 * });
 */
export function transaction<T>(
  connection: Connection,
  fn: (session: ClientSession) => Awaitable<T>,
  options?: CallOptions,
): Promise<T> {
  const caller: Caller = {
    timeout: DEFAULT_TIMEOUT,
    label: (name) => name,
    expired: (ms) => Link.of(connection).expired(ms),
  };
  warnOfUnknownOptions('transaction', options);
  return Call.run(caller, 'transaction', options, (call) => {
    if (typeof connection?.transaction !== 'function') {
      throw invalid(
        'connection',
        `must be a Mongoose connection, such as mongoose.connection, not ${describe(connection)}`,
      );
    }
    checkFunction('fn', fn);
    return atomically(connection, fn, call);
  });
}

export async function atomically<T>(
  connection: Connection,
  fn: (session: Session) => Awaitable<T>,
  call: Call,
): Promise<T> {
  const outer = attemptFor(connection);
  if (outer) return join(outer, fn);
  const borrowed = runFor(connection, call);
  if (borrowed) return fn(borrowed.session);
  const link = Link.of(connection);
  await link.whenConnected(call);
  // An index build waits for open transactions, and they would wait for it.
  await call.race(Promise.all(Object.values(connection.models).map((model) => whenIndexed(model))));
  if (!(await call.race(link.deployment())).isReplicated) throw needsReplicaSet('batches and transactions');

  let isCommitting = false;
  let thrown: unknown;
  let current: Session | undefined;
  const running: Promise<T> = connection.transaction(async (session) => {
    isCommitting = false;
    current = session;
    const attempt: Attempt = {
      client: connection.getClient(),
      session,
      outer: attempts.getStore(),
      lines: new Lines(),
      requests: new Lines(),
      isOpen: () => attempt.state === 'open',
      state: 'open',
      failure: undefined,
      writes: 0,
    };
    const result = await runAttempt(attempt, fn, call).catch((error: unknown) => {
      if (error !== attempt.failure || !driverErrorOf(error)) thrown = error;
      throw error;
    });
    isCommitting = true;
    call.write(() => running).catch(ignore);
    return result;
  }, transactionOptions(link.client));
  // An operation may be stuck in a hook that waits for one of this transaction's own locks, or the commit may be on a
  // silent socket. The server would then keep the records locked for a minute or more after the call has ended.
  call.race(running.catch(ignore)).catch(() => {
    if (current && !current.hasEnded) void link.killSession(current);
  });
  try {
    return await running;
  } catch (error) {
    throw error === thrown ? error : toFault(error, link.address, isCommitting);
  }
}

/** The connection's defaults hold, but for those under which MongoDB refuses a transaction. */
function transactionOptions({ readConcern, writeConcern }: mongo.MongoClient): mongo.TransactionOptions {
  const level = { available: 'local', linearizable: 'majority' }[readConcern?.level ?? ''] as mongo.ReadConcernLevel;
  return {
    readPreference: 'primary',
    ...(level && { readConcern: { level } }),
    ...(writeConcern?.w === 0 && { writeConcern: { w: 1 } }),
  };
}

/** MongoDB has no savepoints, so half a nested unit can only be undone with all the rest. */
async function join<T>(attempt: Attempt, fn: (session: Session) => Awaitable<T>): Promise<T> {
  const { writes } = attempt;
  try {
    return await fn(attempt.session);
  } catch (error) {
    if (attempt.writes > writes) attempt.failure ??= error;
    throw error;
  }
}

async function runAttempt<T>(attempt: Attempt, fn: (session: Session) => Awaitable<T>, call: Call): Promise<T> {
  const drained = (lines: Lines, waiter: Call): Promise<void> =>
    lines.take({ places: ONE_PLACE, call: waiter }, ignore);
  try {
    call.check();
    const result = await call.race(attempts.run(attempt, fn, attempt.session));
    await drained(attempt.lines, call);
    await drained(attempt.requests, call);
    // The function has swallowed an error after which nothing can commit.
    if (attempt.failure !== undefined) throw attempt.failure as Error;
    attempt.state = 'finished';
    return result;
  } catch (error) {
    attempt.state = 'aborted';
    // The session must outlast an operation that is still in a hook: Mongoose would send it without one, and it would land.
    await drained(attempt.requests, new Call());
    // The driver runs the function again only if it gets its own error back, and not our account of it.
    throw hasLabel(attempt.failure, 'TransientTransactionError') && !call.stopped ? attempt.failure : error;
  }
}
