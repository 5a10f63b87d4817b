// A record that differs from its row is `open` until a run has dealt with it. It goes through these states:
//
//   due → examining → marked → running → ended → (closed, or due again)
//                                   ↘ failed → due
//
// Three rules make the last run of each record that of its current state, whatever happens to the process.
//
// 1. The mark. It is stored before the handler starts. Say that the row has state A, the handler runs for B, the process
//    dies, and the record goes back to A. By its row nothing has changed, so only the mark tells that the target has B.
// 2. The fence. A mark is removed only if the lease was still ours after the run had ended and its row had been written.
// 3. The late list. Otherwise the mark is written again. A holder that was frozen in its run for B may finish after the
//    next one has handled C, and this has that one handle C again.
import { startTimer, type Call } from '../../async/call.js';
import { Queue } from '../../async/queue.js';
import { delayOf } from '../../async/retry.js';
import { clearTimeout, now } from '../../base/timers.js';
import { getOrCreate } from '../../base/values.js';
import type { Tables } from '../../driver/workers.js';
import { leaseLost } from '../lease.js';
import type { ConsumerSettings } from '../options.js';
import { runHandler, withSignal } from '../run.js';
import { messageOf, STOPPED, type Shift } from '../shift.js';
import { eventOf, type EventHandler, type Finding } from './events.js';
import { laterOf, rowText, samePrint, type Mark, type Version } from './forms.js';
import { Journal, type Marked } from './journal.js';
import { Runners } from './runners.js';
import type { Term } from './term.js';

interface Task extends Marked {
  state: 'due' | 'examining' | 'marked' | 'running' | 'ended' | 'failed';
  /** Whether it needs a run that is more than a retry. */
  isOwed: boolean;
  /** From `marked` to `ended`. */
  finding?: Finding | undefined;
  /** While it is `marked`: the mark to leave if its run never starts. */
  markBefore?: Mark | undefined;
  since: number;
  /** Whether the record has changed since it was read, or a late run may have undone this one. */
  again?: 'look' | 'run' | undefined;
  /** Until then, only a new state of the record is worth another run. */
  pause?: NodeJS.Timeout | undefined;
}

interface Parts {
  readonly shift: Shift<ConsumerSettings>;
  readonly term: Term;
  readonly tables: Tables;
  readonly handler: EventHandler;
  /** Stops when no more runs are to start. */
  readonly taking: Call;
  readonly onProgress: () => void;
}

export class Runs {
  /** How many runs have ended, but for retries that have failed again. */
  ends = 0;
  /** How many findings it holds. */
  active = 0;
  hasFoundMarks = false;
  #serial = 0;
  readonly #open = new Map<string, Task>();
  #owed = 0;
  #backlog = new Set<Task>();
  readonly #due = new Queue<Task>();
  readonly #runners: Runners<Task>;
  /** The runs that have ended, by the commit that they wait for. */
  readonly #ended = new Map<Promise<void>, Task[]>();
  readonly #journal: Journal;

  constructor(private readonly parts: Parts) {
    const { shift, term, tables, taking } = parts;
    const mayStart = (): boolean => !taking.stopped && term.lease.isHeld;
    this.#journal = new Journal(shift, term, tables, (mark) => this.#adopt(mark));
    this.#runners = new Runners(shift, mayStart, (task) => this.#run(task));
  }

  get hasDue(): boolean {
    return this.#due.size > 0;
  }

  get hasOnlyRetries(): boolean {
    return this.#owed === 0;
  }

  /** Gives the test of whether each record that needs a run now has had one, whatever has become of it since. */
  noteBacklog(): () => boolean {
    this.#backlog = new Set([...this.#open.values()].filter(({ isOwed }) => isOwed));
    return () => this.#backlog.size === 0;
  }

  /** Whether this term has had no event yet, and has found no mark of an earlier one. */
  get isUnused(): boolean {
    return this.#serial === 0 && !this.hasFoundMarks;
  }

  /** Work that ends because the term does has not failed. */
  readonly fail = (error: unknown): void => {
    if (error !== STOPPED) this.parts.shift.fail(error);
  };

  commit(): Promise<void> {
    return this.#journal.commit();
  }

  /** Takes over the marks that earlier holders have left. */
  collect(): Promise<void> {
    return this.#journal.commit('collect');
  }

  /** The ids of records to be examined now. */
  takeDue(most: number): string[] {
    const ids: string[] = [];
    while (this.#due.size > 0 && ids.length < most) {
      const task = this.#due.shift() as Task;
      [task.state, task.again] = ['examining', undefined];
      ids.push(task.mark.id);
    }
    return ids;
  }

  /** Leaves out the records that are open, which are looked at again in their own time. */
  withoutOpen<T>(items: readonly T[], idOf: (item: T) => string = String): T[] {
    return items.filter((item) => {
      const task = this.#open.get(idOf(item));
      if (task?.state === 'failed') this.#makeDue(task, true);
      else if (task) task.again ??= 'look';
      return !task;
    });
  }

  /** Marks the records that need a run, and starts those once the marks are stored. */
  admit(findings: readonly Finding[], since: number, isSeeding: boolean): void {
    const marked: Task[] = [];
    let silent = 0;
    for (const finding of findings) {
      const { id, sight, row } = finding;
      const task = this.#open.get(id);
      // It has been adopted while it was being read.
      if (task && task.state !== 'examining') continue;
      if (task?.mark.event ?? (!samePrint(sight?.print, row?.print) && !(isSeeding && !row))) {
        this.#prepare(finding, task ?? this.#add({ id }, since), marked);
        continue;
      }
      if (task) this.#close(task);
      if (!needsRow(finding)) continue;
      this.#putRow(finding, row ?? { term: 0, serial: 0 });
      silent++;
    }
    this.active += marked.length + silent;
    const start = (): void => {
      this.active -= silent;
      this.#runners.add(marked);
      this.parts.onProgress();
    };
    this.#journal.commit().then(start, this.fail);
    this.parts.onProgress();
  }

  /** Waits for the runs that are under way. To be called once `taking` has stopped. */
  async ended(): Promise<void> {
    for (const { pause } of this.#open.values()) clearTimeout(pause);
    await this.#runners.ended();
    // These marks say that a handler may have run, so the next holder could tell of a removal with no `added` before.
    for (const task of this.#open.values()) {
      if (task.state !== 'marked' || !task.markBefore) continue;
      task.state = 'examining';
      this.#journal.mark(task, task.markBefore);
    }
  }

  /** Stores the rows of the runs that have ended, and then removes their marks. */
  async flush(): Promise<void> {
    await Promise.all(this.#ended.keys());
    await this.#journal.commit();
  }

  #add(mark: Mark, since: number): Task {
    const task: Task = { state: 'examining', isOwed: false, mark, since };
    this.#open.set(mark.id, task);
    this.#owe(task);
    return task;
  }

  #close(task: Task): void {
    this.#open.delete(task.mark.id);
    this.#discharge(task);
    this.#journal.unmark(task);
  }

  #owe(task: Task): void {
    if (!task.isOwed) this.#owed++;
    task.isOwed = true;
  }

  #discharge(task: Task): void {
    if (task.isOwed) this.#owed--;
    task.isOwed = false;
    this.#backlog.delete(task);
  }

  #makeDue(task: Task, isOwed: boolean): void {
    task.state = 'due';
    this.#due.push(task);
    if (isOwed) this.#owe(task);
    this.parts.onProgress();
  }

  #adopt(mark: Mark): void {
    const task = this.#open.get(mark.id);
    this.hasFoundMarks = true;
    if (!task) {
      const added = this.#add(mark, now());
      this.#journal.mark(added, mark);
      return this.#makeDue(added, true);
    }
    if (!mark.event) return;
    // A run that has yet to start comes after the late one anyway. If it never starts, its mark must stay.
    if (task.state === 'marked') return void (task.markBefore = undefined);
    if (task.state === 'running' || task.state === 'ended') task.again = 'run';
    this.#journal.mark(task, { ...task.mark, event: merged(task.mark.event, mark.event) });
  }

  /** An event keeps its key only while no run can have had another state. A target may ignore a key that it knows. */
  #prepare(finding: Finding, task: Task, marked: Task[]): void {
    const { id, sight, row } = finding;
    const { event, failure } = task.mark;
    const last = event && row && laterOf<Version>(event, row) === row ? merged(event, row) : event;
    const isRepeat = last !== undefined && samePrint(last.print, sight?.print);
    if (isRepeat && task.pause) {
      task.state = 'failed';
      return this.#discharge(task);
    }
    clearTimeout(task.pause);
    const isAdded = (isRepeat ? event?.isAdded : !row) || undefined;
    const { term, serial } = isRepeat ? last : { term: this.parts.term.number, serial: ++this.#serial };
    // With no row, only this copy can be the `previous` of a record that is removed after a crash.
    const record = row ? undefined : (sight?.text ?? event?.record);
    const next = { term, serial, print: sight?.print, isAdded, record };
    task.markBefore = task.mark;
    this.#journal.mark(task, { id, event: next, failure: isRepeat ? failure : undefined });
    [task.state, task.finding, task.pause] = ['marked', finding, undefined];
    if (!isRepeat) this.#owe(task);
    marked.push(task);
  }

  async #run(task: Task): Promise<void> {
    const { shift, term, handler } = this.parts;
    const [{ mark }, finding] = [task, task.finding as Finding];
    const event = mark.event as Version;
    const attempt = (mark.failure?.attempt ?? 0) + 1;
    const context = { attempt, key: `${term.epoch}-${event.term}-${event.serial}`, term: term.number };
    const onLateEnd = (): void => this.#endLate(mark);
    task.state = 'running';
    try {
      await runHandler({ shift, lease: term.lease, attempt, since: task.since, onLateEnd }, (call) =>
        handler(eventOf(shift, mark, finding), withSignal(call, context)),
      );
      if (task.mark.failure) this.#journal.mark(task, { id: mark.id, event: task.mark.event });
      this.#putRow(finding, event, task);
    } catch (error) {
      this.#journal.mark(task, { ...task.mark, failure: { attempt, message: messageOf(shift.published(error)) } });
      shift.report(error, mark.id, attempt);
    }
    if (attempt === 1 || !task.mark.failure) this.ends++;
    task.state = 'ended';
    const fence = this.#journal.commit('fence');
    if (getOrCreate(this.#ended, fence, () => []).push(task) === 1) shift.track(this.#settle(fence));
  }

  #putRow({ id, sight, row }: Finding, { term, serial }: Version, task?: Task): void {
    const text = sight && rowText({ term, serial, print: sight.print, record: sight.text });
    this.#journal.putRow({ id, text, isNew: !row }, task);
  }

  async #settle(fence: Promise<void>): Promise<void> {
    const tasks = this.#ended.get(fence) ?? [];
    try {
      await fence.finally(() => this.#ended.delete(fence));
    } catch (error) {
      this.fail(error);
      // Unless the lease has gone to another, the marks that are stored will do.
      if (!this.parts.term.lease.isLost) return;
      this.parts.shift.warn('LIVEREPO_LEASE_LOST', leaseLost().message);
      return void (await Promise.all(tasks.map(({ mark }) => this.#journal.listLate(mark))));
    }
    for (const task of tasks) this.#afterFence(task);
    this.active -= tasks.length;
    this.#journal.commit().catch(this.fail);
    this.parts.onProgress();
  }

  #afterFence(task: Task): void {
    const { id, failure } = task.mark;
    task.finding = undefined;
    this.#backlog.delete(task);
    if (failure) return this.#pauseAfter(task, failure.attempt);
    if (!task.again) return this.#close(task);
    if (task.again === 'look') this.#journal.mark(task, { id });
    task.since = now();
    this.#makeDue(task, true);
  }

  #pauseAfter(task: Task, failures: number): void {
    task.state = 'failed';
    this.#discharge(task);
    if (this.parts.taking.stopped) return;
    task.pause = startTimer(delayOf('failedRun', failures - 1), () => {
      task.pause = undefined;
      if (task.state === 'failed') this.#makeDue(task, false);
    });
    if (task.again) this.#makeDue(task, true);
  }

  /** A handler that has outlived its deadline may have undone a later run. */
  #endLate({ id, event }: Mark): void {
    this.#adopt({ id, event });
    const listing = this.#journal.commit('fence').catch(() => this.#journal.listLate({ id, event }));
    this.parts.shift.track(listing);
  }
}

/** For a record that needs no run: it is one of those to leave out, or `previous` has been switched on or off. */
function needsRow({ sight, row }: Finding): boolean {
  if (!sight || !row) return sight !== undefined;
  return !sight.failure && (row.record === undefined) !== (sight.text === undefined);
}

/** For two runs that may have landed in either order. If they had different states, the target's equals no record's. */
function merged<Event extends Version>(first: Event | undefined, second: Event): Event {
  const later = laterOf(first, second) ?? second;
  return !first || samePrint(first.print, second.print) ? later : { ...later, print: 'unknown' };
}
