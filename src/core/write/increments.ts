import { AsyncResource } from 'node:async_hooks';
import { Call } from '../../async/call.js';
import { Turns } from '../../async/turns.js';
import { Fault } from '../../base/fault.js';
import { endOfTick } from '../../base/timers.js';
import { getOrCreate, ignore, sameValue } from '../../base/values.js';
import type { Target } from '../../driver/writes.js';
import { ALWAYS } from '../../query/criteria.js';
import type { Entry } from '../../query/dialect.js';
import type { Change } from '../../records/changes.js';
import type { Collection } from '../collection.js';
import { applyPatch } from './patching.js';

/** The record after a write, which may also hold increments of callers who came later. */
export interface Patched {
  readonly entry: Entry | null;
  /** To be taken off again, so that each caller sees the number that its own increment made. */
  readonly later?: readonly Change[];
}

interface Member {
  readonly changes: readonly Change[];
  readonly call: Call;
  /** Writes this patch alone, in its caller's async context. */
  readonly writeAlone: (yieldTurn: () => void) => Promise<Entry | null>;
  readonly resolve: (patched: Patched) => void;
  readonly reject: (error: unknown) => void;
}

const REFUSALS: readonly string[] = ['permission-denied', 'invalid', 'conflict', 'unsupported'];
const openSums = new WeakMap<Collection, Map<string, Sum>>();

export function isSummable({ schema, driver }: Collection, { where }: Target, changes: readonly Change[]): boolean {
  if (schema || where !== ALWAYS || !changes.some(({ add }) => add !== undefined)) return false;
  // Fractions would be rounded differently in a sum.
  const areWhole = changes.every(({ add = 0, list }) => Number.isSafeInteger(add) && !list);
  return areWhole && driver.writes.addsUpIncrements && !driver.writes.isNested;
}

/** Writes a patch together with the like patches that are next to it in the line for the same record. */
export function addToSum(
  collection: Collection,
  target: Target,
  changes: readonly Change[],
  call: Call,
): Promise<Patched> {
  const sums = getOrCreate(openSums, collection, () => new Map<string, Sum>());
  const { id } = target.identity;
  const open = sums.get(id);
  const sum = open?.takes(target, changes)
    ? open
    : new Sum(collection, target, () => sums.get(id) === sum && sums.delete(id));
  sums.set(id, sum);
  const writeAlone = AsyncResource.bind((yieldTurn: () => void) => {
    call.check();
    return call.race(applyPatch(collection, { ...target, changes, yieldTurn }, call));
  });
  return new Promise((resolve, reject) => sum.add({ changes, call, writeAlone, resolve, reject }));
}

/**
 * Patches of one record that differ only in how much they add. They go out as one write, so a busy counter costs one
 * round trip and not one for each caller. If that write is refused, they go one by one, so that each caller gets its own outcome.
 */
class Sum {
  readonly #members: Member[] = [];
  #total: readonly Change[] | undefined;
  readonly #placeInLine: unknown;

  constructor(
    private readonly collection: Collection,
    private readonly target: Target,
    close: () => void,
  ) {
    const { turns } = collection;
    void turns.take(target.identity.id, async () => {
      await endOfTick();
      close();
      const waiting = this.#members.filter(({ call }) => !call.stopped);
      if (waiting.length < 2 || !(await this.#writeTogether(waiting))) await writeOneByOne(waiting);
    });
    this.#placeInLine = turns.lastIn(target.identity.id);
  }

  takes({ identity, view }: Target, changes: readonly Change[]): boolean {
    const total = this.#total ?? [];
    const isLastInLine = this.collection.turns.lastIn(identity.id) === this.#placeInLine;
    if (!isLastInLine || changes.length !== total.length || !sameValue(view, this.target.view)) return false;
    return changes.every((change, index) => addsUp(change, total[index] as Change));
  }

  add(member: Member): void {
    this.#members.push(member);
    this.#total = plus(member.changes, this.#total);
  }

  /** `false` if nothing was written. */
  async #writeTogether(members: readonly Member[]): Promise<boolean> {
    const changes = members.reduce<Change[] | undefined>((sum, member) => plus(member.changes, sum), undefined) ?? [];
    const calls = members.map(({ call }) => call);
    const shared = Call.onBehalfOf(calls);
    try {
      const request = { ...this.target, changes, yieldTurn: ignore };
      const entry = await shared.race(applyPatch(this.collection, request, shared));
      let later: Change[] | undefined;
      for (const member of members.toReversed()) {
        member.resolve({ entry, later });
        later = plus(member.changes, later);
      }
    } catch (error) {
      const isRefusal = error instanceof Fault && REFUSALS.includes(error.code) && !error.details.outcomeUnknown;
      if (!shared.hasSent || (isRefusal && !shared.written)) return false;
      for (const { call, reject } of members) {
        call.written = shared.written;
        reject(error);
      }
    } finally {
      shared.leaveCallers();
    }
    return true;
  }
}

async function writeOneByOne(members: readonly Member[]): Promise<void> {
  const turns = new Turns<undefined>();
  await Promise.all(
    members.map(({ writeAlone, resolve, reject }) =>
      turns.take(undefined, writeAlone).then((entry) => resolve({ entry }), reject),
    ),
  );
}

/** Steps in opposite directions could cancel out, and so get past a limit that would have stopped one of them. */
function addsUp(a: Change, b: Change): boolean {
  if (a.add === undefined || b.add === undefined) return sameValue(a, b);
  return sameValue(a.path, b.path) && Math.sign(a.add) === Math.sign(b.add) && Number.isSafeInteger(a.add + b.add);
}

function plus(changes: readonly Change[], others: readonly Change[] = []): Change[] {
  return changes.map((change, index) =>
    change.add === undefined ? change : { path: change.path, add: change.add + (others[index]?.add ?? 0) },
  );
}
