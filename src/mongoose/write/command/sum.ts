import { Call } from '../../../async/call.js';
import { Fault } from '../../../base/fault.js';
import { childOf, isList, type Fields, type Path } from '../../../base/values.js';
import type { GroupMember, Outcome, PatchWrite, Write } from '../../../driver/writes.js';
import type { Entry } from '../../../query/dialect.js';
import type { Change } from '../../../records/changes.js';
import { addDecimals } from '../../../records/decimal.js';
import type { Store } from '../../model/store.js';

const REFUSALS: readonly string[] = ['permission-denied', 'invalid', 'conflict', 'unsupported'];

/** Fractions would be rounded differently in a sum. */
export function isSummable(write: Write): boolean {
  if (write.kind !== 'update' || (write.bulk ?? write.over ?? write.onCreate)) return false;
  if (!write.changes.some(({ add }) => add !== undefined)) return false;
  return write.changes.every(({ add = 0, list }) => Number.isSafeInteger(add) && !list);
}

/**
 * Sends patches that differ only in how much they add as one write, so a busy counter costs one round trip and not one
 * for each caller. If that write is refused, they go one by one, so that each caller gets its own outcome.
 */
export async function writeSum(
  store: Store,
  group: readonly GroupMember[],
  send: (write: PatchWrite, call: Call) => Promise<Outcome>,
): Promise<void> {
  const largest = group.reduce(
    (most, { item }) => Math.max(most, ...item.changes.map(({ add = 1 }) => Math.abs(add))),
    1,
  );
  // No more than add up exactly.
  const members = group.slice(0, Math.floor(Number.MAX_SAFE_INTEGER / largest));
  const [first] = members as [GroupMember];
  if (members.length === 1) return first.call.race(send(first.item, first.call)).then(first.resolve, first.reject);
  const changes = first.item.changes.map((change, index): Change => {
    if (change.add === undefined) return change;
    return { ...change, add: members.reduce((sum, { item }) => sum + (item.changes[index]?.add ?? 0), 0) };
  });
  const shared = Call.onBehalfOf(members.map(({ call }) => call));
  try {
    let outcome = await shared.race(send({ ...first.item, changes }, shared));
    for (const { item, resolve } of members.toReversed()) {
      resolve(outcome);
      if (outcome !== 'no-match') outcome = before(store, outcome, item.changes);
    }
  } catch (error) {
    const isRefusal = error instanceof Fault && REFUSALS.includes(error.code) && !error.details.outcomeUnknown;
    for (const member of members) {
      member.call.written = shared.written;
      if (!shared.hasSent || (isRefusal && !shared.written)) member.goesAlone = true;
      else member.reject(error);
    }
  } finally {
    shared.leaveCallers();
  }
}

/** The record without some increments, so that each caller sees the number that its own has made. */
function before({ alias }: Store, entry: Entry, changes: readonly Change[]): Entry {
  const data = changes.reduce<unknown>(
    (rest, { path, add }) => (add ? minus(rest, alias.storedPath(path), add) : rest),
    entry.data,
  );
  return { ...entry, data: data as Fields };
}

function minus(value: unknown, [key, ...rest]: Path, amount: number): unknown {
  if (key === undefined) return typeof value === 'number' ? value - amount : exactlyMinus(value, amount);
  const child = childOf(value, key);
  if (child === undefined) return value;
  return Object.assign(isList(value) ? [...value] : { ...(value as Fields) }, { [key]: minus(child, rest, amount) });
}

/** For a `Long` or a `Decimal128`, which keeps its type and its digits. */
function exactlyMinus(value: unknown, amount: number): unknown {
  const type = (value as object).constructor as { fromString?: (text: string) => unknown };
  const exact = addDecimals(String(value), -amount);
  return exact && type.fromString ? type.fromString(exact) : Number(value) - amount;
}
