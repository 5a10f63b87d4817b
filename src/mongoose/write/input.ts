// The core hands over data in the terms of records. Everything else in this folder works in those of stored documents.

import type { Call } from '../../async/call.js';
import { now } from '../../base/timers.js';
import type { Fields } from '../../base/values.js';
import type { Write } from '../../driver/writes.js';
import type { Entry } from '../../query/dialect.js';
import type { Change } from '../../records/changes.js';
import { mapEdits, type Edit } from '../../records/edits.js';
import { replaceServerTimes, serverTimePaths } from '../../records/patch.js';
import type { Link } from '../connection/link.js';
import { checkKeys } from '../model/patches.js';
import type { Store } from '../model/store.js';

export function storedWrite<Given extends Write>(store: Store, given: Given): Given {
  const write: Write = given;
  const over = 'over' in write && write.over;
  const stored = over ? { ...given, over: (entry: Entry) => storedWrite(store, over(entry)) } : given;
  if (write.kind === 'set') return { ...stored, data: storedFields(store, write.data) };
  if (!('changes' in write)) return given;
  const onCreate = 'onCreate' in write && write.onCreate && { onCreate: storedFields(store, write.onCreate) };
  return { ...stored, changes: storedChanges(store, write.changes), ...onCreate };
}

export function storedFields({ model, alias }: Store, data: Fields): Fields {
  checkKeys(model, data, []);
  return alias.storedFields(data);
}

export function storedChanges({ model, alias }: Store, changes: readonly Change[]): Change[] {
  for (const { path, list } of changes) checkKeys(model, list?.values, path);
  return changes.map((change) => ({ ...change, path: alias.storedPath(change.path) }));
}

export function storedEdits({ model, alias }: Store, edits: readonly Edit[]): Edit[] {
  const checked = mapEdits(edits, (value, path) => {
    checkKeys(model, value, path);
    return value;
  });
  return checked.map((edit) => ({ ...edit, path: alias.storedPath(edit.path) }));
}

/** A document's hooks and validators need a real date in the place of `serverTime()`. */
export async function withTimes<T>(store: Store, input: T, call: Call): Promise<T> {
  if (serverTimePaths(input).length === 0) return input;
  const time = await serverNow(store, call);
  return replaceServerTimes(input, () => new Date(time));
}

interface Reading {
  /** How far the server's clock is ahead of this machine's. */
  readonly lead: Promise<number>;
  readonly wallTime: number;
  readonly steadyTime: number;
}

const GOOD_FOR = 600_000;
const LARGEST_JUMP = 1000;
const readings = new WeakMap<Link, Reading>();

/** The server's time, for one round trip in ten minutes. */
export async function serverNow({ remote: { link } }: Store, call: Call): Promise<number> {
  await link.whenConnected(call);
  let reading = readings.get(link);
  if (!reading || isStale(reading)) {
    reading = { lead: measureLead(link), wallTime: Date.now(), steadyTime: now() };
    readings.set(link, reading);
  }
  try {
    const lead = await call.race(reading.lead);
    return Date.now() + lead;
  } catch (error) {
    // The request may hang on a silent socket, so the next call asks again.
    readings.delete(link);
    throw error;
  }
}

/** The two clocks part when this machine's is set, or the process has been frozen. */
function isStale({ wallTime, steadyTime }: Reading): boolean {
  const age = now() - steadyTime;
  return age > GOOD_FOR || Math.abs(Date.now() - wallTime - age) > LARGEST_JUMP;
}

/** The smallest correction that agrees with the answer. Clocks that are in step get none, however slow the network. */
async function measureLead(link: Link): Promise<number> {
  const asked = Date.now();
  const { localTime } = await link.command({ hello: 1 });
  const time = localTime instanceof Date ? localTime.getTime() : asked;
  return time - Math.min(Math.max(time, asked), Date.now());
}
