import type { Call } from '../../../async/call.js';
import { childOf, isList, isPlainObject, overlap, sameValue, valueAt } from '../../../base/values.js';
import type { Fields, Path } from '../../../base/values.js';
import { timestampsOf } from '../../connection/schema-internals.js';
import type { AnyDocument } from '../../connection/sdk.js';
import { layoutOf } from '../../model/layout.js';
import type { OpenRecord } from '../loaded/open-record.js';
import { isBlindListChange, type Revision } from '../loaded/revision.js';
import { pathsOf } from './guarded-write.js';

/**
 * After this many lost races, a field that hooks only read no longer holds a write up: an audit hook that reads a busy
 * counter would never let it through. A validator that compares fields states a rule, so there it always does.
 */
const PATIENCE = 3;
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
  const isRead = ([top = '']: Path): boolean => reads.has(top);
  const isBookkeeping = (path: Path): boolean =>
    [versionKey, ...timestampsOf(schema)].includes(path.join('.')) ||
    (isNewDate(record, update, path) && !isRead(path) && !named.some((each) => overlap(each, path)));
  const written = pathsOf(update).filter((path) => !isBookkeeping(path));
  const isBlind = (path: Path): boolean =>
    !isRead(path) &&
    (kind === 'set' ? replacesScalar(record, update, path) : kind === 'patch' && changesList(record, update, path));
  const comparing = comparingFields(record);
  const isPatient = comparing.length > 0 || (losses.get(call) ?? 0) < PATIENCE;
  // A validator that has read a written field, as in `end > this.start`, depends on its own field as well.
  const consulted = isPatient ? [...reads, ...(written.some(isRead) ? comparing : [])] : [];
  const version = schema.get('optimisticConcurrency') && typeof versionKey === 'string' ? [versionKey] : [];
  const others = [...consulted.filter((name) => name !== versionKey), ...version].map((name) => name.split('.'));
  return [...[...named, ...written].filter((path) => !isBlind(path)), ...others];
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

/** `$push` and `$pullAll` come out right whatever else the array holds by then. */
function changesList(record: OpenRecord, update: Fields, path: Path): boolean {
  const isOperated = pathsOf({ push: update.$push, pull: update.$pullAll }).some((each) => sameValue(each, path));
  return isOperated && path.length === 1 && isBlindListChange(record, path);
}

/** The fields whose validators look at the rest of the document. */
function comparingFields({ model }: OpenRecord): string[] {
  const looksAround = ({ validator, type }: { validator?: unknown; type?: string }): boolean =>
    type === 'user defined' && /\bthis\b/.test(String(validator));
  return Object.entries(model.schema.paths)
    .filter(([, type]) => type.validators.some(looksAround))
    .map(([name]) => name);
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
  const { get } = prototype as { get: (this: unknown, ...args: unknown[]) => unknown };
  function watchedGet(this: unknown, path: string, ...rest: unknown[]): unknown {
    if (typeof path === 'string') reads.add(path.split('.')[0] ?? '');
    return get.call(this, path, ...rest);
  }
  Object.defineProperty(document, 'get', { configurable: true, writable: true, value: watchedGet });
  return reads;
}
