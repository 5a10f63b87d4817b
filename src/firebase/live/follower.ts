import { Call } from '../../async/call.js';
import { isDenial, RELEASED } from '../../base/fault.js';
import { afterIo } from '../../base/timers.js';
import { ignore, mapDefined } from '../../base/values.js';
import type { Follower, Observer } from '../../driver/driver.js';
import type { Entry } from '../../query/dialect.js';
import type { Matcher } from '../../query/match.js';
import { toFault } from '../connection/faults.js';
import type { Link } from '../connection/link.js';
import { allowanceOf, wasteOf, type Plan, type Source } from '../read/planner.js';
import { AllowedPlans, Outgrown } from '../read/allowed-plans.js';
import { viewOfQuery } from '../read/by-key.js';
import type { Dataset } from '../read/dataset.js';
import { GROWTH, type Goal } from './goals.js';
import { sdkPace } from './keep-listening.js';
import { SourceListener } from './source-listener.js';

/** One source of the plan, as far as it is listened to. */
interface Lane {
  readonly listener: SourceListener;
  /** By key, with the turn at which each was last heard of. */
  readonly matches: Map<string, number>;
  /** Records that are held only because the plan asks for a margin around the filter. They are no waste. */
  readonly inMargin: Set<string>;
}

const NOW = Promise.resolve();

/** Keeps a goal equal to its query through RTDB listeners, which it widens until no match can lie beyond them. */
export class FirebaseFollower implements Follower {
  #plan: Plan | undefined;
  #lanes: Lane[] = [];
  /** Changes that the goal has not been given yet, by id. */
  readonly #changes = new Map<string, Entry | undefined>();
  #turn = 0;
  #isScheduled = false;
  #isPlanShown = false;
  #isInterrupted = false;
  /** From a denial until another plan has given a result. */
  #allowed: AllowedPlans | undefined;
  readonly #awaitingPublish = new Set<() => void>();
  readonly #call = new Call();
  readonly #link: Link;
  readonly #maxScan: number;
  readonly #stopHealth: () => void;

  constructor(
    private readonly dataset: Dataset,
    private readonly goal: Goal,
    private readonly observer: Observer,
  ) {
    this.#link = dataset.store.link;
    this.#maxScan = observer.maxScan ?? dataset.maxScan;
    this.#stopHealth = this.#link.onHealth((isUp) => observer.connected(isUp && !this.#isInterrupted));
    if (!this.#link.isHealthy) observer.connected(false);
    sdkPace.run(() => this.#call.stopped || this.#startWith(dataset.plan(goal.criteria, this.#call)));
  }

  async catchUp(): Promise<void> {
    await this.#call.race(this.#link.roundTrip()).catch(ignore);
    if (this.#call.stopped || (this.#isPlanShown && !this.#isScheduled && this.#lanes.every(isLoaded))) return;
    await new Promise<void>((resolve) => this.#awaitingPublish.add(resolve));
  }

  close(): void {
    this.#call.stop(RELEASED);
    this.#stopHealth();
    this.#closeLanes();
    this.#releaseWaiting();
  }

  readonly #fail = (error: unknown): void => {
    if (!this.#call.stopped) this.observer.fail(toFault(error, 'listen'));
  };

  #startWith(planning: Promise<Plan>): void {
    planning.then((plan) => this.#start(plan)).catch(this.#fail);
  }

  #start(plan: Plan): void {
    this.#call.check();
    this.#closeLanes();
    this.#plan = plan;
    const { store } = this.dataset;
    const isMatch = store.matcher(this.goal.criteria.where, this.goal.criteria.sort);
    const isWanted = plan.withoutMargin && store.matcher(plan.withoutMargin);
    this.#lanes = plan.sources.map((source) => this.#laneOf(source, isMatch, isWanted));
    for (const { listener } of this.#lanes)
      listener.listen(plan.fixedLimit ?? this.goal.firstLimit(listener.source, plan, this.#maxScan));
    // A plan with no sources would never hear from one.
    this.#schedule();
  }

  /** After a denial, the rules may allow another plan, or this one with a smaller limit. */
  readonly #giveWay = (error: unknown): void => {
    const failed = this.#plan;
    if (!failed || !isDenial(error)) return this.#fail(error);
    this.#closeLanes();
    this.#plan = undefined;
    this.#allowed ??= new AllowedPlans(this.dataset, this.goal.criteria);
    this.#startWith(this.#allowed.after(failed, error, this.#call));
  };

  #laneOf(source: Source, isMatch: Matcher, isWanted: Matcher | undefined): Lane {
    const [matches, inMargin] = [new Map<string, number>(), new Set<string>()];
    const listener = new SourceListener(this.dataset, source, viewOfQuery(this.goal.criteria), this.#call, {
      record: (key, entry) => {
        if (isWanted) inMargin[entry && !isWanted(entry) ? 'add' : 'delete'](key);
        this.#onRecord(matches, key, entry, entry && isMatch(entry) ? entry : undefined);
      },
      settled: () => this.#schedule(),
      interrupted: () => {
        this.#isInterrupted = true;
        this.observer.connected(false);
      },
      fail: this.#giveWay,
    });
    return { listener, matches, inMargin };
  }

  #onRecord(matches: Lane['matches'], key: string, entry: Entry | undefined, match: Entry | undefined): void {
    if (match) matches.set(key, ++this.#turn);
    else if (!matches.delete(key)) return;
    if (!this.#isPlanShown || (!entry && this.#lanes.some((lane) => lane.matches.has(key)))) return;
    this.#changes.set(this.dataset.store.idOf(key), match);
  }

  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    const lanes = this.#lanes;
    const isSpread = lanes.length > 1 || lanes[0]?.listener.isSpread;
    // One write reaches each of several listeners in a message of its own.
    (isSpread ? afterIo() : NOW).then(this.#settle, this.#fail);
  }

  readonly #settle = (): void => {
    this.#isScheduled = false;
    if (this.#call.stopped || !this.#plan || !this.#lanes.every(isLoaded)) return;
    try {
      this.#applyChanges();
      this.#publishOrWiden(this.#plan);
    } catch (error) {
      this.#giveWay(error);
    }
  };

  #applyChanges(): void {
    if (this.#isPlanShown) this.goal.apply(this.#changes);
    else this.goal.reset(entriesOf(this.#lanes));
    this.#changes.clear();
  }

  #publishOrWiden(plan: Plan): void {
    const full = this.#lanes.filter(({ listener }) => listener.isFull);
    const short = full.filter(({ listener, matches }) => this.goal.needsMore(listener, matches.size));
    const matches = this.#lanes.reduce((sum, lane) => sum + lane.matches.size, 0);
    const budget = allowanceOf(plan, this.#maxScan) - this.#waste(matches);
    const hasStoppedEarly = short.length === 0 && full.length > 0;
    if (budget < 0 && !hasStoppedEarly) {
      if (plan.fallback) return this.#start(plan.fallback);
      throw this.dataset.exceeded(this.goal.criteria, this.#maxScan);
    }
    if (short.length === 0) return this.#publish();
    if (plan.fixedLimit) throw new Outgrown(plan.fixedLimit);
    if (this.#isPlanShown) this.observer.reread();
    const room = this.goal.room(short.length, matches, budget);
    for (const { listener } of short) listener.listen(Math.min(listener.limit * GROWTH, listener.limit + room));
  }

  #publish(): void {
    if (!this.#isPlanShown || this.#isInterrupted) this.observer.connected(this.#link.isHealthy);
    this.#isPlanShown = true;
    this.#isInterrupted = false;
    this.#allowed = undefined;
    this.goal.publish();
    this.#releaseWaiting();
  }

  /** How many records are held beyond those of the result. Named ids are a bound of their own. */
  #waste(matches: number): number {
    if (this.#lanes[0]?.listener.source.keys) return 0;
    const held = this.#lanes.reduce((sum, { listener, inMargin }) => sum + listener.held.size - inMargin.size, 0);
    return wasteOf(this.goal.criteria, held, matches);
  }

  #releaseWaiting(): void {
    for (const resolve of this.#awaitingPublish) {
      this.#awaitingPublish.delete(resolve);
      resolve();
    }
  }

  #closeLanes(): void {
    this.#isPlanShown = false;
    for (const { listener } of this.#lanes.splice(0)) listener.close();
  }
}

function isLoaded({ listener }: Lane): boolean {
  return listener.isLoaded;
}

/** A record on its way from one lane to another is in both. The newer state comes last, and so replaces the older. */
function entriesOf(lanes: readonly Lane[]): Entry[] {
  const heard = lanes.flatMap(({ listener, matches }) =>
    Array.from(matches, ([key, turn]) => ({ turn, entry: listener.held.get(key) })),
  );
  if (lanes.length > 1) heard.sort((a, b) => a.turn - b.turn);
  return mapDefined(heard, ({ entry }) => entry);
}
