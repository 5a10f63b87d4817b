import { describe, Fault, invalid } from '../base/fault.js';
import type { Fields, Path } from '../base/values.js';

export interface Field {
  /** The dotted path. */
  readonly name: string;
  readonly path: Path;
}

export const ID: Field = { name: 'id', path: ['id'] };

/** Inside `some` and `length`: the element, or the length, that is being tested. */
export const ITSELF: Field = { name: '', path: [] };

/** To sort by it is to keep the order of `$near`. The driver gives each entry its number in that order, from 0. */
export const RANK: Field = { name: '_liverepoRank', path: ['_liverepoRank'] };

export interface Bound {
  readonly value: unknown;
  readonly inclusive: boolean;
}

/** A test of one field. Every operator comes down to one of these, or to its negation. */
export type Test =
  | { readonly kind: 'in'; readonly field: Field; readonly values: readonly unknown[] }
  | { readonly kind: 'range'; readonly field: Field; readonly lower?: Bound; readonly upper?: Bound }
  | { readonly kind: 'prefix'; readonly field: Field; readonly prefix: string }
  | { readonly kind: 'contains'; readonly field: Field; readonly value: unknown }
  | TextTest
  | ArrayTest;

/** Passes strings that are, start with or hold one of the texts. */
export interface TextTest {
  readonly kind: 'text';
  readonly field: Field;
  readonly extent: 'whole' | 'start' | 'anywhere';
  readonly texts: readonly string[];
  readonly ignoresCase: boolean;
}

/**
 * `some` passes arrays with an element that matches `where`, whose fields are `ITSELF` or paths within the element, and
 * never `ID`. `length` passes if the number of elements, as `ITSELF`, matches `where`. What is no array has no elements.
 */
export interface ArrayTest {
  readonly kind: 'some' | 'length';
  readonly field: Field;
  readonly where: Predicate;
}

/** A filter in MongoDB's own language. Only the server can tell what it matches. */
interface Native {
  readonly kind: 'native';
  /** Never changed. */
  readonly filter: Fields;
}

export type Predicate =
  | Test
  | Native
  | { readonly kind: 'and' | 'or'; readonly parts: readonly Predicate[] }
  | { readonly kind: 'not'; readonly part: Predicate };

export interface Sort {
  readonly field: Field;
  readonly direction: 1 | -1;
}

/** A record's place in a result: its value for each sort field. */
export type Position = readonly unknown[];

/** Which fields of a record the caller will look at. A driver may give others too, unless they are hidden. */
export interface View {
  /** Only these, if it is known. */
  readonly needs?: readonly Field[] | undefined;
  /** None of these. */
  readonly omits?: readonly Field[] | undefined;
  /** These too, though the model hides them. */
  readonly reveals?: readonly Field[] | undefined;
  /** These too, hidden or not, for the driver to test and not for the caller. */
  readonly keeps?: readonly Field[] | undefined;
  /** If set, a record that the caller may not read is reported here and left out, and does not fail the read. */
  readonly leaveOut?: ((denial: unknown) => void) | undefined;
}

/** A checked query, as a driver gets it. */
export interface Criteria extends View {
  readonly where: Predicate;
  /** Ends with the id, or is `RANK` alone, so no two records tie. */
  readonly sort: readonly Sort[];
  readonly offset: number;
  /** `Infinity` for no limit. */
  readonly limit: number;
  /** Only records that sort after this. */
  readonly after?: Position;
  /** The caller takes the records in whichever order is cheapest. */
  readonly isUnordered?: boolean;
  /** For a page, which asks for one record more than it shows: no request should ask for more than this. */
  readonly pageSize?: number;
  /** The matches are about to be written, so the read must not lag behind earlier writes. */
  readonly isForWrite?: boolean;
}

export const ALWAYS: Predicate = { kind: 'and', parts: [] };
export const NEVER: Predicate = { kind: 'or', parts: [] };
export const BY_ID: readonly Sort[] = [{ field: ID, direction: 1 }];

export function matching(where: Predicate): Criteria {
  return { where, sort: BY_ID, offset: 0, limit: Infinity };
}

export function isIn(field: Field, values: readonly unknown[]): Predicate {
  return values.length === 0 ? NEVER : { kind: 'in', field, values };
}

/** Joins predicates, flattened, so that one which is always or never true is `ALWAYS` or `NEVER` itself. */
export function join(kind: 'and' | 'or', predicates: readonly Predicate[]): Predicate {
  if (predicates.length === 1) return predicates[0] as Predicate;
  const [neutral, decisive] = kind === 'and' ? [ALWAYS, NEVER] : [NEVER, ALWAYS];
  if (predicates.includes(decisive)) return decisive;
  const parts = predicates.flatMap((part) => (part.kind === kind ? part.parts : [part]));
  return parts.length > 1 ? { kind, parts } : (parts[0] ?? neutral);
}

export function negate(part: Predicate): Predicate {
  if (part === ALWAYS) return NEVER;
  if (part === NEVER) return ALWAYS;
  return part.kind === 'not' ? part.part : { kind: 'not', part };
}

export function narrow(criteria: Criteria, also: Predicate): Criteria {
  return { ...criteria, where: join('and', [criteria.where, also]) };
}

/** The predicates that must all hold. */
export function conjuncts(where: Predicate): readonly Predicate[] {
  return where.kind === 'and' ? where.parts : [where];
}

export function isTest(predicate: Predicate): predicate is Test {
  return 'field' in predicate;
}

export function testsOf(predicate: Predicate): Test[] {
  if (isTest(predicate)) return [predicate];
  if (predicate.kind === 'native') return [];
  return predicate.kind === 'not' ? testsOf(predicate.part) : predicate.parts.flatMap(testsOf);
}

export function nativesOf(predicate: Predicate): Native[] {
  if (isTest(predicate)) return [];
  if (predicate.kind === 'native') return [predicate];
  return predicate.kind === 'not' ? nativesOf(predicate.part) : predicate.parts.flatMap(nativesOf);
}

export function cannotMatchNative(): Fault {
  const problem = 'a live query matches records in this process, and only MongoDB can match a native() filter';
  return new Fault('unsupported', `${problem}. Use the operators of liverepo, or a one-shot read such as find()`);
}

export function nativeInSome(): Fault {
  return invalid('where', 'has native() inside some(). Write the whole condition in native(), with $elemMatch');
}

export function fieldNames(predicates: readonly Predicate[]): string[] {
  return [...new Set(predicates.flatMap(testsOf).map((test) => test.field.name))];
}

/** The ids that a filter is confined to, if it names them. */
export function namedKeys(where: Predicate): readonly unknown[] | undefined {
  for (const part of conjuncts(where)) if (part.kind === 'in' && part.field === ID) return part.values;
  return where === NEVER ? [] : undefined;
}

/** `around` has the conditions that must hold together with a test. A native filter stays as it is. */
export function mapTests(
  predicate: Predicate,
  map: (test: Test, around: readonly Predicate[]) => Predicate,
  around: readonly Predicate[] = [],
): Predicate {
  if (isTest(predicate)) return map(predicate, around);
  if (predicate.kind === 'native') return predicate;
  if (predicate.kind === 'not') return negate(mapTests(predicate.part, map, around));
  const holding = predicate.kind === 'and' ? [...predicate.parts, ...around] : around;
  return join(
    predicate.kind,
    predicate.parts.map((part) => mapTests(part, map, holding)),
  );
}

/**
 * Converts a test's operands. One that becomes `undefined` is equal to nothing.
 * Texts and the insides of an `ArrayTest` stay as they are.
 */
export function mapOperands(test: Test, convert: (operand: unknown) => unknown): Predicate {
  if (test.kind === 'in') {
    const values = test.values.map(convert).filter((value) => value !== undefined);
    return isIn(test.field, values);
  }
  if (test.kind === 'contains') {
    const value = convert(test.value);
    return value === undefined ? NEVER : { ...test, value };
  }
  if (test.kind !== 'range') return test;
  const [lower, upper] = [test.lower, test.upper].map((bound) => bound && { ...bound, value: convert(bound.value) });
  const impossible = [lower, upper].some((bound) => bound && (bound.value ?? null) === null);
  return impossible ? NEVER : { ...test, lower, upper };
}

export function describeSort(sort: readonly Sort[]): string {
  return sort.map(({ field, direction }) => `${field.name} ${direction === 1 ? 'asc' : 'desc'}`).join(', ');
}

export function isIndex(key: string): boolean {
  return /^\d+$/.test(key);
}

/** The path that names this field of every element of the arrays on the way. */
export function withoutIndexes(path: Path): Path {
  return path.filter((key) => !isIndex(key));
}

export const MAX_DEPTH = 64;

export function parseField(name: unknown, place: string): Field {
  if (typeof name !== 'string') throw invalid(place, `must name fields with strings, not ${describe(name)}`);
  if (name === 'id') return ID;
  const path = parsePath(name);
  if (path[0] === 'id') throw invalid(name, 'leads into the id, which is a string');
  return { name, path };
}

export function parsePath(name: string): Path {
  const path = name.split('.', MAX_DEPTH + 1);
  const problem =
    path.length > MAX_DEPTH ? `is more than ${MAX_DEPTH} levels deep` : path.map(keyProblem).find(Boolean);
  if (problem) throw invalid(name, problem);
  return path;
}

/** Why a key is unsafe or ambiguous on one database or the other, if it is. */
export function keyProblem(key: string): string | undefined {
  if (key === '') return 'has an empty key. Give it a name';
  if (key === '__proto__') return 'has the key __proto__. Rename it';
  if (key.startsWith('$')) return 'has a key that starts with $. Rename it, or use the operators that liverepo exports';
  if (key === '.sv') return "is a ServerValue of Firebase's SDK. Use serverTime() or increment()";
  if (key.includes('.')) return 'has a key with a dot in it. Rename it, or nest the object';
  if (key.includes('\0') || !key.isWellFormed()) return 'has a key that is not valid text. Rename it';
  return undefined;
}
