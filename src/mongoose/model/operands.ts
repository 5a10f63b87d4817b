import { invalid } from '../../base/fault.js';
import { ID, type Field, type Predicate, type Test } from '../../query/criteria.js';
import type { Path } from '../../base/values.js';
import type { AnyModel } from '../connection/sdk.js';
import { Caster } from './casts.js';
import type { IdAlias } from './id-alias.js';
import type { Ids } from './ids.js';
import {
  isHiddenAnywhere,
  layoutOf,
  MIXED,
  placeBelow,
  placesFor,
  rootPlace,
  unknownField,
  type Place,
} from './layout.js';
import { prepareTest } from './prepare-test.js';
import { isOwnForm } from './stored-forms.js';
import { isRevealed } from './views.js';

/** Checks fields against a model, whatever its `strictQuery`, and casts operands as it would. */
export class Operands {
  constructor(
    private readonly model: AnyModel,
    private readonly ids: Ids,
    private readonly alias: IdAlias,
  ) {}

  /** The place at each step of a field's path, which may be that of the record or the stored one. */
  placesOf(field: Field): Place[] {
    if (field === ID) return [this.ids.place];
    const path = this.alias.storedPath(field.path);
    if (path[0] === '_id') throw invalid(field.name, 'is called "id" in records');
    if (path[0] === this.model.schema.get('versionKey')) throw unknownField(field.name, this.model.modelName);
    return placesFor(this.#root, { name: field.name, path }, this.model.modelName);
  }

  placeOf(field: Field): Place {
    return this.placesOf(field).at(-1) ?? MIXED;
  }

  /** The place at the end of a stored path. That of a field which the model lacks counts as `Mixed`. */
  placeAt(path: Path): Place {
    return path.reduce((place, key) => placeBelow(place, key) ?? MIXED, this.#root);
  }

  /** Every stored value that a record shows as `value` at a stored path. It runs no setter. */
  formsAt(path: Path, value: unknown): unknown[] {
    const place = this.placeAt(path);
    const element = place.kind === 'array' ? (place.inner ?? MIXED) : place;
    const caster = new Caster(this.model.base.mongo.BSON, element, path.join('.'));
    return caster.formsOf(value);
  }

  /** Whether Mongoose would leave a stored value of this field as it is, and not cast it to another type. */
  isOwnForm(field: Field, value: unknown): boolean {
    return isOwnForm(this.placeOf(field), value);
  }

  checkVisible(field: Field, reveals?: readonly Field[]): Place {
    const places = this.placesOf(field);
    const isKept = (place: Place, depth: number): boolean =>
      place.isHidden && !isRevealed(reveals, field.path.slice(0, depth + 1));
    if (field !== ID && places.some(isKept)) {
      const wayOut = 'A one-shot read gives it with "reveal", but nothing can be sorted by it';
      throw invalid(field.name, `is hidden by \`select: false\`. ${wayOut}`);
    }
    return places.at(-1) ?? MIXED;
  }

  checkSortable(field: Field): void {
    const { kind } = this.checkVisible(field);
    if (kind !== 'leaf' && kind !== 'mixed')
      throw invalid(field.name, `is an ${kind === 'array' ? kind : 'object'}, which has no order`);
  }

  checkAggregable(field: Field): void {
    const { kind } = this.placeOf(field);
    const problem = 'so it cannot be grouped by or computed on';
    if (isHiddenAnywhere(this.#root, this.alias.storedPath(field.path)))
      throw invalid(field.name, `is hidden by \`select: false\`, ${problem}`);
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

  prepare(test: Test): Predicate {
    const { field } = test;
    if (field === ID && test.kind === 'in') return this.#prepareIds(test.values);
    const place = this.placeOf(field);
    return prepareTest(
      { ...test, field: this.alias.storedField(field) },
      { model: this.model, place, name: field.name },
    );
  }

  #prepareIds(ids: readonly unknown[]): Predicate {
    const values = ids.flatMap((id) => (this.ids.identify(String(id)) ?? this.ids.identifyForeign(String(id))).forms);
    return { kind: 'in', field: ID, values };
  }

  /** A path to omit or to reveal may lead through an array, to that field of each element. */
  #placesThroughArrays(field: Field): Place[] {
    if (field === ID) return [this.ids.place];
    const [top = '', ...rest] = field.path;
    const places = this.placesOf({ name: field.name, path: [top] });
    for (const key of rest) {
      let parent = places.at(-1) ?? MIXED;
      while (parent.kind === 'array') parent = parent.inner ?? MIXED;
      const place = placeBelow(parent, key);
      if (!place) throw unknownField(field.name, this.model.modelName);
      places.push(place);
    }
    return places;
  }

  get #root(): Place {
    return rootPlace(layoutOf(this.model.schema));
  }
}
