import { Call } from '../../../async/call.js';
import { AGAIN, retry } from '../../../async/retry.js';
import { Fault, shorten } from '../../../base/fault.js';
import { ignore, sameValue, type Path } from '../../../base/values.js';
import { connectionLost } from '../../connection/faults.js';
import { keysOf, nodeAt, withNode, withoutPaths } from '../node/nodes.js';
import type { Moment } from '../node/record-watch.js';
import type { RecordWriter } from '../node/record-writer.js';

/** With the pauses between them, these last about a second. */
const MAX_TRIES = 7;

interface Moments {
  /** When the writes were sent. */
  readonly start: Moment;
  /** When the first and the last of them were accepted. */
  readonly first: Moment;
  readonly last: Moment;
}

/**
 * Undoes writes to `paths` that landed after the record had been deleted. RTDB has no "update if it exists". Say that we
 * see `{ name: 'Ada', age: 36 }` and send `{ city: 'Rome' }`, and another client's delete gets there first. The record
 * is now `{ city: 'Rome' }`. The watch has shown the gap before the acknowledgement, so we remove `city` again, and the
 * caller learns that there is no such record.
 *
 * `false` if the writes may stay, because the record was there after all or had been made anew.
 */
export async function takeBack(writer: RecordWriter, paths: readonly Path[], moments: Moments): Promise<boolean> {
  try {
    const before = moments.first.previous();
    if (isMadeAnew(before, paths, moments) || (await hasUnwatchedFields(writer))) return false;
    const distinct = new Map(paths.map((path) => [path.join('/'), path]));
    await restore(writer, [...distinct.values()], before, moments);
    return true;
  } catch (error) {
    const record = `record "${shorten(writer.watch.identity.id)}"`;
    const problem = `${record} was deleted during the update, and the fields that it wrote could not be removed again`;
    const code = error instanceof Fault ? error.code : 'internal';
    throw new Fault(code, `${problem}. Delete the record`, { outcomeUnknown: true, cause: error });
  }
}

/**
 * A record with `name` and `age` again is taken for a new one. One with only `age` is taken for the work of another late
 * writer, who will undo its part.
 */
function isMadeAnew(before: unknown, paths: readonly Path[], { start, first, last }: Moments): boolean {
  const hasOthers = ({ node }: Moment): boolean => withoutPaths(node(), paths) !== null;
  if (before !== null && isComplete(before, start)) return true;
  // In the first case the write changed nothing: a new record with the same values came in one step.
  return (before === null && hasOthers(first)) || (hasOthers(last) && isComplete(last.node(), start));
}

function isComplete(root: unknown, start: Moment): boolean {
  return keysOf(start.node()).every((key) => nodeAt(root, [key]) !== null);
}

async function hasUnwatchedFields({ watch }: RecordWriter): Promise<boolean> {
  if (watch.covers([])) return false;
  const watched = [...watch.paths];
  // This goes on when the callers have given up. The answer or the loss of the connection ends it.
  if (watch.isCurrent) await watch.add([[]], new Call());
  if (!watch.isCurrent) throw watch.denial?.fault ?? connectionLost(watch.store.link.address);
  return withoutPaths(watch.moment.node(), watched) !== null;
}

/**
 * Every write here is guarded, so nothing that another client has written since is lost. If that client was late too,
 * it is about to put our values back, so they are tried again for a while.
 */
async function restore(writer: RecordWriter, paths: readonly Path[], before: unknown, moments: Moments): Promise<void> {
  const { watch } = writer;
  const { link } = watch.store;
  const after = moments.last.node();
  const restored = paths.reduce((root, path) => withNode(root, path, nodeAt(before, path)), after);
  const swap = (path: Path): Promise<unknown> =>
    watch.isCurrent ? writer.swap(path, after, restored) : Promise.reject(connectionLost(link.address));
  let left = paths.filter((path) => !sameValue(nodeAt(after, path), nodeAt(restored, path)));
  await retry(new Call(), 'takeBack', async (failures) => {
    // Rules that demand some fields allow only the whole record to go, and rules by field allow only the fields.
    if (await swap([]).catch(ignore)) return undefined;
    const swapped = await Promise.all(left.map(swap));
    const now = watch.moment.node();
    left = left.filter((path, index) => !swapped[index] && nodeAt(now, path) !== null);
    return left.length === 0 || failures + 1 === MAX_TRIES || isComplete(now, moments.start) ? undefined : AGAIN;
  });
}
