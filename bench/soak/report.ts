import { bytes, figure, table } from '../support/format.js';
import { RECOVERY_SECONDS } from './audience.js';
import { CATCH_UP_SECONDS, type BackgroundTotals } from './background-books.js';
import type { Activity } from './consumer.js';
import type { Counts, FindingKind } from './findings.js';
import type { Ledger } from './ledger.js';
import { DATABASES } from './records.js';
import type { Saboteur } from './saboteur.js';
import { STALE_SECONDS } from './witness.js';

/** What the process of the live queries holds, and what the servers hold for it. */
export interface Usage {
  readonly listeners: number;
  readonly cursors: number;
  readonly heap: number;
  /** A part of `heap`. */
  readonly compiledCode: number;
}

export interface Outcome {
  /** From each process. */
  readonly counts: readonly Counts[];
  /** With every query stopped: after the warm-up, and after the soak. */
  readonly leftOver: readonly [Usage, Usage];
  /** With the queries running, after each round. */
  readonly running: readonly Usage[];
  readonly ledgers: readonly Ledger[];
  readonly activity: Activity;
  /** Calls of the bare SDK beside the live queries. */
  readonly appCalls: number;
  readonly background: readonly BackgroundTotals[];
  readonly saboteurs: readonly Saboteur[];
  /** The length of the rounds with faults, without their checks. */
  readonly faultySeconds: number;
}

interface Check {
  readonly name: string;
  readonly found: string;
  readonly allowed: string;
  readonly isMet: boolean;
}

/** The heap is never the same twice: the engine compiles more code, and pools and results change size. */
const HEAP_ALLOWANCE = 0.1;

const FINDINGS: Readonly<Record<FindingKind, string>> = {
  lost: 'Acknowledged writes lost, or writes wrongly applied',
  stuck: `Queries still reconnecting ${RECOVERY_SECONDS} s after the faults`,
  diverged: 'Results that diverged',
  stale: `Results that were ${STALE_SECONDS} s stale and said 'live'`,
  illegal: 'Illegal events',
  error: 'Errors that an outage does not excuse',
  replaced: 'Sound RTDB sockets replaced while the server was blocked',
  miscopied: `Records wrong in a consumer's target ${CATCH_UP_SECONDS} s after the faults`,
  unfinished: 'Jobs lost',
  repeated: 'Jobs finished twice',
};

export function report(outcome: Outcome): { text: string; hasPassed: boolean } {
  const checks = checksOf(outcome);
  const rows = checks.map(({ name, found, allowed, isMet }) => [name, found, allowed, isMet ? 'ok' : 'FAILED']);
  const text = [table(['Check', 'Found', 'Allowed', 'Result'], rows), '', ...summary(outcome)].join('\n');
  return { text, hasPassed: checks.every(({ isMet }) => isMet) };
}

function checksOf({
  counts,
  leftOver: [before, after],
  running,
  ledgers,
  activity,
  appCalls,
  background,
  saboteurs,
}: Outcome): Check[] {
  const findings = (Object.keys(FINDINGS) as FindingKind[]).map((kind): Check => {
    const count = sum(counts.map((each) => each[kind]));
    return { name: FINDINGS[kind], found: figure(count), allowed: '0', isMet: count === 0 };
  });
  // A writer that never got through would have had nothing to lose.
  const fewest = Math.min(...ledgers.map(({ tasks, writes }) => writes.acknowledged - tasks.length));
  const [first, last] = [running[0], running.at(-1)];
  return [
    ...findings,
    recoveryCheck(activity.slowestRecoveryMs / 1000),
    countCheck('Listeners left over', before.listeners, after.listeners),
    countCheck('Server cursors left over', before.cursors, after.cursors),
    heapCheck('Heap left over', before.heap, after.heap),
    ...(first && last && first !== last ? [heapCheck('Heap in use, first to last round', first.heap, last.heap)] : []),
    effortCheck('Writes by the least lucky writer', fewest),
    effortCheck('Checks for staleness', activity.stalenessChecks),
    effortCheck("The app's own SDK calls", appCalls),
    ...background.map(({ database, jobsFinished }) => effortCheck(`Jobs finished on ${database}`, jobsFinished)),
    ...saboteurs.map(({ database, inflicted }) => effortCheck(`Faults on ${database}`, sum([...inflicted.values()]))),
  ];
}

/** A process that stalls past the deadline may find every query recovered when it next looks. */
function recoveryCheck(seconds: number): Check {
  const name = "Longest time from a round's faults until no query was reconnecting";
  return {
    name,
    found: `${seconds.toFixed(1)} s`,
    allowed: `${RECOVERY_SECONDS} s`,
    isMet: seconds <= RECOVERY_SECONDS,
  };
}

/** A run that has tried nothing has proved nothing. */
function effortCheck(name: string, count: number): Check {
  return { name, found: figure(count), allowed: '1 or more', isMet: count > 0 };
}

function countCheck(name: string, before: number, after: number): Check {
  return { name, found: `${before} → ${after}`, allowed: 'no growth', isMet: after <= before };
}

function heapCheck(name: string, before: number, after: number): Check {
  const [found, allowed] = [`${bytes(before)} → ${bytes(after)}`, `${100 * HEAP_ALLOWANCE}% more`];
  return { name, found, allowed, isMet: after <= before * (1 + HEAP_ALLOWANCE) };
}

function summary({
  leftOver: [before, after],
  ledgers,
  activity,
  background,
  saboteurs,
  faultySeconds,
}: Outcome): string[] {
  const writes = DATABASES.map((database) => {
    const total = (outcome: keyof Ledger['writes']): string =>
      figure(sum(ledgers.filter((ledger) => ledger.database === database).map((ledger) => ledger.writes[outcome])));
    return `- Writes to ${database}: ${total('acknowledged')} acknowledged, ${total('refused')} refused, ${total('unknown')} of unknown outcome.`;
  });
  const faults = saboteurs.map(({ database, inflicted }) => {
    return `- Faults on ${database}: ${[...inflicted].map(([name, count]) => `${name} (${count})`).join(', ') || 'none'}.`;
  });
  const { started, values, reconnections } = activity;
  return [
    '"Left over" is with every query stopped, after the warm-up and then after the soak.',
    `Of the heap left over, compiled code is ${bytes(before.compiledCode)} → ${bytes(after.compiledCode)}.`,
    'In the warm-up and the soak together:',
    '',
    `- Live queries: ${figure(started)} started, ${figure(values)} values checked, ${figure(reconnections)} reconnections.`,
    `- Rounds with faults: ${Math.round(faultySeconds)} s.`,
    ...writes,
    ...background.map(
      ({ database, noteWrites, jobsFinished }) =>
        `- Workers on ${database}: ${figure(noteWrites)} writes for the consumer, ${figure(jobsFinished)} jobs finished.`,
    ),
    ...faults,
  ];
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
