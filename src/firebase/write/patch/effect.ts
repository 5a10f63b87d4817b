import { isPlainObject, overlap, valueAt, type Fields, type Path } from '../../../base/values.js';
import type { PatchWrite } from '../../../driver/writes.js';
import { ALWAYS, type Field } from '../../../query/criteria.js';
import type { Entry } from '../../../query/dialect.js';
import { applyChanges, type Change, type ListChange } from '../../../records/changes.js';
import { isPushed } from '../../model/dialect.js';
import { serverIncrement, undeclared } from '../../model/encode.js';
import { isArrayIndex } from '../../model/keys.js';
import type { Store } from '../../model/store.js';
import { NodeEditor, type Element } from '../node/node-editor.js';
import { entryOfNode, isBranch, keysOf, nodeAt, plainOf, withPriorityOf } from '../node/nodes.js';

/** One path of a multi-path update. It leads through the stored keys of lists. */
export interface PathWrite {
  readonly path: Path;
  readonly node: unknown;
  /** Set for an increment. */
  readonly add?: number;
}

/** What a patch does to a record in one state. */
export interface Effect {
  readonly next: unknown;
  readonly writes: readonly PathWrite[];
  /** Whether `writes` would undo what another writer has done to a list since. */
  readonly rewritesList: boolean;
  /** The empty place that it fills, if it writes nothing else: the next index of an array, or the whole record. */
  readonly vacancy?: Path | undefined;
}

/**
 * `null` if there is no record, or it does not match. Throws if the patch does not fit it. With `addsChildren`, an
 * `append` writes only its own elements wherever that is safe, as it always does in a list of push keys.
 */
export function effectOf(store: Store, patch: PatchWrite, root: unknown, addsChildren = false): Effect | null {
  const { identity, changes } = patch;
  if (root === null && makesWholeRecord(patch)) return creationOf(store, patch);
  const entry = entryOfNode(identity, isBlindMerge(patch) && !isBranch(root) ? {} : root);
  if (!store.matcher(patch.where)(entry)) return null;

  const editor = new NodeEditor(store, identity);
  const located = changes.map((change) => {
    const place = editor.locate(root, change.path);
    const old = nodeAt(root, place);
    return { change, place, old, isList: change.list !== undefined && holdsList(store, old, change.path) };
  });
  // A list that is there has only to be changed, also if gaps make it read as an object.
  const unchecked = located.filter(({ isList }) => !isList).map(({ change }) => change);
  const patched = applyChanges(presentFor(store, entry, unchecked), unchecked);
  const replacements = located.map(({ change: { path, value, add, list }, old }) => {
    if (list) {
      const elements = changeElements(store, editor, old, list, path);
      const startsPushing = addsChildren && old === null && store.declared.at(path).kind === 'list';
      return { path, node: editor.list(old, elements, path, startsPushing) };
    }
    return { path, node: editor.encoder.field(add === undefined ? (value ?? null) : valueAt(patched, path), path) };
  });
  const next = editor.replaced(root, replacements);
  // A caller must not be told of an unreadable result only after the write.
  if (next !== null && patch.view.needs?.length !== 0) store.present(entryOfNode(identity, next), patch.view);

  const isOneElement = addsChildren && changes.length === 1 && changes[0]?.list?.values.length === 1;
  const hasKeys = ({ place }: { place: Path }): boolean => !keysOf(nodeAt(next, place)).every(isArrayIndex);
  const isPush = (each: (typeof located)[number]): boolean =>
    each.change.list?.kind === 'append' && (isOneElement || hasKeys(each));
  const writes = located.flatMap((each): PathWrite[] => {
    const { change, place: path, old } = each;
    if (change.add !== undefined)
      return [{ path, node: withPriorityOf(old, serverIncrement(change.add)), add: change.add }];
    const node = nodeAt(next, path);
    if (!isPush(each)) return [{ path, node }];
    const added = keysOf(node).filter((key) => nodeAt(old, [key]) === null);
    return added.map((key) => ({ path: [...path, key], node: nodeAt(node, [key]) }));
  });
  const vacancy = isOneElement && located.every(isPush) && !located.some(hasKeys) ? writes[0]?.path : undefined;
  return { next, writes, vacancy, rewritesList: located.some((each) => each.change.list && !isPush(each)) };
}

/** Whether a patch writes its fields whatever is stored, so that it need not know if there is a record. */
export function isBlindMerge({ kind, where }: PatchWrite): boolean {
  return kind === 'merge' && where === ALWAYS;
}

/** Whether it makes a missing record in one piece, and only if no rival has. */
export function makesWholeRecord(patch: PatchWrite): boolean {
  return patch.kind === 'merge' ? !isBlindMerge(patch) : patch.onCreate !== undefined;
}

function creationOf(store: Store, patch: PatchWrite): Effect {
  const { kind, identity, changes, onCreate = {} } = patch;
  const storesNothing = ({ value, add, list }: Change): boolean =>
    (value ?? add ?? null) === null && (list?.kind ?? 'without') === 'without';
  if (kind === 'merge' && changesOfNew(patch).every(storesNothing))
    return { next: null, writes: [], rewritesList: false };
  const next = store.encoder(identity).record(applyChanges(onCreate, changes));
  return { next, writes: [{ path: [], node: next }], vacancy: [], rewritesList: false };
}

/** The changes that make a missing record, each at a path of its own, since a rival may be making it too. */
export function changesOfNew({ changes, onCreate = {} }: PatchWrite): Change[] {
  const leavesOf = (value: unknown, path: Path): Change[] =>
    isPlainObject(value)
      ? Object.keys(value).flatMap((key) => leavesOf(value[key], [...path, key]))
      : [{ path, value }];
  return [
    ...leavesOf(onCreate, []).filter(({ path }) => !changes.some((each) => overlap(each.path, path))),
    ...changes,
  ];
}

/** The fields that the changes start from. A value that is about to be replaced need not be readable. */
function presentFor(store: Store, entry: Entry, changes: readonly Change[]): Fields {
  const fieldOf = ({ path }: Change): Field => ({ name: path.join('.'), path });
  const replaced = changes.filter(({ add, list }) => add === undefined && !list);
  return store.present(entry, { needs: changes.map(fieldOf), omits: replaced.map(fieldOf) });
}

/** Numbers for keys may be an array with gaps or a map. Taken for an array, a map would lose its keys. */
function holdsList({ declared, dialect }: Store, node: unknown, path: Path): boolean {
  const { kind } = declared.at(path);
  if (!isBranch(node) || kind) return isBranch(node) && kind === 'list';
  const value = plainOf(node) as Fields;
  if (isPushed(value)) throw undeclared(path, 'has push keys, and may be a list or a map', 'list');
  return dialect.elementsOf(value, { name: path.join('.'), path }).length > 0;
}

function changeElements(
  { declared }: Store,
  { encoder }: NodeEditor,
  old: unknown,
  { kind, values }: ListChange,
  path: Path,
): Element[] {
  const elements: Element[] = keysOf(old).map((key, from) => ({ from, node: nodeAt(old, [key]) }));
  const nodes = values.map((value, index) => encoder.field(value, [...path, String(elements.length + index)]));
  if (kind === 'append') return [...elements, ...nodes.map((node) => ({ node }))];

  // Many texts stand for one instant.
  const isIsoDate = declared.at(path).element.kind === 'isoDate';
  const comparable = (node: unknown): unknown => (isIsoDate ? Date.parse(plainOf(node) as string) : plainOf(node));
  const given = new Map(nodes.map((node) => [comparable(node), node]));
  if (kind === 'without') return elements.filter(({ node }) => !given.has(comparable(node)));
  for (const { node } of elements) given.delete(comparable(node));
  return [...elements, ...Array.from(given.values(), (node) => ({ node }))];
}
