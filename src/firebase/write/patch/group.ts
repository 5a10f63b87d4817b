import { Call } from '../../../async/call.js';
import { Fault } from '../../../base/fault.js';
import { endOfTick } from '../../../base/timers.js';
import { ignore, startsWithPath, type Path } from '../../../base/values.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { isBusy } from '../../connection/faults.js';
import { pauseAfter } from '../../connection/retry.js';
import type { Wire } from '../../connection/wire.js';
import type { Store } from '../../model/store.js';
import { watching, type RecordWatch } from '../node/record-watch.js';
import type { Patch } from './needs.js';
import { QueuedPatch } from './queued-patch.js';
import { RecordWriter } from './record-writer.js';
import { nextRound } from './round.js';
import { sendRound } from './send-round.js';
import { watchFor, watchMoreOf } from './watched-paths.js';

const NOBODY_WAITS = new Fault('closed', 'every caller has had an answer, or has given up');

interface Line {
  waiting: QueuedPatch[];
  readonly emptied: Promise<void>;
}

/**
 * The patches that wait for each record of one repository, in the order of their calls.
 *
 * Those that wait together share one watch on the record, and go out in as few rounds as give the same outcome as one
 * by one. A patch that comes later gets a new watch: the old one may not yet show a write that its caller knows of.
 */
export class PatchLines {
  readonly #lines = new Map<string, Line>();

  constructor(
    private readonly store: Store,
    private readonly wire: Wire,
  ) {}

  /** `null` if there is no such record, or it does not match. */
  add(patch: Patch, call: Call): Promise<Entry | null> {
    const { identity } = patch;
    const queued = new QueuedPatch(this.store, patch, call);
    const line = this.#lines.get(identity.id);
    if (line) line.waiting.push(queued);
    else this.#lines.set(identity.id, { waiting: [queued], emptied: this.#serve(identity) });
    return queued.result;
  }

  /** What another write to the record must wait for, if anything, so as not to overtake a patch. */
  emptied({ id }: Identity): Promise<void> | undefined {
    return this.#lines.get(id)?.emptied;
  }

  async #serve(identity: Identity): Promise<void> {
    await endOfTick();
    const line = this.#lines.get(identity.id) as Line;
    while (line.waiting.length > 0) {
      const group = line.waiting.splice(0, line.waiting[0]?.goesAlone ? 1 : Infinity).filter(isWaiting);
      if (group.length > 0) await this.#writeGroup(identity, group);
      line.waiting = [...group.filter(isWaiting), ...line.waiting];
    }
    this.#lines.delete(identity.id);
  }

  /** Never rejects. Patches that have not been sent when the connection breaks are left waiting. */
  async #writeGroup(identity: Identity, group: readonly QueuedPatch[]): Promise<void> {
    const call = new Call();
    void Promise.allSettled(group.map(({ result }) => result)).then(() => call.stop(NOBODY_WAITS));
    for (let refusals = 0; ; refusals++) {
      const refusal = await watching(this.store, identity, (watch) => this.#tryGroup(watch, group, call));
      if (!refusal) return;
      for (const queued of group) queued.pauseFor(refusal);
      await pauseAfter(refusal, refusals, call).catch(ignore);
      for (const queued of group) queued.pauseFor(undefined);
      if (call.stopped) return;
    }
  }

  /** Gives the refusal of a server that was too busy. */
  async #tryGroup(watch: RecordWatch, group: readonly QueuedPatch[], call: Call): Promise<Fault | undefined> {
    try {
      const needs = group.filter(isWaiting).map((queued) => queued.needs);
      await watchFor(watch, needs, call);
      await writeRounds(new RecordWriter(watch, this.wire), group, call);
    } catch (error) {
      if (error instanceof Fault && isBusy(error)) return error;
      blame(group.filter(isWaiting), watch.denial?.scope, error);
    }
    return undefined;
  }
}

function isWaiting(queued: QueuedPatch): boolean {
  return queued.isWaiting;
}

/** A caller who may not read `denied` must not fail those who never asked for it. */
function blame(group: readonly QueuedPatch[], denied: Path | undefined, error: unknown): void {
  const guilty = group.filter(
    ({ needs }) => !denied || group.length === 1 || needs.scopes.some((scope) => startsWithPath(denied, scope)),
  );
  for (const queued of guilty) queued.reject(error);
  if (guilty.length === 0) for (const queued of group) queued.goesAlone = true;
}

async function writeRounds(writer: RecordWriter, group: readonly QueuedPatch[], call: Call): Promise<void> {
  const { watch } = writer;
  let hasSoughtWitness = false;
  while (watch.isCurrent) {
    const round = nextRound(watch, group);
    if (!round) return;
    if (round === 'unsure') {
      await (hasSoughtWitness ? watch.add([[]], call) : watchMoreOf(watch, [], call));
      hasSoughtWitness = true;
      continue;
    }
    await sendRound(writer, round);
    const losses = group.find(isWaiting)?.losses ?? 0;
    if (losses > 1) await call.backOff(losses - 2, 2, 100);
  }
}
