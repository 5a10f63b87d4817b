import { setTimeout as delay } from 'node:timers/promises';
import type { Reference } from 'firebase-admin/database';
import { increment, RepositoryError } from 'liverepo';
import { consume, work } from 'liverepo/workers';
import { firebaseClient } from '../support/firebase-client.js';
import { serve } from '../support/worker.js';
import { CONSUMER_NAME, copiesPath, LEASE_MS, OPEN, openItems } from './background-records.js';
import { connect, type Clients, type Route } from './clients.js';
import { describeError, Findings, type Counts } from './findings.js';
import { DATABASES, type DatabaseName } from './records.js';

/** Long enough that most faults find a handler running. */
const HANDLER_MS = 100;
/** A `conflict` tells of a run that has lost its lease. */
const EXCUSED = ['unavailable', 'timeout', 'conflict'];

const findings = new Findings();

/** The handlers ignore their signals, so a process that was stopped acts late. */
async function run(clients: Clients, database: DatabaseName, copies: Reference): Promise<void> {
  function onError(error: unknown): void {
    const isExcused = error instanceof RepositoryError && EXCUSED.includes(error.code);
    if (!isExcused) findings.add('error', `${database} workers: ${describeError(error)}`);
  }
  const options = { lease: LEASE_MS, concurrency: 8, onError };
  const consuming = consume(
    openItems(clients, database, 'notes'),
    OPEN,
    async (event) => {
      await delay(HANDLER_MS);
      await copies.child(event.id).set(event.type === 'removed' ? null : event.record.value);
    },
    { ...options, name: CONSUMER_NAME },
  );
  const working = work(
    openItems(clients, database, 'jobs'),
    OPEN,
    () => delay(HANDLER_MS, { status: 'done', value: increment(1) }),
    options,
  );
  const reason = await Promise.race([consuming, working]).catch((error: unknown) => error);
  findings.add('error', `${database} workers have ended: ${describeError(reason)}`);
}

const api = {
  /** Starts a consumer and a queue's worker on each database, for as long as this process lives. */
  async open(faulted: Route, direct: Route): Promise<void> {
    const clients = await connect(faulted);
    const target = firebaseClient(direct.firebaseUrl);
    for (const database of DATABASES) void run(clients, database, target.ref(copiesPath(database)));
  },
  pid: (): number => process.pid,
  counts: (): Counts => findings.counts,
};

export type BackgroundApi = typeof api;
serve(api);
