import { Fault, shorten } from '../../../base/fault.js';
import { commonPrefix, overlap, sameValue, startsWithPath, type Path } from '../../../base/values.js';
import { conditionOf, outrun, type GroupMember, type PatchWrite } from '../../../driver/writes.js';
import { fieldNames, type Predicate } from '../../../query/criteria.js';
import { isArrayIndex } from '../../model/keys.js';
import type { Store } from '../../model/store.js';
import { nodeAt } from '../node/nodes.js';
import type { Moment } from '../node/record-watch.js';

const SMALL_RECORD_BYTES = 2000;
const MISMATCHES_THAT_SHOW_A_WRONG_HASH = 3;

/** What a patch depends on, as far as that is known without the record. */
export interface PatchNeeds {
  /** The fields that it writes. A path into a list ends at the list, since the stored keys are not known yet. */
  readonly written: readonly Path[];
  /** The fields of `where`, and those of them that are to be guarded. */
  readonly filtered: readonly Path[];
  readonly tested: readonly Path[];
  /** The nearest path that holds all of those. RTDB can make a write depend only on the one path that it replaces. */
  readonly guard: Path;
  /** What must be watched. */
  readonly watched: readonly Path[];
}

function needsOf(store: Store, patch: PatchWrite): PatchNeeds {
  const { changes, where, view, bulk } = patch;
  const written = changes.map(({ path }) => upToList(store, path));
  const pathsIn = (predicate: Predicate): Path[] =>
    fieldNames([predicate]).flatMap((name) => (name === 'id' ? [] : [upToList(store, name.split('.'))]));
  // A guard on the scope would cover the whole record, and so lose to any writer of any field.
  const [filtered, asked] = [pathsIn(where), pathsIn(conditionOf(patch))];
  // The `where` of an `updateMany` has only to hold just before the write. But one that changes what it filters by, as one
  // that claims jobs does, must not share a record with a rival.
  const isClaim = asked.some((path) => written.some((other) => overlap(path, other)));
  const tested = !bulk || isClaim ? asked : [];
  const guard = commonPrefix([...written, ...tested]);
  // The scan of an `updateMany` has shown how large the records are. For small ones, one listener is the least work.
  const isSmall = bulk && (store.recordSize.countIn(SMALL_RECORD_BYTES) ?? 0) > 1;
  if (!view.needs || isSmall) return { written, filtered, tested, guard, watched: [[]] };

  const isWritten = (path: Path): boolean => written.some((outer) => startsWithPath(path, outer));
  const shown = view.needs.filter(({ name, path }) => name !== 'id' && !isWritten(path));
  const mayNeedGuard = (!bulk && tested.length > 0) || changes.some(({ list }) => list);
  const paths = [...written, ...filtered, ...shown.map(({ path }) => path.slice(0, 1))];
  return { written, filtered, tested, guard, watched: mayNeedGuard ? [guard, ...paths] : paths };
}

function upToList({ declared }: Store, path: Path): Path {
  const end = path.findIndex((key, depth) => {
    const { kind } = declared.at(path.slice(0, depth));
    return depth > 0 && (kind === 'list' || (kind !== 'map' && isArrayIndex(key)));
  });
  return end < 0 ? path : path.slice(0, end);
}

/**
 * A patch on its way to the server, with what its earlier tries have shown.
 *
 * A guard is the path whose hash a write sends along, so that the server refuses it if that value has changed. A patch
 * with `where` or an array operator needs one. A plain patch gets one only as a precaution, since a write that passes
 * a guard proves that the record still exists. Say that `{ score: increment(1) }` loses to another client's increment.
 * That is no reason to wait, so it drops its guard and goes out as a plain update, which cannot lose.
 */
export class QueuedPatch {
  readonly patch: PatchWrite;
  readonly needs: PatchNeeds;
  #skipsGuard = false;
  #addsChildren = false;
  #losses = 0;
  /** How many times in a row the server has refused a hash of the very data that it had sent. */
  #mismatches = 0;
  #refusal: Fault | undefined;

  constructor(
    readonly store: Store,
    readonly member: GroupMember,
  ) {
    this.patch = member.item;
    this.needs = needsOf(store, member.item);
  }

  get isWaiting(): boolean {
    return this.member.isWaiting;
  }

  /** Whether its `where` must hold at the very moment of the write. */
  get isConditional(): boolean {
    return !this.patch.bulk && this.needs.tested.length > 0;
  }

  /** Whether a guard that it can do without has been in its way. */
  get skipsGuard(): boolean {
    return this.#skipsGuard;
  }

  /** Whether the rules have denied it a whole list, so that it writes only the elements that it appends. */
  get addsChildren(): boolean {
    return this.#addsChildren;
  }

  /** How many times another writer has come first. */
  get losses(): number {
    return this.#losses;
  }

  /** The guarded field, in the words of an error. */
  get guarded(): string {
    const { guard } = this.needs;
    const record = `record "${shorten(this.patch.identity.id)}"`;
    return guard.length > 0 ? `"${shorten(guard.join('.'))}" of ${record}` : record;
  }

  dropGuard(): void {
    this.#skipsGuard = true;
  }

  addChildrenOnly(): void {
    this.#addsChildren = this.#skipsGuard = true;
  }

  /** Counts a race that was lost between two moments of the watch. */
  lose(start: Moment, now: Moment): void {
    this.#losses++;
    this.#explainLateness();
    this.#skipsGuard = this.needs.tested.every((path) =>
      sameValue(nodeAt(start.node(), path), nodeAt(now.node(), path)),
    );
    this.#mismatches = now === start ? this.#mismatches + 1 : 0;
    if (this.#mismatches < MISMATCHES_THAT_SHOW_A_WRONG_HASH) return;
    const problem = 'holds something that the Firebase SDK cannot carry, such as text that is cut inside a character';
    const wayOut = 'Replace that value with a plain update()';
    this.member.reject(new Fault('unsupported', `${this.guarded} ${problem}, so no write can depend on it. ${wayOut}`));
  }

  /** Notes that the server is too busy for it, or with `undefined` that it is being tried again. */
  pauseFor(refusal: Fault | undefined): void {
    this.#refusal = refusal;
    this.#explainLateness();
  }

  /** A missed deadline is not to be blamed on a silent server if that was busy, or if rivals kept winning. */
  #explainLateness(): void {
    this.member.call.lateness = (timeout) => {
      const expired = this.store.link.expired(timeout);
      if (!this.isWaiting || expired.code !== 'timeout') return expired;
      const wayOut = 'Keep "where" and array operators to the one field that changes';
      return this.#refusal ?? outrun(expired, timeout, this.#losses, this.guarded, wayOut);
    };
  }
}
