import type { Call } from '../../../async/call.js';
import { Fault, shorten } from '../../../base/fault.js';
import { sameValue, type Path } from '../../../base/values.js';
import { claimIn, LEASE } from '../../../driver/leases.js';
import { untilDecided, type Attempt, type Outcome, type Write } from '../../../driver/writes.js';
import { ALWAYS } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { retryWhileBusy } from '../../connection/retry.js';
import { noValues } from '../../model/encode.js';
import type { Store } from '../../model/store.js';
import { explaining, whyItReads, whyItWritesAll } from '../grants.js';
import { effectOf } from '../patch/effect.js';
import { NodeEditor } from './node-editor.js';
import { entryOfNode, findScalar, withoutPaths } from './nodes.js';
import { timeShownAt, watching, type RecordWatch } from './record-watch.js';
import { RecordWriter } from './record-writer.js';

/** Reads the whole record, works out what it is to become, and replaces it unless it has changed since. */
export function rewrite(store: Store, write: Write, call: Call): Promise<Outcome> {
  const attempt = async (watch: RecordWatch): Promise<Attempt> => {
    await explaining(watch.add([[]], call), whyItReads(write));
    if (!watch.isCurrent) return 'overtaken';
    const before = watch.moment.node();
    const entry = entryOfNode(write.identity, before);
    const isNew = before === null && (write.kind === 'set' || write.kind === 'merge');
    if (!isNew && !store.matcher(write.where)(entry)) return 'no-match';
    if (write.claim && claimIn(before) !== write.claim) return 'no-match';
    const kept = 'over' in write && !isNew ? write.over?.(entry) : undefined;
    const changed = await nextNode(store, kept ?? write, entry, before);
    const next = write.claim ? withoutPaths(changed, [LEASE.path]) : changed;
    if (next === null && (write.kind === 'update' || write.kind === 'modify')) throw noValues();

    await store.link.whenConnected(call);
    if (!watch.isCurrent || !sameValue(watch.moment.node(), before)) return 'overtaken';
    const start = watch.moment;
    const swapping = call.write(() => new RecordWriter(watch).swap([], before, next));
    const accepted = await explaining(swapping, whyItWritesAll(write));
    if (accepted) return next === null ? entry : entryOfNode(entry, next, timeShownAt(accepted, next));
    const cutText = watch.moment === start && findScalar(before, isCutText);
    if (cutText) throw cannotCommit(write.identity, cutText);
    return 'overtaken';
  };
  return untilDecided(store.link, call, () => retryWhileBusy(call, () => watching(store, write.identity, attempt)));
}

async function nextNode(store: Store, write: Write, entry: Entry, node: unknown): Promise<unknown> {
  if (write.kind === 'set') return store.encoder(entry).record(write.data);
  if (write.kind === 'modify') return new NodeEditor(store, entry).edited(node, await write.editor(entry, entry.data));
  if ('changes' in write) return effectOf(store, node === null ? write : { ...write, where: ALWAYS }, node)?.next;
  await write.checkReadable?.(entry);
  return null;
}

/** No encoding has such text, so a server may hash it in another way than we do. */
function isCutText(scalar: unknown): boolean {
  return typeof scalar === 'string' && !scalar.isWellFormed();
}

function cannotCommit({ id }: Identity, field: Path): Fault {
  const path = field.join('.');
  const problem = 'holds text that is cut inside a character, so no write can depend on the whole record';
  const wayOut = 'Replace that value with update() or set()';
  return new Fault('unsupported', `"${shorten(path)}" of record "${shorten(id)}" ${problem}. ${wayOut}`, {
    issues: [{ path, message: problem }],
  });
}
