import { invalid } from '../../base/fault.js';
import { getOrCreate, isList, isPlainObject, type Fields, type Path, type Row } from '../../base/values.js';
import type { RecordModel } from '../../driver/driver.js';
import {
  ALWAYS,
  isIn,
  join,
  mapTests,
  type Criteria,
  type Field,
  type Predicate,
  type View,
} from '../../query/criteria.js';
import type { Dialect, Entry, Identity } from '../../query/dialect.js';
import type { Change } from '../../records/changes.js';
import { Remote } from '../connection/remote.js';
import { discriminatorOf } from '../connection/schema-internals.js';
import { idOf, type AnyModel } from '../connection/sdk.js';
import { bsonDialect } from './dialect.js';
import { toFilter } from './filters.js';
import { hooksOf, type Hooks } from './hooks.js';
import { IdAlias, Ids } from './ids.js';
import { variantsOf } from './layout.js';
import { Operands } from './operands.js';
import { Presenter } from './presenter.js';
import { Projections, type SortedView } from './views.js';

const stores = new WeakMap<AnyModel, Map<string | undefined, Store>>();

/** The documents of one model: what its schema says about them, and the way to its server. */
export class Store implements RecordModel {
  readonly remote: Remote;
  readonly idRule: string;
  /** Whether a query hook has been seen to choose the fields. */
  hooksSelect = false;
  readonly dialect: Dialect;
  readonly alias: IdAlias;
  readonly operands: Operands;
  /** Confines a discriminator to its own documents. */
  readonly ownVariant: Predicate;
  readonly #ids: Ids;
  readonly #presenter: Presenter;
  readonly #projections: Projections;
  #hooks: { variants: number; hooks: Hooks } | undefined;

  constructor(
    readonly model: AnyModel,
    idAlias?: string,
  ) {
    this.remote = new Remote(model);
    this.dialect = bsonDialect(model.base.mongo.BSON, this.remote.collation);
    this.alias = new IdAlias(model, idAlias);
    this.#ids = new Ids(model);
    this.idRule = `The model's ids are of type ${this.#ids.place.type?.instance ?? 'String'}, written as text`;
    this.operands = new Operands(model, this.#ids, this.alias);
    this.#presenter = new Presenter(model, this.alias, () => this.hooks.onInit);
    this.#projections = new Projections(model.schema, this.alias);
    const { key = '', value, isRoot = true } = discriminatorOf(model.schema) ?? {};
    this.ownVariant = isRoot ? ALWAYS : isIn({ name: key, path: [key] }, [value]);
  }

  /** Reading a schema takes a while, and a service may make a repository for each request. */
  static of(model: AnyModel, idAlias: string | undefined): Store {
    const byAlias = getOrCreate(stores, model, () => new Map<string | undefined, Store>());
    return getOrCreate(byAlias, idAlias, () => new Store(model, idAlias));
  }

  /** A discriminator, with hooks of its own, may be added after the repository is made. */
  get hooks(): Hooks {
    const { schema } = this.model;
    const variants = schema.discriminators ? variantsOf(schema).length : 0;
    if (this.#hooks?.variants !== variants) this.#hooks = { variants, hooks: hooksOf(this.model) };
    return this.#hooks.hooks;
  }

  filterOf(criteria: Pick<Criteria, 'where' | 'sort' | 'after'>): Fields {
    return toFilter({ ...criteria, where: join('and', [this.ownVariant, criteria.where]) }, this.operands);
  }

  projectionOf(view: SortedView): Fields | undefined {
    return this.#projections.of(view, this.hooks.onInit);
  }

  identify(id: string): Identity | undefined {
    return this.#ids.identify(id);
  }

  identifyForeign(id: string): Identity {
    return this.#ids.identifyForeign(id);
  }

  newIdentity(): Identity | undefined {
    const key: unknown = new this.model()._id;
    return key === undefined || key === null ? undefined : this.identify(idOf(key));
  }

  storedField(field: Field): Field {
    return this.alias.storedField(field);
  }

  checkChanges(changes: readonly Change[]): void {
    for (const { path, value } of changes) {
      checkKeys(this.model, value, path);
      if (path.length > 0) this.operands.placesOf({ name: path.join('.'), path });
    }
  }

  prepare(criteria: Criteria, selected: readonly Field[]): Criteria {
    const { operands } = this;
    const { reveals, omits } = criteria;
    this.#ids.checkSimple();
    if (reveals) operands.checkReveals(reveals);
    for (const field of selected) operands.checkVisible(field, reveals);
    if (omits) operands.checkOmits(omits);
    for (const { field } of criteria.sort) operands.checkSortable(field);
    return {
      ...criteria,
      where: mapTests(criteria.where, (test) => operands.prepare(test)),
      sort: criteria.sort.map(({ field, direction }) => ({ field: this.storedField(field), direction })),
    };
  }

  present(entry: Entry, view?: View): Row {
    return this.#presenter.present(entry, view);
  }
}

// Mongoose skips these without a word, and BSON takes the last for one of its own classes.
const UNSTORABLE = ['constructor', 'prototype', '_bsontype'];

export function checkKeys(model: AnyModel, value: unknown, path: Path): void {
  const [top] = path;
  if (top === '_id') throw invalid('_id', 'is called "id" in records');
  if (top !== undefined && top === model.schema.get('versionKey'))
    throw invalid(top, 'belongs to Mongoose. Leave it out');
  if (path.some((key) => UNSTORABLE.includes(key)))
    throw invalid(path.join('.'), 'has a key that Mongoose cannot store. Rename it');
  if (!isPlainObject(value) && !isList(value)) return;
  for (const [key, child] of Object.entries(value)) checkKeys(model, child, [...path, key]);
}
