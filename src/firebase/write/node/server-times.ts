import type { Call } from '../../../async/call.js';
import { ignore, type Fields, type Path } from '../../../base/values.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import { fetchValue } from '../../connection/fetch.js';
import type { Store } from '../../model/store.js';
import { findServerValue, nodeAt, plainOf } from './nodes.js';
import { entryOfNode } from '../patch/effect.js';
import { watching, type RecordWatch } from './record-watch.js';

/** The time that the server gave to the write of `node`, which has just been accepted. One write has one time. */
export function timeShownBy(watch: RecordWatch, node: unknown): number | undefined {
  const path = findServerValue(node);
  const time = path && watch.isCurrent && plainOf(nodeAt(watch.moment.node(), path));
  return typeof time === 'number' ? time : undefined;
}

/** Runs the write of a whole record, and gives it with the time that the server has stored in it, if any. */
export async function writeWithTimes(
  store: Store,
  identity: Identity,
  data: Fields,
  call: Call,
  write: () => Promise<void>,
): Promise<Entry> {
  const path = findServerValue(data);
  if (!path) {
    await write();
    return { ...identity, data };
  }
  await store.link.whenConnected(call);
  return watching(store, identity, async (watch) => {
    // The listener goes out just ahead of the write, so it costs no round trip.
    watch.listen(path);
    await write();
    call.written = 1;
    return entryOfNode(identity, data, timeShownBy(watch, data) ?? (await fetchTime(watch, path, call)));
  });
}

/** Rules may allow a read only once the record exists. If they never do, this machine's time has to serve. */
async function fetchTime(watch: RecordWatch, path: Path, call: Call): Promise<number> {
  const snapshot = await fetchValue(watch.store.link, watch.refAt(path), call).catch(ignore);
  const time: unknown = snapshot?.val();
  return typeof time === 'number' ? time : Date.now();
}
