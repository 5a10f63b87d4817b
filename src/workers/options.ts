import { describe, invalid } from '../base/fault.js';
import { warnOfIgnored } from '../base/known-options.js';
import { checkCallOptions, checkFunction, countOption, flagOption } from '../base/options.js';
import { ignore, type Awaitable, type Fields, type Row } from '../base/values.js';

/** The options that `consume` and `work` share. */
export interface WorkerOptions {
  /** Aborting it lets the running handlers finish, and then rejects with its reason. */
  readonly signal?: AbortSignal | undefined;
  /** How many handlers run at once. Defaults to 1. */
  readonly concurrency?: number | undefined;
  /** For how many milliseconds an instance that has died blocks the others. Defaults to 30,000. */
  readonly lease?: number | undefined;
  /** The deadline of one run of the handler, in milliseconds, or `Infinity`. Defaults to ten minutes. */
  readonly timeout?: number | undefined;
  /** `'idle'` resolves once nothing is left to do but retries. */
  readonly until?: 'idle' | undefined;
  /** Is told of each failed run, which is then retried. Defaults to a warning. */
  readonly onError?: ((error: unknown, run: { id: string; attempt: number }) => unknown) | undefined;
}

export type Status = 'standby' | 'catching-up' | 'live' | 'reconnecting';

/** The options of `consume`. */
export interface ConsumeOptions<HasPrevious extends boolean | undefined = boolean> extends WorkerOptions {
  /** Instances with the same name share the work: one holds the lease, and the others stand by. */
  readonly name: string;
  /** `false` leaves out the records that exist when the name is first used. */
  readonly initial?: boolean | undefined;
  /** Adds `previous` to `changed` and `removed`: the record as it was last handled. The state then holds a copy of each. */
  readonly previous?: HasPrevious | undefined;
  /** Raise it when you change the query. An instance with a lower one stands by. Defaults to 1. */
  readonly version?: number | undefined;
  /** Called whenever the status changes. */
  readonly onStatus?: ((status: Status) => unknown) | undefined;
  /** RTDB only: how many records may match before it rejects with `overflow`. Defaults to 100,000. */
  readonly maxRecords?: number | undefined;
}

/** The options of `work`. `Outcome` is what a handler returns. */
export interface WorkOptions<Job = Fields, Outcome = Fields | null> extends WorkerOptions {
  /** How often a job is tried before `onGiveUp` ends it. Defaults to no limit. */
  readonly attempts?: number | undefined;
  /** Gives the patch for a job that has used up its attempts, or `null` to delete it. */
  readonly onGiveUp?: ((job: Job, error: unknown) => Awaitable<Outcome>) | undefined;
}

/** What `consumerStatus` gives. */
export interface ConsumerStatus {
  /** Whether an instance has renewed the lease in time. */
  isHeld: boolean;
  /** How many records it has taken up and not finished, those that fail included. */
  pending: number;
  /** The records whose last run has failed, with how often they have and the error's message. */
  failing: { id: string; attempt: number; message: string }[];
}

type Checked<Options> = { readonly [Name in keyof Options]-?: Exclude<Options[Name], undefined> };

export interface Settings extends Checked<Pick<WorkerOptions, 'concurrency' | 'lease' | 'timeout'>> {
  readonly endsWhenIdle: boolean;
  readonly onError: WorkerOptions['onError'];
  readonly name?: string;
  readonly onStatus?: ConsumeOptions['onStatus'];
}

export type ConsumerSettings = Settings &
  Checked<Pick<ConsumeOptions, 'name' | 'initial' | 'previous' | 'version' | 'maxRecords'>>;

export type JobSettings = Settings & Checked<Pick<WorkOptions<Row, unknown>, 'attempts' | 'onGiveUp'>>;

const LEASE = { least: 100, usual: 30_000, most: 86_400_000 };
const RUN_TIMEOUT = 600_000;
const MAX_RECORDS = 100_000;
const LONGEST_NAME = 100;

export function consumerSettings(options: ConsumeOptions<boolean | undefined> | undefined): ConsumerSettings {
  const shared = sharedSettings(options);
  const { name, initial, previous, version = 1, maxRecords, onStatus } = options ?? {};
  if (!Number.isSafeInteger(version) || version < 1) throw invalid('version', 'must be a whole number from 1 up');
  checkFunction('onStatus', onStatus ?? ignore);
  return {
    ...shared,
    name: checkName(name),
    version,
    onStatus,
    initial: flagOption('initial', initial, true),
    previous: flagOption('previous', previous, false),
    maxRecords: countOption('maxRecords', maxRecords, MAX_RECORDS),
  };
}

export function jobSettings(options: WorkOptions<Row, unknown> | undefined): JobSettings {
  const shared = sharedSettings(options);
  const { onGiveUp = ignore } = options ?? {};
  const attempts = countOption('attempts', options?.attempts, Infinity);
  checkFunction('onGiveUp', onGiveUp);
  if (attempts < Infinity && onGiveUp === ignore) {
    const example = `() => ({ status: 'failed' })`;
    throw invalid('attempts', `needs "onGiveUp", such as ${example}, or the job would stay in the queue`);
  }
  if (options?.attempts === undefined && onGiveUp !== ignore)
    warnOfIgnored('work', 'onGiveUp', 'is never called, since a job is tried without limit. Set "attempts"');
  return { ...shared, attempts, onGiveUp };
}

/** The same rule on both databases, which is that of an RTDB key. */
export function checkName(name: unknown): string {
  if (typeof name !== 'string') throw invalid('name', `must be a string, such as 'search', not ${describe(name)}`);
  if (name !== '' && name.length <= LONGEST_NAME && name.isWellFormed() && !/[.#$[\]/\p{Cc}]/u.test(name)) return name;
  throw invalid('name', `must have 1 to ${LONGEST_NAME} characters, and no . # $ [ ] / or control character`);
}

function sharedSettings(options: WorkerOptions = {}): Settings {
  checkCallOptions(options);
  const { concurrency, lease = LEASE.usual, timeout = RUN_TIMEOUT, until, onError } = options;
  if (typeof lease !== 'number' || !(lease >= LEASE.least && lease <= LEASE.most))
    throw invalid('lease', `must be a number of milliseconds, from ${LEASE.least} up to a day`);
  if (until !== undefined && until !== 'idle') throw invalid('until', `must be 'idle', or left out`);
  checkFunction('onError', onError ?? ignore);
  return {
    concurrency: countOption('concurrency', concurrency, 1),
    lease: Math.ceil(lease),
    timeout,
    onError,
    endsWhenIdle: until === 'idle',
  };
}
