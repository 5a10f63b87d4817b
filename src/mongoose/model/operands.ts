import { invalid } from '../../base/fault.js';
import { mapFlat, type Path } from '../../base/values.js';
import { ID, isIndex, type Field, type Predicate } from '../../query/criteria.js';
import type { AnyModel } from '../connection/sdk.js';
import { castNatives } from './cast-native.js';
import { mapTestsWithKinds, prepareTest } from './cast-tests.js';
import { Caster } from './casts.js';
import type { IdAlias, Ids } from './ids.js';
import { isHiddenAnywhere, layoutOf, MIXED, placeBelow, rootPlace } from './layout.js';
import type { KindsAt, Place } from './layout.js';
import { placesFor, unknownField } from './named-fields.js';
import { isOwnForm, TEXT_FORMATS } from './stored-forms.js';
import { isRevealed } from './views.js';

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
    if (kind === 'array') throw invalid(field.name, `is an array, ${problem}. To group by its elements, use eachOf()`);
    if (kind !== 'leaf' && kind !== 'mixed') throw invalid(field.name, `is an object, ${problem}`);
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
    return mapTestsWithKinds(castNatives(this.model, where), (test, kindsAt) => {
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
