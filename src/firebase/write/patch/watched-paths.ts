import type { Call } from '../../../async/call.js';
import { startsWithPath, type Path } from '../../../base/values.js';
import { isArrayIndex } from '../../model/keys.js';
import { findScalar, keysOf, nodeAt } from '../node/nodes.js';
import type { RecordWatch } from '../node/record-watch.js';
import type { PatchNeeds } from './queued-patch.js';

const MAX_LISTENERS = 16;

/** Watches as little of a record as it takes to check some patches, and to give their results. */
export async function watchFor(watch: RecordWatch, needs: readonly PatchNeeds[], call: Call): Promise<void> {
  const paths = fewest(needs.flatMap((each) => each.watched));
  await watch.add(paths, call);
  // An absent field may lie inside a scalar or an array, which a write to it would destroy.
  for (const path of paths) {
    for (let parent = path.slice(0, -1); parent.length > 0; parent = parent.slice(0, -1)) {
      if (!watch.isCurrent || nodeAt(watch.moment.node(), parent) !== null) break;
      await watchMoreOf(watch, parent, call);
    }
  }
}

/**
 * Finds out whether there is an object at `path`, when nothing that is watched shows it. RTDB cannot say so without
 * sending a child. So this asks for one, and watches a scalar in it, or else all that is at `path`.
 */
export async function watchMoreOf(watch: RecordWatch, path: Path, call: Call): Promise<void> {
  const witness = await findWitness(watch, path, call);
  if (witness && !watch.covers(witness) && (await watch.addIfAllowed(witness, call))) return;
  await (path.length > 0 ? watch.add([path], call) : watch.addIfAllowed(path, call));
}

async function findWitness(watch: RecordWatch, path: Path, call: Call): Promise<Path | undefined> {
  const { store } = watch;
  try {
    // Numbers come first among keys, so the last key tells an object from an array.
    const last = await store.get(watch.refAt(path).orderByKey().limitToLast(1), call);
    const node: unknown = path.length > 0 ? last.exportVal() : store.layout.toFields(last.exportVal());
    const key = keysOf(node).find((each) => !isArrayIndex(each));
    return key === undefined ? undefined : [...path, key, ...(findScalar(nodeAt(node, [key]), () => true) ?? [])];
  } catch {
    // The rules may refuse this query and still allow the plain read.
    call.check();
    return undefined;
  }
}

/** Paths that cover all of these, none inside another. Where there are many, their parents stand for them. */
function fewest(paths: readonly Path[]): Path[] {
  const outermost: Path[] = [];
  for (const path of paths.toSorted((a, b) => a.length - b.length)) {
    if (!outermost.some((outer) => startsWithPath(path, outer))) outermost.push(path);
    if (outermost.length <= MAX_LISTENERS) continue;
    return fewest(paths.map((each) => each.slice(0, path.length - 1)));
  }
  return outermost;
}
