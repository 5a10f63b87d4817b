import { Call } from '../../../async/call.js';
import { AGAIN, pause, retry, type Again } from '../../../async/retry.js';
import { explainDenial, Fault, isDenial } from '../../../base/fault.js';
import { startsWithPath, type Path } from '../../../base/values.js';
import { isBusy } from '../../connection/faults.js';
import { withoutReading, writeBlindly } from '../blind.js';
import { whyItReads } from '../grants.js';
import { watching, type RecordWatch } from '../node/record-watch.js';
import { RecordWriter } from '../node/record-writer.js';
import type { QueuedPatch } from './queued-patch.js';
import { nextRound } from './round.js';
import { sendRound } from './send-round.js';
import { watchFor, watchMoreOf } from './watched-paths.js';

const NOBODY_WAITS = new Fault('closed', 'every caller has had an answer, or has given up');

/**
 * Writes patches of one record that have waited in line together. They share one watch, and go out in as few rounds as
 * give the same outcome as one by one. A patch that comes later gets a new watch: the old one may not yet show a write
 * that its caller knows of. Those that have not been sent when the connection breaks are left waiting.
 */
export async function writePatches(group: readonly QueuedPatch[]): Promise<void> {
  const [{ store, patch }] = group as [QueuedPatch];
  const call = new Call();
  void Promise.allSettled(group.map(({ member }) => member.outcome)).then(() => call.stop(NOBODY_WAITS));
  async function attempt(watch: RecordWatch, failures: number): Promise<Again | undefined> {
    if (failures > 0) for (const queued of group) queued.pauseFor(undefined);
    try {
      const needs = group.filter(isWaiting).map((queued) => queued.needs);
      await watchFor(watch, needs, call);
      await writeRounds(new RecordWriter(watch), group, call);
    } catch (error) {
      if (!isBusy(error)) return blame(group.filter(isWaiting), watch.denial?.path, error);
      for (const queued of group) queued.pauseFor(error as Fault);
      return AGAIN;
    }
    return undefined;
  }
  await retry(call, 'outage', (failures) => watching(store, patch.identity, (watch) => attempt(watch, failures)));
}

function isWaiting(queued: QueuedPatch): boolean {
  return queued.isWaiting;
}

/** A caller who may not read `denied` must not fail those who never asked for it. */
async function blame(group: readonly QueuedPatch[], denied: Path | undefined, error: unknown): Promise<undefined> {
  const isGuilty = ({ needs }: QueuedPatch): boolean =>
    !denied || group.length === 1 || needs.watched.some((path) => startsWithPath(denied, path));
  const settle = async ({ store, patch, member }: QueuedPatch): Promise<void> => {
    const blind = isDenial(error) && withoutReading(store, patch);
    if (blind) await writeBlindly(store, blind, member.call).then(member.resolve, member.reject);
    else member.reject(explainDenial(error, whyItReads(patch)));
  };
  // A merge that goes on without reading must not overtake those that are spared.
  if (group.every(isGuilty)) await Promise.all(group.map(settle));
  else for (const queued of group) queued.member.goesAlone = true;
}

async function writeRounds(writer: RecordWriter, group: readonly QueuedPatch[], call: Call): Promise<void> {
  const { watch } = writer;
  let hasSoughtWitness = false;
  while (watch.isCurrent) {
    const round = nextRound(watch, group);
    if (!round) return;
    if (round === 'unsure') {
      await (hasSoughtWitness ? watch.addIfAllowed([], call) : watchMoreOf(watch, [], call));
      hasSoughtWitness = true;
      continue;
    }
    await sendRound(writer, round);
    const losses = group.find(isWaiting)?.losses ?? 0;
    if (losses > 1) await pause(call, 'lostRace', losses - 2);
  }
}
