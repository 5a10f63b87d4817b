import { randomBytes } from 'node:crypto';
import type { mongo } from 'mongoose';
import { Fault } from '../../base/fault.js';
import { now, pauseInBackground } from '../../base/timers.js';
import { getOrCreate } from '../../base/values.js';
import { warnIfRefused } from './faults.js';
import { hostsOf } from './sdk.js';
import { bounded } from './silence.js';

// Most requests end by themselves within the first pause, and then nothing needs to be sent.
const FIRST_PAUSE = 25;
const LATER_PAUSE = 250;
const HANG_UP_AFTER = 1000;
const PROCESS = randomBytes(6).toString('hex');
const cancellers = new WeakMap<mongo.MongoClient, Canceller>();
let issued = 0;

/** Marks the commands of one request, so that the server's work on them can be found and stopped. */
export class Ticket {
  /** Goes out as the `comment` of each command. */
  readonly comment = `liverepo ${PROCESS}-${++issued}`;
  /** When the last batch came in, if one has. */
  progressAt: number | undefined;
  #cancelledAt: number | undefined;
  #controller: AbortController | undefined;

  /** For reads that go straight to the driver. It aborts only if the request outlasts being killed. */
  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  /** To be called between batches, and before another try. Throws if nobody wants the rest. */
  proceed(): void {
    if (this.#cancelledAt !== undefined) throw cancelled();
    this.progressAt = now();
  }

  /** Stops the request that `pending` waits for, in the client and on the server. */
  cancel(client: mongo.MongoClient, pending: Promise<unknown>): void {
    this.#cancelledAt ??= now();
    getOrCreate(cancellers, client, () => new Canceller(client)).add(this, pending);
  }

  /** Closes the socket if killing has not helped: it is silent, or leads to a secondary. Tells whether it did. */
  hangUpIfOverdue(): boolean {
    const isOverdue = now() - (this.#cancelledAt ?? Infinity) >= HANG_UP_AFTER;
    if (isOverdue) this.#controller?.abort(cancelled());
    return isOverdue;
  }
}

/** Kills the cancelled requests of one client together, so that a wave of timeouts adds little to a server's load. */
class Canceller {
  readonly #pending = new Set<Ticket>();
  #isSweeping = false;

  constructor(private readonly client: mongo.MongoClient) {}

  add(ticket: Ticket, pending: Promise<unknown>): void {
    const forget = (): boolean => this.#pending.delete(ticket);
    this.#pending.add(ticket);
    pending.then(forget, forget);
    if (!this.#isSweeping) void this.#sweep();
  }

  /** It looks more than once, since a command may still be on its way to the server. */
  async #sweep(): Promise<void> {
    const warn = (error: unknown): void => warnIfKillRefused(this.client, error);
    this.#isSweeping = true;
    for (let pause = FIRST_PAUSE; this.#pending.size > 0; pause = LATER_PAUSE) {
      await pauseInBackground(pause);
      if (this.#pending.size > 0) await bounded(HANG_UP_AFTER, () => this.#kill(), cancelled).catch(warn);
      for (const ticket of this.#pending) if (ticket.hangUpIfOverdue()) this.#pending.delete(ticket);
    }
    this.#isSweeping = false;
  }

  /**
   * A user needs no privilege to list and kill their own operations. It asks the primary only: an operation's number
   * means something else on each server, and two commands for a secondary may reach different ones.
   */
  async #kill(): Promise<void> {
    const admin = this.client.db('admin');
    const isOurs = { $in: [...this.#pending].map(({ comment }) => comment) };
    const pipeline = [
      { $currentOp: {} },
      { $match: { $or: [{ 'command.comment': isOurs }, { 'cursor.originatingCommand.comment': isOurs }] } },
      { $project: { opid: 1 } },
    ];
    const options = { readPreference: 'primary', readConcern: { level: 'local' } } as const;
    const list = async (): Promise<unknown[]> =>
      (await admin.aggregate<{ opid: unknown }>(pipeline, options).toArray()).map(({ opid }) => opid);
    const operations = await list();
    const outcomes = await Promise.allSettled(operations.map((op) => admin.command({ killOp: 1, op }, options)));
    if (outcomes.every(({ status }) => status === 'fulfilled')) return;
    // Without that privilege, the server also refuses to kill one that has just ended.
    const running = new Set(await list());
    for (const [index, outcome] of outcomes.entries())
      if (outcome.status === 'rejected' && running.has(operations[index])) throw outcome.reason;
  }
}

/** One warning for all ways to kill, since a server that refuses one, as under the strict Stable API, refuses most. */
export function warnIfKillRefused(client: mongo.MongoClient, error: unknown): undefined {
  const consequence = 'an aborted write may still land until its timeout, and a cursor may stay until it expires';
  const wayOut = client.options.serverApi?.strict
    ? 'Leave "strict" out of "serverApi"'
    : 'Allow $currentOp, killOp, killCursors and killSessions';
  warnIfRefused(error, `MongoDB at ${hostsOf(client)}`, 'killing abandoned work', `${consequence}. ${wayOut}`);
}

function cancelled(): Fault {
  return new Fault('closed', 'the request has been cancelled');
}
