import { invalid } from '../../base/fault.js';
import { mapFlat, sameValue, type Path } from '../../base/values.js';
import { ID, isIn, isIndex, isTest, join, mapOperands, mapTests, negate, NEVER } from '../../query/criteria.js';
import type { ArrayTest, Field, Predicate, Test } from '../../query/criteria.js';
import type { AnyModel } from '../connection/sdk.js';
import { Caster } from './casts.js';
import type { IdAlias, Ids } from './ids.js';
import { isHiddenAnywhere, knownPlaces, layoutOf, MIXED, placeBelow, rootPlace } from './layout.js';
import type { KindsAt, Place } from './layout.js';
import { isOwnForm, TEXT_FORMATS } from './stored-forms.js';
import { isRevealed } from './views.js';
import { virtualAt } from './virtuals.js';

/** Checks fields against a model, whatever its `strictQuery`, and casts operands as it would. */
export class Operands {
  constructor(
    private readonly model: AnyModel,
    private readonly ids: Ids,
    private readonly alias: IdAlias,
  ) {}

  /** The place at each step of a field's path, which may be that of the record or the stored one. */
  placesOf(field: Field, kindsAt?: KindsAt): Place[] {
    if (field === ID) return [this.ids.place];
    const path = this.alias.storedPath(field.path);
    if (path[0] === '_id') throw invalid(field.name, 'is called "id" in records');
    return placesFor(this.#root, { name: field.name, path }, this.model, kindsAt);
  }

  placeOf(field: Field): Place {
    return this.placesOf(field).at(-1) ?? MIXED;
  }

  /** The place at the end of a stored path. That of a field which the model lacks counts as `Mixed`. */
  placeAt(path: Path): Place {
    return path.reduce((place, key) => placeBelow(place, key) ?? MIXED, this.#root);
  }

  /** Every stored value that a record shows as one of `values` at a stored path. It runs no setter. */
  formsAt(path: Path, values: readonly unknown[]): unknown[] {
    const place = this.placeAt(path);
    const element = place.kind === 'array' ? (place.inner ?? MIXED) : place;
    const caster = new Caster(this.model.base.mongo.BSON, element, path.join('.'));
    return mapFlat(values, (value) => caster.formsOf(value));
  }

  /** Whether Mongoose would leave a stored value of this field as it is, and not cast it to another type. */
  isOwnForm(field: Field, value: unknown): boolean {
    return isOwnForm(this.placeOf(field), value);
  }

  checkVisible(field: Field, reveals?: readonly Field[]): void {
    const isKept = ({ isHidden }: Place, depth: number): boolean =>
      (isHidden || this.#isVersion(field)) && !isRevealed(reveals, field.path.slice(0, depth + 1));
    if (field !== ID && this.#placesThroughArrays(field).some(isKept)) throw this.#hidden(field, 'be sorted by it');
  }

  checkSortable(field: Field): void {
    const kind = this.#comparableKind(field, 'be sorted by it');
    if (kind !== 'leaf' && kind !== 'mixed')
      throw invalid(field.name, `is an ${kind === 'array' ? kind : 'object'}, which has no order`);
  }

  checkAggregable(field: Field): void {
    const kind = this.#comparableKind(field, 'be grouped by it or computed on it');
    const problem = 'so it cannot be grouped by or computed on';
    if (kind !== 'leaf' && kind !== 'mixed')
      throw invalid(field.name, `is an ${kind === 'array' ? kind : 'object'}, ${problem}`);
  }

  checkOmits(omits: readonly Field[]): void {
    for (const field of omits) this.#placesThroughArrays(field);
  }

  checkReveals(reveals: readonly Field[]): void {
    for (const field of reveals) {
      const parents = this.#placesThroughArrays(field).slice(0, -1);
      const depth = parents.findIndex(
        ({ isHidden }, at) => isHidden && !isRevealed(reveals, field.path.slice(0, at + 1)),
      );
      if (depth < 0) continue;
      const parent = field.path.slice(0, depth + 1).join('.');
      throw invalid(field.name, `lies inside the hidden field "${parent}". Reveal that too`);
    }
  }

  prepare(where: Predicate): Predicate {
    return mapTestsWithKinds(where, (test, kindsAt) => {
      const { field } = test;
      if (field === ID && test.kind === 'in') return this.#prepareIds(test.values);
      const place = this.placesOf(field, kindsAt).at(-1) ?? MIXED;
      const subject = { model: this.model, place, name: field.name };
      return prepareTest({ ...test, field: this.alias.storedField(field) }, subject);
    });
  }

  /** Whether a field is a `Map` of references, which `populate` follows by its values. */
  mapsToIds(field: Field): boolean {
    const { kind, type, inner } = this.#placesThroughArrays(field).at(-1) ?? MIXED;
    const isReference = [type, inner?.type].some((each) => each?.options.ref ?? each?.options.refPath);
    return kind === 'map' && inner?.kind === 'leaf' && (isReference || (inner.type?.instance ?? '') in TEXT_FORMATS);
  }

  /** An order or an aggregate would give a hidden value away, in whichever kind of document it is hidden. */
  #comparableKind(field: Field, use: string): Place['kind'] {
    const { kind } = this.placeOf(field);
    const isHidden = field !== ID && isHiddenAnywhere(this.#root, this.alias.storedPath(field.path));
    if (isHidden || this.#isVersion(field)) throw this.#hidden(field, use);
    return kind;
  }

  #isVersion({ name }: Field): boolean {
    return name === this.model.schema.get('versionKey');
  }

  #hidden(field: Field, use: string): Error {
    const reason = this.#isVersion(field) ? 'as the version key' : 'by `select: false`';
    return invalid(field.name, `is hidden ${reason}. A one-shot read gives it with "reveal", but nothing can ${use}`);
  }

  #prepareIds(ids: readonly unknown[]): Predicate {
    const values = ids.flatMap((id) => (this.ids.identify(String(id)) ?? this.ids.identifyForeign(String(id))).forms);
    return { kind: 'in', field: ID, values };
  }

  /** A path to select, to omit or to reveal may lead through an array, to that field of each element. */
  #placesThroughArrays(field: Field): Place[] {
    if (field === ID) return [this.ids.place];
    const [top = '', ...rest] = field.path;
    const places = this.placesOf({ name: field.name, path: [top] });
    for (const key of rest) {
      let parent = places.at(-1) ?? MIXED;
      while (parent.kind === 'array' && !isIndex(key)) parent = parent.inner ?? MIXED;
      const place = placeBelow(parent, key);
      if (!place) throw unknownField(field, this.model);
      places.push(place);
    }
    return places;
  }

  get #root(): Place {
    return rootPlace(layoutOf(this.model.schema));
  }
}

/** The place at each step of the path of a field that a caller has named, starting below `start`. */
function placesFor(start: Place, field: Field, model: AnyModel, kindsAt?: KindsAt): Place[] {
  const places = knownPlaces(start, field.path, kindsAt);
  if (places.length === field.path.length) return places;
  if ((places.at(-1) ?? start).kind !== 'array') throw unknownField(field, model);
  throw invalid(field.name, 'leads through an array. Name an element by its index, or use contains() or some()');
}

function unknownField({ name }: Field, { schema, modelName }: AnyModel): Error {
  const virtual = virtualAt(schema, name.split('.'));
  if (!virtual) return invalid(name, `is not a field of the model ${modelName}. Check its spelling`);
  if (virtual.aliasOf) return invalid(name, `is an alias. Records and queries call it "${virtual.aliasOf.join('.')}"`);
  const use = virtual.isWritable ? 'A write can only give it a value' : 'It has no setter either';
  return invalid(name, `is a virtual of the model ${modelName}, which is not stored. ${use}. Name a stored field`);
}

/**
 * As `mapTests`, and tells each test which values the conditions beside it and around it confine a field to. In
 * `{ kind: 'text', answer: '007' }`, the discriminator that `kind` names is the one that casts `answer`.
 */
function mapTestsWithKinds(
  where: Predicate,
  map: (test: Test, kindsAt: KindsAt) => Predicate,
  around: readonly Predicate[] = [],
): Predicate {
  if (isTest(where)) return map(where, (key) => valuesOf(key, around));
  if (where.kind === 'not') return negate(mapTestsWithKinds(where.part, map, around));
  const holding = where.kind === 'and' ? [...where.parts, ...around] : around;
  return join(
    where.kind,
    where.parts.map((part) => mapTestsWithKinds(part, map, holding)),
  );
}

function valuesOf(path: Path, conditions: readonly Predicate[]): readonly unknown[] | undefined {
  for (const each of conditions) if (each.kind === 'in' && sameValue(each.field.path, path)) return each.values;
  return undefined;
}

/** The field that a test is about. */
interface Subject {
  readonly model: AnyModel;
  readonly place: Place;
  /** Its whole path, for messages. */
  readonly name: string;
}

/** Checks that a test suits its field, and turns its operands into the stored values that they stand for. */
function prepareTest(test: Test, subject: Subject): Predicate {
  switch (test.kind) {
    case 'in': {
      const caster = casterFor(subject);
      return isIn(
        test.field,
        test.values.flatMap((value) => caster.equals(value)),
      );
    }
    case 'contains': {
      const forms = casterFor(elementOf(subject, 'contains')).equals(test.value);
      return join(
        'or',
        forms.map((value) => ({ ...test, value })),
      );
    }
    case 'range':
      return prepareRange(test, subject);
    case 'prefix':
      return preparePrefix(test, subject);
    case 'text':
      checkHoldsText(subject, test.ignoresCase ? 'ignoringCase' : 'containsText');
      return test;
    case 'some':
      return prepareSome(test, elementOf(subject, 'some'));
    case 'length':
      return prepareLength(test, subject);
  }
}

function casterFor({ model, place, name }: Subject): Caster {
  return new Caster(model.base.mongo.BSON, place, name);
}

function elementOf(subject: Subject, operator: string): Subject {
  const { kind, inner = MIXED } = subject.place;
  if (kind === 'array' || kind === 'mixed') return { ...subject, place: inner };
  throw invalid(subject.name, `is not an array, so ${operator}() cannot test it`);
}

/** In a `Mixed` field, a range between ids takes in those that are stored as text and those that are not. */
function prepareRange(test: Extract<Test, { kind: 'range' }>, subject: Subject): Predicate {
  const caster = casterFor(subject);
  const own = mapOperands(test, (operand) => caster.cast(operand));
  if (subject.place.kind !== 'mixed') return own;
  return join('or', [own, mapOperands(test, (operand) => caster.formsOf(caster.cast(operand))[1])]);
}

function preparePrefix(test: Extract<Test, { kind: 'prefix' }>, subject: Subject): Predicate {
  const { field, prefix } = test;
  if (subject.place.type?.instance !== 'ObjectId') {
    checkHoldsText(subject, 'startsWith');
    return test;
  }
  if (!/^[0-9a-f]{0,24}$/.test(prefix)) return test;
  const [lower, upper] = ['0', 'f'].map((digit) => {
    return { value: new subject.model.base.Types.ObjectId(prefix.padEnd(24, digit)), inclusive: true };
  });
  return join('or', [{ kind: 'range', field, lower, upper }, test]);
}

function checkHoldsText({ place: { kind, type }, name }: Subject, operator: string): void {
  if (kind === 'mixed' || type?.instance === 'String') return;
  if (kind === 'array') throw invalid(name, `is an array. Test its elements with some(${operator}(…))`);
  throw invalid(name, `is not stored as text, so ${operator}() cannot test it`);
}

function prepareSome(test: ArrayTest, element: Subject): Predicate {
  const where = mapTestsWithKinds(test.where, (inner, kindsAt) => {
    if (inner.field.path.length === 0) return prepareTest(inner, element);
    const field = { name: `${element.name}.${inner.field.name}`, path: inner.field.path };
    const place = placesFor(element.place, field, element.model, kindsAt).at(-1) ?? MIXED;
    return prepareTest(inner, { ...element, place, name: field.name });
  });
  return where === NEVER ? NEVER : { ...test, where };
}

function prepareLength(test: ArrayTest, subject: Subject): Predicate {
  elementOf(subject, 'hasLength');
  return { ...test, where: mapTests(test.where, (inner) => prepareTest(inner, { ...subject, place: MIXED })) };
}
