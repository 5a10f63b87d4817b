// What we use of Mongoose's schemas and queries that it does not promise. Each export has a test in
// test/mongoose/schema-internals.test.ts, which fails by name when a release of Mongoose changes it.

import type { mongo, Query, Schema, SchemaType } from 'mongoose';
import { ignore, type Fields, type Path } from '../../base/values.js';
import { registryOf, withoutBuiltIn, type Hook, type Phase } from './hook-internals.js';

export type AnyQuery = Query<unknown, unknown>;

interface Discriminator {
  readonly key: string;
  readonly value: unknown;
  readonly isRoot: boolean;
}

/** What a type is made of. */
interface TypeParts {
  readonly isHidden: boolean;
  readonly container: 'array' | 'map' | undefined;
  /** The type of an array's elements or a map's values. */
  readonly inner: SchemaType | undefined;
  /** The schema of a subdocument, or of the elements of an array of them. */
  readonly schema: Schema | undefined;
  /** The types of a union. */
  readonly alternatives: SchemaType[] | undefined;
}

interface PrivateSchema {
  readonly aliases?: Record<string, string>;
  readonly $timestamps?: Record<string, string | null>;
  readonly discriminatorMapping?: Discriminator;
}

interface PrivateType {
  readonly schema?: Schema;
  readonly schemaTypes?: SchemaType[];
  readonly selected?: boolean;
  readonly setters?: unknown[];
  readonly defaultValue?: unknown;
  readonly originalRequiredValue?: unknown;
  readonly $isSchemaMap?: boolean;
  readonly $isMongooseArray?: boolean;
  readonly $__schemaType?: SchemaType;
  readonly embeddedSchemaType?: SchemaType;
  readonly $embeddedSchemaType?: SchemaType;
  castForQuery(operator: null, value: unknown): unknown;
}

interface PrivateCursor {
  readonly options: Fields;
  readonly skipped: boolean;
  readonly _error?: Error;
  getDriverCursor(): Promise<{ close(): Promise<void> } | null>;
}

const idBytes = Buffer.alloc(12);

function privateType(type: SchemaType): PrivateType {
  return type as unknown as PrivateType;
}

/** The hooks that are not Mongoose's own. If the registry cannot be read there is one, so that no hook is ever skipped. */
export function userHooksOf(schema: Schema, phase: Phase, name: string): Hook[] {
  const registry = registryOf(schema, phase);
  if (!registry) return [{ fn: ignore, document: true, query: true }];
  return withoutBuiltIn(schema, phase, name, registry.get(name) ?? []);
}

/** The names of the fields that the `timestamps` option fills. */
export function timestampsOf(schema: Schema): string[] {
  return Object.values((schema as PrivateSchema).$timestamps ?? {}).filter((name) => typeof name === 'string');
}

export function discriminatorOf(schema: Schema): Discriminator | undefined {
  return (schema as PrivateSchema).discriminatorMapping;
}

/** The setter of a virtual for `populate` is Mongoose's own, and stores nothing. */
export function virtualOf(
  schema: Schema,
  name: string,
): { isWritable: boolean; aliasOf: Path | undefined } | undefined {
  if (!Object.hasOwn(schema.virtuals, name)) return undefined;
  const { setters, options } = schema.virtualpath(name) as unknown as { setters: unknown[]; options?: Fields };
  const isWritable = setters.length > 0 && options?.localField === undefined;
  return { isWritable, aliasOf: (schema as PrivateSchema).aliases?.[name]?.split('.') };
}

export function partsOf(type: SchemaType): TypeParts {
  const others = privateType(type);
  const { schema, selected, $isSchemaMap, $isMongooseArray } = others;
  const own = { isHidden: selected === false, schema, alternatives: others.schemaTypes };
  if ($isSchemaMap ?? type.instance === 'Map') return { ...own, container: 'map', inner: others.$__schemaType };
  if (!($isMongooseArray ?? type.instance.endsWith('Array'))) return { ...own, container: undefined, inner: undefined };
  return { ...own, container: 'array', inner: others.embeddedSchemaType ?? others.$embeddedSchemaType };
}

export function hasSetters(type: SchemaType | undefined): boolean {
  return type !== undefined && (privateType(type).setters?.length ?? 0) > 0;
}

/** The default as it was declared: a value or a function. That of an array is always a function of Mongoose's. */
export function defaultOf(type: SchemaType | undefined): unknown {
  return type && privateType(type).defaultValue;
}

export function validatorsOf(type: SchemaType): { type?: string; min?: unknown; max?: unknown }[] {
  return type.validators;
}

export function isRequiredByFunction(type: SchemaType): boolean {
  return typeof privateType(type).originalRequiredValue === 'function';
}

/** An operand as a query would send it: through the setters, and cast. */
export function castOperand(type: SchemaType, operand: unknown): unknown {
  return unwrapped(privateType(type).castForQuery(null, operand));
}

/** A stored value as loading a document would cast it, which runs no setter. */
export function castStored(type: SchemaType, value: unknown): unknown {
  const cast: unknown = type.cast(value, undefined, true);
  return type.instance === 'UUID' ? unwrapped(cast) : cast;
}

/** Mongoose keeps binary data, and in version 8 a UUID, in a buffer class of its own. */
function unwrapped(cast: unknown): unknown {
  return (cast as { toBSON?(): unknown } | null | undefined)?.toBSON?.() ?? cast;
}

/** `toHexString()` joins twelve strings, and collecting those takes a quarter of the time of a large read. */
export function hexOf(id: mongo.ObjectId): string {
  const written = (id as { serializeInto?(bytes: Buffer, index: number): number }).serializeInto?.(idBytes, 0);
  return written === idBytes.length ? idBytes.toString('hex') : id.toHexString();
}

export function isSubdocument(value: unknown): boolean {
  return (value as { $isSubdocument?: boolean } | null | undefined)?.$isSubdocument === true;
}

/** A filter that Mongoose passes on untouched. Ours are cast already, and a second cast would run setters twice. */
export class CastFilter {
  readonly #filter: Fields;

  constructor(filter: Fields) {
    this.#filter = filter;
  }

  toBSON(): Fields {
    return this.#filter;
  }

  /** For hooks that log a filter, or make a cache key of it. */
  toJSON(): Fields {
    return this.#filter;
  }
}

/** Calls `revise` with a query's filter when its pre hooks have run, just before Mongoose casts and sends it. */
export function beforeSending(query: AnyQuery, revise: (filter: Fields) => void): void {
  const cast = query.cast.bind(query);
  query.cast = (model, filter): unknown => {
    if (filter === undefined) revise(query.getFilter());
    return cast(model, filter);
  };
}

/** Runs the pre hooks of a `find` and sends nothing. Gives the driver's options, or `undefined` if a hook has answered. */
export async function runPreHooks(query: AnyQuery): Promise<Fields | undefined> {
  const cursor = query.cursor().on('error', ignore) as unknown as PrivateCursor;
  // Mongoose 8 would wait for ever if a hook has already thrown or answered.
  if (cursor._error) throw cursor._error;
  const unread = cursor.skipped ? null : await cursor.getDriverCursor();
  // It has sent nothing, but the client holds on to it until it is closed.
  await unread?.close();
  return unread ? cursor.options : undefined;
}

/** How often `transform()` has been called on a query, as `orFail()` does too. `NaN`, which equals nothing, if unknown. */
export function countTransforms(query: AnyQuery): number {
  return (query as { _transforms?: unknown[] })._transforms?.length ?? NaN;
}
