// What both databases share of the lease in a job. It is a stored format.
import { Fault, inStoredRecord } from '../base/fault.js';
import { childOf, valueAt } from '../base/values.js';
import type { Field } from '../query/criteria.js';
import type { Entry } from '../query/dialect.js';

/** The field of a job that has its lease, which no record shows. On RTDB, also the node of the consumers' state. */
export const OWN_KEY = '_liverepo';
export const LEASE: Field = { name: OWN_KEY, path: [OWN_KEY] };
export const LEASE_FORMAT = 1;

export function claimIn(stored: unknown): unknown {
  return valueAt(stored, [OWN_KEY, 'claim']);
}

export function attemptIn(stored: unknown): number {
  const attempt = valueAt(stored, [OWN_KEY, 'attempt']);
  return typeof attempt === 'number' ? attempt : 0;
}

export function checkLeaseFormat({ id, data }: Entry): void {
  const format = childOf(data[OWN_KEY], 'format');
  if (typeof format === 'number' && format > LEASE_FORMAT)
    throw inStoredRecord(id, newerFormat('its lease', format, LEASE_FORMAT));
}

export function newerFormat(what: string, format: number, known: number): Fault {
  const problem = `${what} has format ${format}, and this release of liverepo knows only format ${known}`;
  return new Fault('unsupported', `${problem}. Upgrade liverepo`);
}
