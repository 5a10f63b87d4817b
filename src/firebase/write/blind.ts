import type { Call } from '../../async/call.js';
import { pool } from '../../async/pool.js';
import { Fault, invalid, shorten, within } from '../../base/fault.js';
import type { Fields, Path } from '../../base/values.js';
import type { Identity } from '../../query/dialect.js';
import type { Change } from '../../records/changes.js';
import { exceedsWriteLimit } from '../connection/faults.js';
import { fetchValue } from '../connection/fetch.js';
import { refusalOf } from '../connection/sdk-internals.js';
import { serverIncrement } from '../model/encode.js';
import { isArrayIndex } from '../model/keys.js';
import type { Store } from '../model/store.js';
import { NodeEditor } from './node/node-editor.js';
import { isDense, nodeAt, withNode } from './node/nodes.js';

export interface RecordChanges {
  readonly store: Store;
  readonly identity: Identity;
  readonly changes: readonly Change[];
}

/** Sends a batch as one multi-path update. */
export async function commit({ link, ref }: Store, writes: readonly RecordChanges[], call: Call): Promise<void> {
  const values: Fields = {};
  // A batch that has nothing to read is sent at once, so that the caller's next write cannot overtake it.
  const mustRead = writes.some(({ store, changes }) => changes.some(({ path }) => listAbove(store, path)));
  const lists = mustRead ? await Promise.all(writes.map((write) => readLists(write, call))) : [];
  for (const [index, write] of writes.entries()) {
    try {
      const prefix = write.store.path.map((key) => `${key}/`).join('');
      for (const [path, value] of Object.entries(valuesOf(write, lists[index]))) values[prefix + path] = value;
    } catch (error) {
      throw within(`record "${shorten(write.identity.id)}"`, error);
    }
  }
  checkApart(values);
  try {
    await link.update(ref.root, values, call);
  } catch (error) {
    if (!(error instanceof Fault && exceedsWriteLimit(error))) throw error;
    const reason = 'A batch is all or nothing, so liverepo cannot split it';
    throw new Fault(error.code, `${error.message}. ${reason}`, error.details);
  }
}

/** The changes as a multi-path update of the repository's reference. `lists` holds those that they lead into. */
export function valuesOf({ store, identity, changes }: RecordChanges, lists: unknown = null): Fields {
  const entries = changes.map((change): [string, unknown] => {
    const place = lists === null ? change.path : placeInLists(new NodeEditor(store, identity), lists, change.path);
    return [[identity.key, ...store.layout.storedPath(place)].join('/'), encodeChange(store, identity, change)];
  });
  return Object.fromEntries(entries);
}

/** The declared list that a path leads into, if any. Its elements may be stored under any keys. */
export function listAbove({ declared }: Store, path: Path): Path | undefined {
  const depth = path.findIndex((_, length) => declared.at(path.slice(0, length)).kind === 'list');
  return depth < 0 ? undefined : path.slice(0, depth);
}

/** The node of a record that has only the lists which the changes lead into. */
async function readLists({ store, identity, changes }: RecordChanges, call: Call): Promise<unknown> {
  const lists = changes.map(({ path }) => listAbove(store, path)).filter((list) => list !== undefined);
  let root: unknown = null;
  await pool([...new Map(lists.map((list) => [list.join('/'), list])).values()], Infinity, call, async (list) => {
    const ref = store.refOf([identity.key, ...store.layout.storedPath(list)].join('/'));
    try {
      const snapshot = await fetchValue(store.link, ref, call);
      root = withNode(root, list, snapshot.exportVal());
    } catch (error) {
      // A client that may only write can still name an element of a plain array.
      if (!(error instanceof Fault && error.code === 'permission-denied')) throw error;
    }
  });
  return root;
}

/** Past the end of a list with gaps or push keys, an index taken as a key would hit some other place in it. */
function placeInLists(editor: NodeEditor, lists: unknown, path: Path): Path {
  const place = editor.locate(lists, path);
  for (const [depth, key] of path.entries()) {
    const keys = editor.listKeys(nodeAt(lists, place.slice(0, depth)), path.slice(0, depth));
    if (keys && !isDense(keys) && isArrayIndex(key) && Number(key) >= keys.length) {
      throw invalid(path.join('.'), 'is past the end of its list. Use append() outside the batch');
    }
  }
  return place;
}

function encodeChange(store: Store, identity: Identity, { path, value, add, list }: Change): unknown {
  if (list) {
    const problem = `uses ${list.kind}(), which RTDB cannot make atomic in a batch`;
    const message = `${problem}. Use update() or merge() outside the batch, or set the whole array`;
    const name = path.join('.');
    throw new Fault('unsupported', `"${shorten(name)}" ${message}`, { issues: [{ path: name, message }] });
  }
  const encoder = store.encoder(identity);
  if (path.length === 0) return value === undefined ? null : store.layout.toStored(encoder.record(value as Fields));
  const encoded = encoder.field(add ?? value ?? null, path);
  return add === undefined ? encoded : serverIncrement(add);
}

/** One repository may lie inside a record of another. */
function checkApart(values: Fields): void {
  for (const path of Object.keys(values)) {
    const keys = path.split('/');
    const prefixes = keys.map((_, depth) => keys.slice(0, depth).join('/'));
    const outer = prefixes.find((prefix) => Object.hasOwn(values, prefix));
    if (!outer) continue;
    throw invalid('', `/${shorten(path)} lies inside /${shorten(outer)}, which is also written. Keep one write`);
  }
}

// RTDB takes 16 MB in one write from an SDK, and a character may need three bytes.
const MAX_UPDATE_LENGTH = 4 * 2 ** 20;

export type Child = readonly [key: string, node: unknown];

/** Writes many children of one reference, in their order, in as few updates as Firebase's limits on a write allow. */
export class Splitter {
  /** Only a refusal tells how many Cloud Functions each child triggers, so what it has taught is kept. */
  #mostChildren = Infinity;

  constructor(private readonly store: Store) {}

  async write(children: readonly Child[], call: Call, onWritten: (count: number) => void): Promise<void> {
    const { link, ref } = this.store;
    let most = this.#mostChildren;
    for (let start = 0; start < children.length;) {
      const part = firstPart(children.slice(start, start + most));
      try {
        await link.update(ref, Object.fromEntries(part), call);
      } catch (error) {
        if (part.length === 1 || !exceedsWriteLimit(error)) throw error;
        most = Math.ceil(part.length / 2);
        if (refusalOf((error as Fault).details.cause) === 'too-many-triggers') this.#mostChildren = most;
        continue;
      }
      start += part.length;
      onWritten(part.length);
    }
  }
}

function firstPart(children: readonly Child[]): readonly Child[] {
  let length = 0;
  const end = children.findIndex(
    ([key, node]) => (length += key.length + JSON.stringify(node).length) > MAX_UPDATE_LENGTH,
  );
  return end < 0 ? children : children.slice(0, Math.max(end, 1));
}
