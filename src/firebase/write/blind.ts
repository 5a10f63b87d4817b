import type { Call } from '../../async/call.js';
import type { Turn } from '../../async/lines.js';
import { pool } from '../../async/slots.js';
import { Fault, idInUse, inRecord, invalid, isDenial, shorten } from '../../base/fault.js';
import { mapDefined, type Fields, type Path } from '../../base/values.js';
import type { BatchableWrite, PatchWrite } from '../../driver/writes.js';
import { ALWAYS } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Change } from '../../records/changes.js';
import { exceedsWriteLimit, refusalIn } from '../connection/faults.js';
import { serverIncrement } from '../model/encode.js';
import { isArrayIndex } from '../model/keys.js';
import type { Store } from '../model/store.js';
import { explaining, WHY_A_CONDITION_READS, WHY_HIDDEN_READS } from './grants.js';
import { NodeEditor } from './node/node-editor.js';
import { isDense, nodeAt, withNode } from './node/nodes.js';
import { writeWithTimes } from './node/record-watch.js';
import { changesOfNew } from './patch/effect.js';
import { Wire } from './wire.js';

interface Located {
  readonly store: Store;
  readonly write: BatchableWrite;
}

export async function writeBlindly(store: Store, write: BatchableWrite, call: Call, turn?: Turn): Promise<Entry> {
  const { identity } = write;
  if (write.kind !== 'set') {
    await sendInOrder(store, store.path, valuesOf({ store, write }), call, turn);
    return { ...identity, data: {} };
  }
  const data = store.encoder(identity).record(write.data);
  const values = { [identity.key as string]: store.layout.toStored(data) };
  // A later write could replace the time that the server has given to this one, before that is read.
  const send = (readsTime: boolean): Promise<void> =>
    sendInOrder(store, store.path, values, call, readsTime ? undefined : turn);
  return writeWithTimes(store, write, data, call, send);
}

/** A merge as it can be made without reading its lists, as the SDK's `push` and `update` would make it. */
export function withoutReading(store: Store, write: PatchWrite): PatchWrite | undefined {
  const isPushable = ({ path, list }: Change): boolean =>
    !list || (list.kind === 'append' && store.declared.at(path).kind === 'list');
  if (write.kind !== 'merge' || write.where !== ALWAYS || !write.changes.every(isPushable)) return undefined;
  const pushed = (path: Path, value: unknown): Change => ({ path: [...path, store.newIdentity().id], value });
  const changes = write.changes.flatMap(
    (change) => change.list?.values.map((value) => pushed(change.path, value)) ?? change,
  );
  return { ...write, changes };
}

/** Sends a batch as one multi-path update. */
export async function commit(store: Store, given: readonly Located[], call: Call, turn: Turn): Promise<void> {
  const mustRead = given.some((each) => isConditional(each.write) || 'over' in each.write || listsOf(each).length > 0);
  const batch = mustRead ? (await Promise.all(given.map((each) => asStoredAllows(each, call)))).flat() : given;
  const lists = mustRead ? await Promise.all(batch.map((each) => readLists(each, call))) : [];
  const values: Fields = {};
  for (const [index, each] of batch.entries()) {
    try {
      const prefix = each.store.path.map((key) => `${key}/`).join('');
      for (const [path, value] of Object.entries(valuesOf(each, lists[index]))) values[prefix + path] = value;
    } catch (error) {
      throw inRecord(each.write.identity.id, error);
    }
  }
  checkApart(values);
  try {
    await sendInOrder(store, [], values, call, turn);
  } catch (error) {
    if (!(error instanceof Fault && exceedsWriteLimit(error))) throw error;
    const reason = 'A batch is all or nothing, so liverepo cannot split it';
    throw new Fault(error.code, `${error.message}. ${reason}`, error.details);
  }
}

/** The server applies the writes of one connection in order, so one that is out can no longer be overtaken. */
function sendInOrder({ link }: Store, path: Path, values: Fields, call: Call, turn?: Turn): Promise<void> {
  const writing = Wire.of(link).updateBlindly(path, values, call);
  if (call.hasSent) turn?.sent();
  return writing;
}

function isConditional(write: BatchableWrite): boolean {
  return write.where !== ALWAYS && !(write.kind === 'set' && write.isIdNew);
}

/** RTDB cannot make a write to several records depend on them, so each is looked at just before. A miss is left out. */
async function asStoredAllows({ store, write }: Located, call: Call): Promise<Located[]> {
  const over = 'over' in write ? write.over : undefined;
  if (!over && !isConditional(write)) return [{ store, write }];
  const reading = store.get(store.refOf(write.identity.key), call);
  const stored: unknown = (await explaining(reading, over ? WHY_HIDDEN_READS : WHY_A_CONDITION_READS)).val();
  const entry = store.entryAt(write.identity.key as string, stored);
  if (store.matcher(write.where)(entry))
    return [{ store, write: over ? aroundHidden(write, entry, over(entry)) : write }];
  if (write.kind === 'delete' || write.kind === 'take') return [];
  if (stored !== null && isConditional(write)) throw idInUse(write.identity.id, true);
  return [{ store, write: 'changes' in write ? { ...write, changes: changesOfNew(write) } : write }];
}

/** A batch cannot depend on what it has read. So a `set` names each of the other fields, and leaves a hidden one alone. */
function aroundHidden(write: BatchableWrite, entry: Entry, kept: BatchableWrite): BatchableWrite {
  if (kept.kind !== 'set' || write.kind !== 'set') return kept;
  const names = Object.keys({ ...entry.data, ...write.data }).filter((key) => key in write.data || !(key in kept.data));
  const { data, ...target } = kept;
  return { ...target, kind: 'merge', changes: names.map((key) => ({ path: [key], value: data[key] })) };
}

/** The write as a multi-path update of the repository's reference. `lists` holds those that it leads into. */
function valuesOf({ store, write }: Located, lists: unknown = null): Fields {
  const { identity } = write;
  const changes = 'changes' in write ? write.changes : [{ path: [], value: 'data' in write ? write.data : undefined }];
  const entries = changes.map((change): [string, unknown] => {
    const place = lists === null ? change.path : placeInLists(new NodeEditor(store, identity), lists, change.path);
    return [[identity.key, ...store.layout.storedPath(place)].join('/'), encodeChange(store, identity, change)];
  });
  return Object.fromEntries(entries);
}

function listsOf({ store, write }: Located): Path[] {
  return 'changes' in write ? mapDefined(write.changes, ({ path }) => store.declared.listAbove(path)) : [];
}

/** The node of a record that has only the lists which the write leads into. */
async function readLists({ store, write }: Located, call: Call): Promise<unknown> {
  const lists = new Map(listsOf({ store, write }).map((list) => [list.join('/'), list]));
  let root: unknown = null;
  await pool([...lists.values()], Infinity, call, async (list) => {
    const ref = store.refOf(write.identity.key, store.layout.storedPath(list));
    try {
      const answer = await store.get(ref, call);
      root = withNode(root, list, answer.exportVal());
    } catch (error) {
      // A client that may only write can still name an element of a plain array.
      if (!isDenial(error)) throw error;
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
    const { link, path } = this.store;
    let most = this.#mostChildren;
    for (let start = 0; start < children.length;) {
      const part = firstPart(children.slice(start, start + most));
      try {
        await Wire.of(link).updateBlindly(path, Object.fromEntries(part), call);
      } catch (error) {
        if (part.length === 1 || !exceedsWriteLimit(error)) throw error;
        most = Math.ceil(part.length / 2);
        if (refusalIn(error) === 'too-many-triggers') this.#mostChildren = most;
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
