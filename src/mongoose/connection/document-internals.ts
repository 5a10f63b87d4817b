// What writes use of Mongoose's documents and queries that it does not promise. Each export has a test in
// test/mongoose/document-internals.test.ts, which fails by name when a release of Mongoose changes it.

import type { SchemaType } from 'mongoose';
import { Fault } from '../../base/fault.js';
import { isList, isPlainObject, type Fields, type Path } from '../../base/values.js';
import type { AnyDocument, AnyModel } from './sdk.js';

/** The methods of a driver's collection, as Mongoose calls them once its hooks, casts and validators have run. */
export type Commands = Record<string, (...args: Fields[]) => Promise<unknown>>;

interface PrivateDocument {
  readonly $__: { shardval?: unknown };
  $__getValue(path: string): unknown;
}

const COLLECTION = 'mongoose#Model#collection';
const collectionKeys = new WeakMap<object, symbol | undefined>();

/** Has `save()` send its command through what `wrap` makes of the collection. Returns the way to undo that. */
export function divertSave(model: AnyModel, document: AnyDocument, wrap: (real: Commands) => Commands): () => void {
  if (!collectionKeys.has(model)) collectionKeys.set(model, collectionKeyOf(document));
  return divert(document, collectionKeys.get(model), wrap);
}

/** The same for a query. */
export function divertQuery(query: object, wrap: (real: Commands) => Commands): () => void {
  return divert(query, 'mongooseCollection', wrap);
}

/** The model as one caller is to use it, with `insertMany`, `bulkSave` and `bulkWrite` diverted in the same way. */
export function divertModel(model: AnyModel, wrap: (real: Commands) => Commands): AnyModel {
  const own: Fields = { $__collection: Reflect.get(model, '$__collection') as unknown };
  divert(own, '$__collection', wrap);
  const diverted = new Proxy(model, {
    get: (_, key): unknown => Reflect.get(Object.hasOwn(own, key) ? own : model, key),
  });
  // Mongoose 8 has bound the hooks of `insertMany`, and the work between them, to the model itself.
  const insertMany: unknown = Reflect.get(model.base.Model, '$__insertMany');
  const { hooks } = model as unknown as { hooks: { createWrapper(...args: unknown[]): unknown } };
  const settings = { useErrorHandlers: true, numCallbackParams: 1 };
  if (insertMany) own.$__insertMany = hooks.createWrapper('insertMany', insertMany, diverted, settings);
  return diverted;
}

function collectionKeyOf(owner: object | null): symbol | undefined {
  if (owner === null) return undefined;
  const own = Object.getOwnPropertySymbols(owner).find(({ description }) => description === COLLECTION);
  return own ?? collectionKeyOf(Object.getPrototypeOf(owner) as object | null);
}

function divert(owner: object, key: PropertyKey | undefined, wrap: (real: Commands) => Commands): () => void {
  const holder = owner as Record<PropertyKey, Commands | undefined>;
  const real = key === undefined ? undefined : holder[key];
  if (key === undefined || !real) {
    throw new Fault('unsupported', 'this release of Mongoose cannot be made to write atomically. Update liverepo');
  }
  holder[key] = Object.assign(Object.create(real) as Commands, wrap(real));
  return () => void (holder[key] = real);
}

/** The document that a query with this projection would make of its result. It takes `data` over. */
export function loadedDocument(model: AnyModel, data: Fields, projection: Fields | undefined): AnyDocument {
  const Model = model as unknown as new (data: undefined, projection: unknown, options: Fields) => AnyDocument;
  return new Model(undefined, projection, { skipId: true, isNew: false, willInit: true }).init(data);
}

/** Keeps Mongoose from adding the schema's `shardKey` to the document's next write, with the values that it has cast. */
export function forgetShardKey(document: AnyDocument): void {
  (document as unknown as PrivateDocument).$__.shardval = undefined;
}

/** What a document holds at a path, with no getter run. */
export function heldAt(document: AnyDocument, path: Path): unknown {
  return path.length === 0 ? document : (document as unknown as PrivateDocument).$__getValue(path.join('.'));
}

/** Where a document, a subdocument or a Mongoose array keeps its members. Nothing casts or tracks what is put there. */
export function membersOf(container: unknown): unknown {
  const { _doc, __array } = (container ?? {}) as { _doc?: Fields; __array?: unknown[] };
  return isPlainObject(container) ? container : ((isList(container) ? __array : _doc) ?? container);
}

/** Puts a value into a document, an array or a map, past its setters. */
export function putMember(container: unknown, key: string, value: unknown): void {
  if (container instanceof Map) Map.prototype.set.call(container, key, value);
  else (membersOf(container) as Fields)[key] = value;
}

/** Gives a Mongoose array other elements, which are cast already, and has it saved whole. */
export function replaceElements(array: unknown[], elements: readonly unknown[]): void {
  const members = membersOf(array) as unknown[];
  members.length = 0;
  for (const [index, element] of elements.entries()) {
    members.push(element);
    (element as { $setIndex?(index: number): void } | null)?.$setIndex?.(index);
  }
  array.splice(0, 0);
}

/** What a field's synchronous validators have against a cast value, with or without a document around it. */
export function objectionTo(type: SchemaType, value: unknown, document?: AnyDocument): Error | undefined {
  const validating = type as unknown as { doValidateSync(value: unknown, document: unknown): Error | null | undefined };
  return validating.doValidateSync(value, document) ?? undefined;
}

/** How many setters a field has beyond those of `trim`, `lowercase` and `uppercase`, which do no harm if run twice. */
export function countOwnSetters(type: SchemaType | undefined): number {
  const { setters = [] } = (type ?? {}) as { setters?: unknown[] };
  const options = type?.instance === 'String' ? type.options : {};
  return setters.length - ['trim', 'lowercase', 'uppercase'].filter((name) => options[name]).length;
}

/** Mongoose 8 gives each UUID field a getter of its own. */
export function hasOwnGetters(type: SchemaType): boolean {
  const { getters = [] } = type as { getters?: unknown[] };
  return type.instance === 'UUID' ? type.options.get !== undefined : getters.length > 0;
}
