import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { consumerStatus } from 'liverepo/workers';
import { expect } from 'vitest';
import { Random } from '../../../bench/soak/random.js';
import { byId } from '../../support/consumers.js';
import { Relay } from '../../support/relay.js';
import { uniqueName } from '../../support/servers.js';
import { Member } from './member.js';

/** On a busy machine it may lapse when no test meant it to. A test that uses it must pass then too. */
export const SHORT_LEASE = 1000;
/** It outlasts any test. */
export const LONG_LEASE = 300_000;

const QUERY = { where: { status: 'open' } };
const PATIENCE_MS = 45_000;
const LOOK_PAUSE_MS = 50;
const WRITE_PAUSE_MS = 80;

export const open = (value) => ({ status: 'open', value });

/** A collection, the members that serve it, and a bare SDK client that writes to it until the verdict. */
class Scene {
  collection = uniqueName();
  members = [];
  writes = 0;
  random = new Random(Number(process.env.LIVEREPO_SEED ?? 1), 'writes');
  #borrowed = [];
  #relays = [];
  #isWriting = false;
  #writing;

  constructor(database, fleet, { onTestFinished }) {
    Object.assign(this, { database, fleet }, database.open(this.collection));
    onTestFinished(() => this.#close());
  }

  get runs() {
    return this.members.flatMap((member) => member.runs);
  }

  join(instance, { url = this.database.url, lease = SHORT_LEASE, concurrency = 4 } = {}) {
    const role = { kind: this.kind, url, collection: this.collection, query: QUERY, options: { lease, concurrency } };
    const name = `${this.collection}-${this.members.length}`;
    this.members.push(new Member(name, instance, role, (run) => this.act?.(run)));
    if (this.members.length === 1) this.startWriting();
    return this.members.at(-1);
  }

  /** A process that the test may stop or kill. */
  borrow(options?) {
    this.#borrowed.push(this.fleet.borrow(options));
    return this.#borrowed.at(-1);
  }

  /** A member whose network the test may break, as `relay`. */
  async joinByRelay(instance, options?) {
    const relay = await Relay.start(Number(new URL(this.database.url).port));
    this.#relays.push(relay);
    return Object.assign(this.join(instance, { ...options, url: this.database.urlVia(relay.port) }), { relay });
  }

  /** Waits until `read` gives `expected`. It fails at once if a member does. */
  async until(read, expected = true) {
    const failure = () => this.members.find((member) => member.failure)?.failure;
    const deadline = performance.now() + PATIENCE_MS;
    let value = await read();
    // An `expect` that fails at each look would cost more than the processes do.
    while (!isDeepStrictEqual(value, expected) && !failure() && performance.now() < deadline) {
      await sleep(LOOK_PAUSE_MS);
      value = await read();
    }
    expect(failure()).toBeUndefined();
    expect(value).toEqual(expected);
  }

  async untilWritten(count) {
    const goal = this.writes + count;
    await this.until(() => this.writes >= goal);
  }

  async dismiss(...members) {
    for (const member of members) member.leave();
    await this.until(() => members.every((member) => member.hasEnded));
  }

  startWriting() {
    this.#isWriting = true;
    this.#writing = this.#keepWriting().catch((error) => error);
  }

  async stopWriting() {
    this.#isWriting = false;
    expect(await this.#writing).toBeUndefined();
  }

  async #keepWriting() {
    // On a busy machine, writes would only slow down the start of the process.
    await this.members[0].opened;
    for (; this.#isWriting; this.writes++) await Promise.all([this.write(), sleep(WRITE_PAUSE_MS)]);
  }

  async #close() {
    this.#isWriting = false;
    for (const { instance } of this.members) instance.resume();
    for (const relay of this.#relays) relay.restore();
    for (const member of this.members) member.release();
    try {
      await this.dismiss(...this.members);
      for (const instance of this.#borrowed) if (!instance.isKilled) this.fleet.giveBack(instance);
    } finally {
      await Promise.all([this.#writing, this.repo.close(), ...this.#relays.map((relay) => relay.stop())]);
    }
  }
}

/** Its handlers copy the matching records into `target`. */
export class ConsumerScene extends Scene {
  kind = 'consume';
  target = {};
  /** Every event that was acted on, in that order. */
  events = [];

  act({ id, subject }) {
    this.events.push({ id, ...subject });
    if (subject.type === 'removed') delete this.target[id];
    else this.target[id] = subject.record;
  }

  /** With so few states, records often return to an earlier one. */
  write() {
    const states = [open('A'), open('B'), open('C'), { status: 'shut' }, null];
    return this.put(`noise${this.random.integer(1, 15)}`, this.random.pick(states));
  }

  /** Waits until the target has these values. `undefined` is for a record that it lacks. */
  untilTargetHas(values) {
    return this.until(() => Object.keys(values).map((id) => this.target[id]?.value), Object.values(values));
  }

  /** Stops the writes. Then the target must come to equal `find`, with nothing left to do. */
  async verdict() {
    await this.stopWriting();
    const target = byId(await this.repo.find(QUERY));
    const isRunning = (member) => !member.hasEnded && member.runs.some((run) => !run.hasActed);
    const state = async () => {
      const { pending, failing } = await consumerStatus(this.repo, this.collection);
      return { pending, failing, isRunning: this.members.some(isRunning), target: this.target };
    };
    await this.until(() => this.target, target);
    await this.until(state, { pending: 0, failing: [], isRunning: false, target });
  }
}

/** Its handlers finish a job with a patch that counts how often it was applied. */
export class QueueScene extends Scene {
  kind = 'work';
  ids = [];

  add(id) {
    this.ids.push(id);
    return this.put(id, { status: 'open', finishes: 0 });
  }

  write() {
    return this.add(`noise${this.writes}`);
  }

  /** Stops the writes. Then each job must come to be finished once, by a member that ran it. */
  async verdict() {
    await this.stopWriting();
    await this.until(() => this.repo.find(QUERY), []);
    // No finish can be on its way after this.
    await this.dismiss(...this.members);
    const jobs = await this.repo.find();
    const hasRun = ({ id, by }) => this.members.find(({ name }) => name === by)?.runs.some((run) => run.id === id);
    expect(jobs.map(({ id }) => id).sort()).toEqual(this.ids.toSorted());
    expect(jobs.filter((job) => job.finishes !== 1 || !hasRun(job))).toEqual([]);
  }
}
