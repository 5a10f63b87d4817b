import type { Call } from '../../../async/call.js';
import { childOf, isList, isPlainObject, overlap, sameValue, valueAt } from '../../../base/values.js';
import type { Fields, Path } from '../../../base/values.js';
import { partsOf, timestampsOf } from '../../connection/schema-internals.js';
import type { AnyDocument } from '../../connection/sdk.js';
import { mayMention } from '../../model/function-source.js';
import { checkingHooksOf, hasOwnValidators, isAtMostRequired, rulesIn, rulesOf, type Rule } from '../../model/hooks.js';
import { layoutOf } from '../../model/layout.js';
import type { OpenRecord } from '../loaded/open-record.js';
import type { Revision } from '../loaded/revision.js';
import { pathsOf } from './guarded-write.js';

/**
 * After this many lost races, a field that hooks only read no longer holds a write up: an audit hook that reads a busy
 * counter would never let it through. Code that looks at what is written may state a rule, so there it always does.
 */
const PATIENCE = 3;
/** Among the reads, it stands for every field. */
const WHOLE = '';
const losses = new WeakMap<Call, number>();

export function countLoss(call: Call): void {
  losses.set(call, (losses.get(call) ?? 0) + 1);
}

/** The paths that must still hold what was read for `update` to be right. `reads` are the fields that hooks have read. */
export function dependenciesOf(
  record: OpenRecord,
  { kind, changes }: Pick<Revision, 'kind' | 'changes'>,
  update: Fields,
  reads: ReadonlySet<string>,
  call: Call,
): Path[] {
  const { schema } = record.model;
  const versionKey = schema.get('versionKey');
  const named = kind === 'patch' ? changes.map(({ path }) => path) : record.visiblePaths;
  const rules = rulesOf(schema);
  const isRead = ([top = '']: Path): boolean =>
    reads.has(top) ||
    reads.has(WHOLE) ||
    rules.some(({ path, code }) => path[0] === top && mayMention(code, ['parentArray']));
  const isBookkeeping = (path: Path): boolean =>
    [versionKey, ...timestampsOf(schema)].includes(path.join('.')) ||
    (isNewDate(record, update, path) && !isRead(path) && !named.some((each) => overlap(each, path)));
  const written = pathsOf(update).filter((path) => !isBookkeeping(path));
  const isBlind = (path: Path): boolean =>
    !isRead(path) &&
    (kind === 'set' ? replacesScalar(record, update, path) : kind === 'patch' && changesList(record, update, path));
  const isWritten = (path: Path): boolean => written.some((each) => overlap(each, path));
  const readsWritten = written.some(isRead);
  // No read shows that `end > this.start` depends on `end`. With no `end` stored, it does not even read `start`.
  const mayCompare = ({ path, code }: Rule): boolean =>
    readsWritten || mentions(code, written) || (written.length > 0 && !isWritten(path) && isEmpty(record, path));
  const comparing = rules.filter(mayCompare).map(({ path }) => path);
  const isJudged = (): boolean =>
    named.some(isRead) ||
    mentions(checkingHooksOf(schema).join(), named) ||
    rules.some(({ path, code }) => isWritten(path) || mentions(code, written));
  const consulted =
    (losses.get(call) ?? 0) < PATIENCE || isJudged() ? [...reads].filter((name) => name !== versionKey) : [];
  const version = schema.get('optimisticConcurrency') && typeof versionKey === 'string' ? [versionKey] : [];
  const others = [...consulted, ...version].flatMap((name) => (name === WHOLE ? record.visiblePaths : [[name]]));
  const own = [...named, ...written].filter((path) => !isBlind(path)).map((path) => judgedWith(record, path));
  return [...own, ...comparing, ...others];
}

/** The outermost container of a path that a hook or a validator sees whole. Reads inside it are not watched. */
function judgedWith(record: OpenRecord, path: Path): Path {
  const places = record.placesAlong(path);
  const depth = places.findIndex(({ type, layout }, index) => {
    const parent = places[index - 1]?.type;
    const own = type ?? (parent && partsOf(parent).inner);
    return (own !== undefined && hasOwnValidators(own)) || (layout?.schema && rulesIn(layout.schema).length > 0);
  });
  return depth < 0 ? path : path.slice(0, depth + 1);
}

/** Code may skip a read on this document, and make it on the one that another writer leaves. */
function mentions(code: string, paths: readonly Path[]): boolean {
  return mayMention(
    code,
    paths.map(([top]) => top),
  );
}

function isEmpty({ stored }: OpenRecord, path: Path): boolean {
  const value = valueAt(stored, path) ?? [];
  return (isList(value) || isPlainObject(value)) && Object.keys(value).length === 0;
}

/** A hook that stamps each save would otherwise set every writer against every other. */
function isNewDate({ stored }: OpenRecord, update: Fields, path: Path): boolean {
  return childOf(update.$set, path.join('.')) instanceof Date && valueAt(stored, path) instanceof Date;
}

function replacesScalar({ stored }: OpenRecord, update: Fields, path: Path): boolean {
  const old = valueAt(stored, path);
  const isReplaced = [update.$set, update.$unset].some((fields) => childOf(fields, path.join('.')) !== undefined);
  return isReplaced && path.length === 1 && !isList(old) && !isPlainObject(old);
}

/** `$push` and `$pullAll` come out right whatever else the array holds by then, unless a validator has to see it. */
function changesList({ model }: OpenRecord, update: Fields, path: Path): boolean {
  const isOperated = pathsOf({ push: update.$push, pull: update.$pullAll }).some((each) => sameValue(each, path));
  const type = isOperated && path.length === 1 ? model.schema.path(path.join('.')) : undefined;
  return type !== undefined && isAtMostRequired(type);
}

/** Collects the fields that hooks and validators read from a document. */
export function watchReads(document: AnyDocument): ReadonlySet<string> {
  const reads = new Set<string>();
  const prototype = Object.getPrototypeOf(document) as object;
  for (const name of layoutOf(document.schema).fields.keys()) {
    if (name === '_id' || Object.hasOwn(document, name)) continue;
    Object.defineProperty(document, name, {
      configurable: true,
      get: (): unknown => reads.add(name) && Reflect.get(prototype, name, document),
      set: (value: unknown) => void Reflect.set(prototype, name, value, document),
    });
  }
  for (const name of ['get', 'toObject', 'toJSON']) {
    const method = Reflect.get(prototype, name) as (this: unknown, ...args: unknown[]) => unknown;
    function watched(this: unknown, ...args: unknown[]): unknown {
      reads.add(name === 'get' && typeof args[0] === 'string' ? (args[0].split('.')[0] ?? WHOLE) : WHOLE);
      return method.apply(this, args);
    }
    Object.defineProperty(document, name, { configurable: true, writable: true, value: watched });
  }
  return reads;
}
