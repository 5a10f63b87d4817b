import type { Call } from '../../../async/call.js';
import { Fault, shorten } from '../../../base/fault.js';
import { sameValue, type Fields, type Path } from '../../../base/values.js';
import { untilDecided, type Attempt, type Outcome, type Write } from '../../../driver/writes.js';
import { ALWAYS } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { connectionLost, toFault } from '../../connection/faults.js';
import { pathTo, placeOf } from '../../connection/link.js';
import { retryWhileBusy } from '../../connection/retry.js';
import { isMishashed, transactionFailure } from '../../connection/sdk-internals.js';
import { noValues } from '../../model/encode.js';
import type { Store } from '../../model/store.js';
import { effectOf } from '../patch/effect.js';
import { NodeEditor } from './node-editor.js';
import { entryOfNode, findScalar } from './nodes.js';
import { timeShownBy, watching, type Moment, type RecordWatch } from './record-watch.js';

/** Reads the whole record, works out what it is to become, and writes that in a transaction. */
export function rewrite(store: Store, write: Write, call: Call): Promise<Outcome> {
  const attempt = async (watch: RecordWatch): Promise<Attempt> => {
    await watch.add([[]], call);
    if (!watch.isCurrent) return 'overtaken';
    const start = watch.moment;
    const entry = entryOfNode(write.identity, start.node());
    const isNew = start.node() === null && (write.kind === 'set' || write.kind === 'merge');
    if (!isNew && !store.matcher(write.where)(entry)) return 'no-match';
    const kept = 'over' in write && !isNew ? write.over?.(entry) : undefined;
    const next = await nextNode(store, kept ?? write, entry, start.node());
    if (next === null && (write.kind === 'update' || write.kind === 'modify')) throw noValues();
    if (!(await transact(watch, start, next && store.layout.toStored(next as Fields), call))) return 'overtaken';
    return next === null ? entry : entryOfNode(entry, next, timeShownBy(watch, next));
  };
  return untilDecided(store.link, call, () => retryWhileBusy(call, () => watching(store, write.identity, attempt)));
}

async function nextNode(store: Store, write: Write, entry: Entry, node: unknown): Promise<unknown> {
  if (write.kind === 'set') return store.encoder(entry).record(write.data);
  if (write.kind === 'modify') return new NodeEditor(store, entry).edited(node, await write.editor(entry, entry.data));
  if ('changes' in write) return effectOf(store, { ...write, where: ALWAYS }, node)?.next;
  await write.checkReadable?.(entry);
  return null;
}

/**
 * Replaces the record, unless it has changed since `start`. The SDK runs a transaction's function on guesses, and
 * commits the previous guess if it throws. So none of the caller's code runs in it.
 */
async function transact(watch: RecordWatch, start: Moment, next: unknown, call: Call): Promise<boolean> {
  const { store, identity } = watch;
  const ref = watch.refAt([]);
  const cutText = findScalar(start.node(), endsInsideCharacter);
  if (cutText) throw cannotCommit(identity, cutText, 'text that is cut inside a character');

  const expected = entryOfNode(identity, start.node()).data;
  let attempts = 0;
  let culprit: Path | undefined;
  const propose = (current: unknown): unknown => {
    // `current` shows no priorities, and the watch does not show this app's other transactions.
    const isUnchanged = sameValue(watch.moment.node(), start.node()) && isSameData(store, identity, current, expected);
    if (call.stopped || !isUnchanged) return undefined;
    // A second attempt on the same data means that the server has refused its hash.
    if (attempts++ > 0) culprit = findScalar(start.node(), hasWrongHash);
    return culprit ? undefined : next;
  };
  await store.link.whenConnected(call);
  try {
    const { committed } = await call.write(() =>
      store.link.unsafeToOverwrite.track([pathTo(ref)], ref.transaction(propose, undefined, false)),
    );
    if (culprit) throw cannotCommit(identity, culprit, 'a value that the Firebase SDK hashes wrongly');
    return committed;
  } catch (error) {
    call.check();
    const failure = transactionFailure(error);
    if (failure === 'overtaken') return false;
    throw failure === 'disconnected'
      ? connectionLost(store.link.address, error)
      : toFault(error, `write all of ${placeOf(ref)}`);
  }
}

/** Both pass through `entryOfNode`, since the SDK may give an array with holes where that gives an object. */
function isSameData(store: Store, identity: Identity, current: unknown, expected: unknown): boolean {
  return sameValue(entryOfNode(identity, store.layout.toFields(current)).data, expected);
}

/** The SDK throws while it hashes such text, and its queue of transactions never recovers. */
function endsInsideCharacter(scalar: unknown): boolean {
  return typeof scalar === 'string' && /[\ud800-\udbff]/.test(scalar.slice(-1));
}

function hasWrongHash(scalar: unknown): boolean {
  return typeof scalar === 'string' ? !scalar.isWellFormed() : typeof scalar === 'number' && isMishashed(scalar);
}

function cannotCommit({ id }: Identity, field: Path, what: string): Fault {
  const path = field.join('.');
  const problem = `holds ${what}, so no transaction on the record can commit`;
  const wayOut = 'Replace that value with merge() or set(), which use no transaction';
  return new Fault('unsupported', `"${shorten(path)}" of record "${shorten(id)}" ${problem}. ${wayOut}`, {
    issues: [{ path, message: problem }],
  });
}
