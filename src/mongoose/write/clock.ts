import type { Call } from '../../async/call.js';
import { now } from '../../base/timers.js';
import { toFault } from '../connection/faults.js';
import type { Link } from '../connection/link.js';
import type { Store } from '../model/store.js';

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
    throw toFault(error, link.address, false);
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
