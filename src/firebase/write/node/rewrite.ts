import type { Call } from '../../../async/call.js';
import { Fault, shorten } from '../../../base/fault.js';
import { sameValue, type Fields, type Path } from '../../../base/values.js';
import { RETRY, type Editor, type TakeTarget, type Target } from '../../../driver/writes.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { connectionLost, toFault } from '../../connection/faults.js';
import { pathTo, placeOf } from '../../connection/link.js';
import { retryWhileBusy } from '../../connection/retry.js';
import { isMishashed, transactionFailure } from '../../connection/sdk-internals.js';
import { noValues } from '../../model/encode.js';
import type { Store } from '../../model/store.js';
import { NodeEditor } from './node-editor.js';
import { entryOfNode, findScalar } from './nodes.js';
import { timeShownBy, watching, type Moment, type RecordWatch } from './record-watch.js';

type Attempt = Promise<Entry | null | typeof RETRY>;

export function edit(store: Store, target: Target, editor: Editor, call: Call): Attempt {
  return withMatch(store, target, call, async (watch, entry) => {
    const start = watch.moment;
    const next = new NodeEditor(store, entry).edited(start.node(), await editor(entry, entry.data));
    if (next === null) throw noValues();
    if (!(await transact(watch, start, store.layout.toStored(next as Fields), call))) return RETRY;
    return entryOfNode(entry, next, timeShownBy(watch, next));
  });
}

export function take(store: Store, target: TakeTarget, call: Call): Attempt {
  return withMatch(store, target, call, async (watch, entry) => {
    const start = watch.moment;
    await target.checkReadable?.(entry);
    return (await transact(watch, start, null, call)) ? entry : RETRY;
  });
}

/** Tells whether the id was free. It is for an SDK that gives no `Wire`. */
export async function insertByTransaction(
  store: Store,
  identity: Identity,
  node: unknown,
  call: Call,
): Promise<boolean> {
  for (;;) {
    const isInserted = await watching(store, identity, async (watch) => {
      await watch.add([[]], call);
      if (watch.isCurrent && watch.moment.node() !== null) return false;
      return (await transact(watch, watch.moment, node, call)) || RETRY;
    });
    if (isInserted !== RETRY) return isInserted;
  }
}

function withMatch(
  store: Store,
  { identity, where }: Target,
  call: Call,
  write: (watch: RecordWatch, entry: Entry) => Attempt,
): Attempt {
  const attempt = async (watch: RecordWatch): Attempt => {
    await watch.add([[]], call);
    if (!watch.isCurrent) return RETRY;
    const entry = entryOfNode(identity, watch.moment.node());
    return store.matcher(where)(entry) ? write(watch, entry) : null;
  };
  return retryWhileBusy(call, () => watching(store, identity, attempt));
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
      store.link.transactions.track([pathTo(ref)], ref.transaction(propose, undefined, false)),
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
