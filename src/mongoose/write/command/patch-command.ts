import type { SchemaType } from 'mongoose';
import { isList, isPlainObject, overlap, type Fields, type Path } from '../../../base/values.js';
import { isRemoval, type Change, type ListChange } from '../../../records/changes.js';
import { SERVER_TIME, serverTimePaths } from '../../../records/patch.js';
import { countOwnSetters } from '../../connection/document-internals.js';
import { castOperand, defaultOf, timestampsOf, validatorsOf } from '../../connection/schema-internals.js';
import { hasComputedDefault } from '../../model/defaults.js';
import { hasOwnValidators, isAtMostRequired } from '../../model/hooks.js';
import { layoutOf, placesAlong, type Place } from '../../model/layout.js';
import { castAndValidate, isSimple, REFUSED } from '../../model/casts.js';
import type { Store } from '../../model/store.js';
import { isOwnForm, TEXT_FORMATS } from '../../model/stored-forms.js';

/** A sum of two numbers below this is still finite. */
const LARGEST_TERM = Number.MAX_VALUE / 2;
/** `$pullAll` compares each element with each value, where `$pull` looks it up among them. */
export const MOST_TO_PULL_ALL = 64;

/** The operator and the operand of a change to an array. */
export function operationOf({ kind, values }: ListChange): [operator: string, operand: unknown] {
  if (kind !== 'without') return [kind === 'append' ? '$push' : '$addToSet', { $each: values }];
  return values.length > MOST_TO_PULL_ALL ? ['$pull', { $in: values }] : ['$pullAll', values];
}

/** What the choice of a route depends on. */
export interface CommandTraits {
  readonly hasGuards: boolean;
  /** Whether a guard may fail on a document because this very patch has been applied to it. */
  readonly isBounded: boolean;
  /** Whether the guards may well fail on most documents, as on those that hold a default of `null`. */
  readonly isChoosy: boolean;
  /** Whether it writes inside a subdocument, or another object that the guards need to be there. */
  readonly needsParent: boolean;
  /** Whether it would make the right document where there is none. */
  readonly canInsert: boolean;
  readonly writesUnique: boolean;
  /** Whether it writes the field of this stored name, a part of it, or an object around it. */
  readonly writes: (name: string) => boolean;
  /** Whether it replaces an object in a `Mixed` field, a part of which a `find` hook may hide. */
  readonly replacesMixed: boolean;
}

/**
 * A patch that the server can apply alone: in one round trip, with no retry however busy the record is. Whatever is in
 * doubt is left to the path that loads the record, which also words the errors.
 */
export class PatchCommand implements CommandTraits {
  /** For Mongoose to cast. */
  readonly update: Record<string, Fields> = {};
  /** Filters that match a document on which both paths would do the same. */
  readonly guards: Fields[] = [];
  /** Whether it holds values that only Mongoose's update validators can judge. */
  needsValidation = false;
  isBounded = false;
  isChoosy = false;
  needsParent = false;
  replacesMixed = false;
  #fitsNewDocument = true;

  private constructor(
    private readonly store: Store,
    readonly changes: readonly Change[],
  ) {}

  static of(store: Store, changes: readonly Change[]): PatchCommand | undefined {
    const { schema } = store.model;
    if (schema.get('optimisticConcurrency') || schema.discriminators) return undefined;
    const command = new PatchCommand(store, changes);
    return changes.every((change) => command.#add(change)) ? command : undefined;
  }

  get hasGuards(): boolean {
    return this.guards.length > 0;
  }

  /** An upsert has no document for a default to look at. */
  get canInsert(): boolean {
    return this.#fitsNewDocument && !Object.values(this.store.model.schema.paths).some(hasComputedDefault);
  }

  get writesUnique(): boolean {
    const isWritten = (fields: object): boolean =>
      this.changes.some(({ path }) => Object.hasOwn(fields, path.join('.')));
    return this.store.model.schema.indexes().some(([fields, { unique }]) => unique && isWritten(fields));
  }

  writes(name: string): boolean {
    return this.changes.some(({ path }) => overlap(path, name.split('.')));
  }

  #add(change: Change): boolean {
    const { path, value, add, list } = change;
    const { schema } = this.store.model;
    const name = path.join('.');
    const places = placesAlong(layoutOf(schema), path) ?? [];
    const place = places.pop();
    if (!place || [place, place.inner, ...places].some((each) => each?.isUnion)) return false;
    if (place.type?.options.immutable || timestampsOf(schema).includes(name)) return false;
    if (!places.every((parent, depth) => this.#addParent(path.slice(0, depth + 1).join('.'), parent))) return false;
    if (place.type && hasOwnValidators(place.type)) return false;
    // Mongoose drops a path that only `strict: false` on a parent allows.
    if (!place.type && !places.some(({ type }) => type?.instance === 'Mixed')) return false;
    if (add !== undefined) return this.#addIncrement(name, place, add);
    if (countOwnSetters(place.type) > 0) return false;
    if (list) return this.#addListChange(path, place, list);
    if (isRemoval(change)) return !place.type?.isRequired && this.#put('$unset', name, 1);
    if (value === SERVER_TIME) return takesAnyDate(place) && this.#put('$currentDate', name, true);
    this.replacesMixed ||= place.kind === 'mixed' && (isPlainObject(value) || isList(value));
    return !(value === null && place.type?.isRequired) && fits(place, value) && this.#put('$set', name, value);
  }

  #addParent(name: string, { kind, type, layout }: Place): boolean {
    if (kind === 'array' || kind === 'leaf' || countOwnSetters(type) > 0 || (type && hasOwnValidators(type)))
      return false;
    const isSubdocument = kind === 'object' && type !== undefined;
    const { schema } = layout ?? {};
    if (isSubdocument && (!schema || schema.discriminators || timestampsOf(schema).length > 0)) return false;
    // A new subdocument gets an id and defaults, and a default object its other fields.
    const mayBeAbsent = !isSubdocument && defaultOf(type) === undefined;
    this.#require(name, { $type: 'object' }, mayBeAbsent);
    this.needsParent ||= !mayBeAbsent;
    this.#fitsNewDocument &&= mayBeAbsent;
    return true;
  }

  #addIncrement(name: string, { kind, type }: Place, add: number): boolean {
    const isNumber = type?.instance === 'Number' || (type?.instance === 'Decimal128' && countOwnSetters(type) === 0);
    const limits = type ? validatorsOf(type).filter((validator) => validator.type !== 'required') : [];
    if (!isNumber && (kind !== 'mixed' || countOwnSetters(type) > 0)) return false;
    const amount = isNumber ? amountOf(type, add) : add;
    if (!(Math.abs(amount) < LARGEST_TERM) || limits.some(({ min, max }) => typeof (min ?? max) !== 'number'))
      return false;
    const start = defaultOf(type);
    this.#require(name, { $gte: -LARGEST_TERM, $lte: LARGEST_TERM }, (start ?? 0) === 0);
    const sum = { $add: [{ $cond: [{ $isNumber: `$${name}` }, `$${name}`, 0] }, amount] };
    for (const { min, max } of limits)
      this.guards.push({ $expr: min === undefined ? { $lte: [sum, max] } : { $gte: [sum, min] } });
    this.isBounded ||= limits.length > 0;
    this.isChoosy ||= start !== undefined && start !== 0;
    this.#fitsNewDocument &&= limits.length === 0;
    (this.update.$inc ??= {})[name] = add;
    return true;
  }

  #addListChange(path: Path, place: Place, list: ListChange): boolean {
    const { kind, values } = list;
    const { type, inner = place } = place;
    const name = path.join('.');
    if ((place.kind !== 'array' && place.kind !== 'mixed') || serverTimePaths(values).length > 0) return false;
    const appendsSubdocuments = kind === 'append' && inner.kind === 'object' && values.every(isPlainObject);
    if (!appendsSubdocuments && !values.every((value) => value !== null && fits(inner, value))) return false;
    this.needsValidation ||= appendsSubdocuments;
    const start: unknown = type?.options.default;
    const startsEmpty = start === undefined || (isList(start) && start.length === 0);
    this.guards.push({
      $or: [{ [name]: { $type: 'array' } }, ...(startsEmpty ? [{ [name]: { $exists: false } }] : [])],
    });
    this.isChoosy ||= !startsEmpty;
    // The server would not see that an id which is stored as text is the same id.
    const forms = kind === 'append' ? [] : this.store.operands.formsAt(path, values);
    const otherForms = forms.filter((form) => !isOwnForm(inner, form));
    if (otherForms.length > 0) this.guards.push({ [name]: { $nin: otherForms } });
    // An upsert would leave out the default of an array that it only takes from.
    this.#fitsNewDocument &&= kind !== 'without' && startsEmpty;
    const [operator, operand] = operationOf(list);
    // `$pull` would also take out an inner array that holds one of the values.
    if (operator === '$pull') this.guards.push({ [name]: { $not: { $elemMatch: { $type: 'array' } } } });
    return this.#put(operator, name, operand, true);
  }

  #require(name: string, condition: Fields, mayBeAbsent: boolean): void {
    const present = { [name]: { ...condition, $not: { $type: 'array' } } };
    this.guards.push(mayBeAbsent ? { $or: [present, { [name]: { $exists: false } }] } : present);
  }

  #put(operator: string, name: string, operand: unknown, changesArray = isList(operand)): true {
    (this.update[operator] ??= {})[name] = operand;
    const { schema } = this.store.model;
    const versionKey = schema.get('versionKey');
    // As `save` does, so that a document which another client has loaded cannot write to an element that has moved.
    if (changesArray && typeof versionKey === 'string' && !(schema.get('skipVersioning') as Fields | undefined)?.[name])
      (this.update.$inc ??= {})[versionKey] = 1;
    return true;
  }
}

/** Whether a value replaces the old one without regard to it, and is valid. */
function fits({ kind, type, inner }: Place, value: unknown): boolean {
  if (kind === 'mixed') return countOwnSetters(type) === 0 && isStoredAsGiven(value);
  if (kind === 'array') return isList(value) && inner?.kind === 'leaf' && value.every((each) => fits(inner, each));
  return kind === 'leaf' && type !== undefined && isSimple(type) && castAndValidate(type, value) !== REFUSED;
}

/** Text that looks like an id may stand for a stored ObjectId, and `save` drops empty objects. */
function isStoredAsGiven(value: unknown): boolean {
  if (typeof value === 'string') return !Object.values(TEXT_FORMATS).some((format) => format.test(value));
  if (isList(value)) return value.every(isStoredAsGiven);
  if (isPlainObject(value)) return Object.keys(value).length > 0 && Object.values(value).every(isStoredAsGiven);
  return typeof value !== 'object' || value === null || value instanceof Date;
}

function takesAnyDate({ kind, type }: Place): boolean {
  if (kind === 'mixed') return true;
  return type?.instance === 'Date' && isAtMostRequired(type);
}

/** What the field's setters make of the amount, or `NaN` if they need a document. */
function amountOf(type: SchemaType, add: number): number {
  try {
    return Number(castOperand(type, add));
  } catch {
    return NaN;
  }
}

/**
 * An update command sets `updatedAt` and raises `__v` even if it changes nothing else, which `save` does not. This is a
 * filter for the documents that a patch would change. It may miss some of them, which are then loaded and saved.
 */
export function wouldChange(store: Store, changes: readonly Change[]): Fields {
  if (!changes.some(({ value }) => isList(value)) && timestampsOf(store.model.schema).length === 0) return {};
  // An array operator is always one command, as `$addToSet` is.
  if (changes.some(({ add, list, value }) => Boolean(add) || list !== undefined || value === SERVER_TIME)) return {};
  return { $or: changes.map((change) => differs(store.operands.placeAt(change.path), change)) };
}

function differs(place: Place, change: Change): Fields {
  const name = change.path.join('.');
  if (change.add !== undefined) return { [name]: { $exists: false } };
  if (isRemoval(change)) return { [name]: { $exists: true } };
  return { $expr: { $ne: [`$${name}`, { $literal: asStored(place, change.value) }] } };
}

function asStored({ kind, type, inner }: Place, value: unknown): unknown {
  if (kind === 'array' && inner && isList(value)) return value.map((element) => asStored(inner, element));
  return kind === 'leaf' && type ? castAndValidate(type, value) : value;
}
