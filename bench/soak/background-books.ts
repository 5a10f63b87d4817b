import { setTimeout as delay } from 'node:timers/promises';
import type { Repository } from 'liverepo';
import { consumerStatus } from 'liverepo/workers';
import { mongo } from 'mongoose';
import {
  CONSUMER_NAME,
  copiesPath,
  OPEN,
  openItems,
  type BackgroundCollection,
  type Item,
} from './background-records.js';
import type { Clients } from './clients.js';
import { describeError, type Findings } from './findings.js';
import { log } from './log.js';
import type { Random } from './random.js';
import { idOf, type DatabaseName } from './records.js';

export interface BackgroundTotals {
  readonly database: DatabaseName;
  readonly noteWrites: number;
  readonly jobsFinished: number;
}

export const CATCH_UP_SECONDS = 60;

/** Enough that a wrong copy is seldom covered up by a later write before the round is over. */
const NOTES = 200;
const PAUSE_MS = 100;

/** Writes notes and jobs to one database with the bare SDK, and judges what `consume` and `work` have made of them. */
export class BackgroundBooks {
  readonly #notes: Repository<Item, Item>;
  readonly #jobs: Repository<Item, Item>;
  /** Those that were acknowledged. */
  readonly #jobIds = new Set<string>();
  readonly #blamedJobs = new Set<string>();
  #steps = 0;
  #jobsFinished = 0;
  #isWriting = false;
  #writing = Promise.resolve();

  constructor(
    private readonly database: DatabaseName,
    private readonly clients: Clients,
    private readonly random: Random,
    private readonly findings: Findings,
  ) {
    this.#notes = openItems(clients, database, 'notes');
    this.#jobs = openItems(clients, database, 'jobs');
  }

  get totals(): BackgroundTotals {
    return { database: this.database, noteWrites: this.#steps, jobsFinished: this.#jobsFinished };
  }

  resume(): void {
    this.#isWriting = true;
    this.#writing = this.#keepWriting();
  }

  async pause(): Promise<void> {
    this.#isWriting = false;
    await this.#writing;
  }

  async audit(): Promise<void> {
    const deadline = Date.now() + CATCH_UP_SECONDS * 1000;
    let wrong = await this.#wrongCopies();
    while (Date.now() < deadline && (wrong.length > 0 || (await this.#isBusy()))) {
      await delay(500);
      wrong = await this.#wrongCopies();
    }
    for (const problem of wrong) this.findings.add('miscopied', `${this.database} ${problem}`);
    await this.#auditJobs();
  }

  async #keepWriting(): Promise<void> {
    while (this.#isWriting) await Promise.all([this.#step(), delay(PAUSE_MS)]);
  }

  async #step(): Promise<void> {
    // With so few states, a note often returns to an earlier one.
    const note = { status: this.random.chance(80) ? 'open' : 'shut', value: this.random.integer(1, 2) };
    const jobId = idOf(this.#steps++, 0);
    try {
      await this.#put('notes', idOf(this.random.integer(1, NOTES), 0), this.random.chance(15) ? null : note);
      await this.#put('jobs', jobId, { status: 'open', value: 0 });
      this.#jobIds.add(jobId);
    } catch (error) {
      log(`${this.database}: a note or a job may not have been written: ${describeError(error)}`);
    }
  }

  async #put(collection: BackgroundCollection, id: string, item: Item | null): Promise<unknown> {
    if (this.database === 'rtdb') return this.clients.database.ref(collection).child(id).set(item);
    const [raw, filter] = [this.clients.connection.collection(collection), { _id: new mongo.ObjectId(id) }];
    return item ? raw.replaceOne(filter, item, { upsert: true }) : raw.deleteOne(filter);
  }

  async #isBusy(): Promise<boolean> {
    const { pending } = await consumerStatus(this.#notes, CONSUMER_NAME);
    return pending > 0 || (await this.#jobs.count(OPEN)) > 0;
  }

  async #wrongCopies(): Promise<string[]> {
    const notes = new Map((await this.#notes.find(OPEN)).map(({ id, value }) => [id, value]));
    const snapshot = await this.clients.database.ref(copiesPath(this.database)).once('value');
    const copies = (snapshot.val() ?? {}) as Record<string, number>;
    return [...new Set([...notes.keys(), ...Object.keys(copies)])]
      .filter((id) => notes.get(id) !== copies[id])
      .map((id) => `note ${id} is ${notes.get(id) ?? 'not open'}, and its copy ${copies[id] ?? 'absent'}`);
  }

  /** Jobs of earlier rounds are judged again, since a second finish could come at any time. */
  async #auditJobs(): Promise<void> {
    const jobs = new Map((await this.#jobs.find()).map((job) => [job.id, job]));
    for (const id of new Set([...this.#jobIds, ...jobs.keys()])) {
      const { status = 'absent', value = 0 } = jobs.get(id) ?? {};
      if (value === 1 || this.#blamedJobs.has(id)) continue;
      this.#blamedJobs.add(id);
      this.findings.add(
        value ? 'repeated' : 'unfinished',
        `${this.database} job ${id} is ${status} after ${value} finishes`,
      );
    }
    this.#jobsFinished = [...jobs.values()].filter(({ value }) => value > 0).length;
  }
}
