import type { Call } from '../../async/call.js';
import { getOrCreate, type Fields, type Row } from '../../base/values.js';
import type { RecordModel } from '../../driver/driver.js';
import {
  ALWAYS,
  isIn,
  join,
  RANK,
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
import { withoutMadeUp } from './defaults.js';
import { bsonDialect } from './dialect.js';
import { remembered } from './family.js';
import { toFilter } from './filters.js';
import { hooksOf, type Hooks } from './hooks.js';
import { IdAlias, Ids } from './ids.js';
import { Operands } from './operands.js';
import { prepareChanges } from './patches.js';
import { Presenter } from './presenter.js';
import { Projections, type SortedView } from './views.js';

const stores = new WeakMap<AnyModel, Map<string | undefined, Store>>();

/** The documents of one model: what its schema says about them, and the way to its server. */
export class Store implements RecordModel {
  readonly remote: Remote;
  readonly idRule: string;
  /** Whether a query hook has been seen to choose the fields. */
  hooksSelect = false;
  readonly subject: string;
  readonly hidesFields = true;
  readonly alias: IdAlias;
  readonly operands: Operands;
  /** Confines a discriminator to its own documents. */
  readonly ownVariant: Predicate;
  readonly #ids: Ids;
  readonly #presenter: Presenter;
  readonly #projections: Projections;
  readonly #hooksOf = remembered(() => hooksOf(this.model));
  #dialect: { options: unknown; dialect: Dialect } | undefined;

  constructor(
    readonly model: AnyModel,
    idAlias?: string,
  ) {
    this.remote = new Remote(model);
    this.subject = model.modelName;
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

  get hooks(): Hooks {
    return this.#hooksOf(this.model.schema);
  }

  /** It changes when the collection's own collation is learnt, which is asked again after a drop. */
  get dialect(): Dialect {
    const { options } = this.remote.collation;
    if (!this.#dialect || this.#dialect.options !== options)
      this.#dialect = { options, dialect: bsonDialect(this.model.base.mongo.BSON, options) };
    return this.#dialect.dialect;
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

  prepareChanges(changes: readonly Change[]): Change[] {
    return prepareChanges(this.model, this.operands, changes);
  }

  mapsToIds(field: Field): boolean {
    return this.operands.mapsToIds(field);
  }

  learnDialect(call: Call): Promise<void> | undefined {
    const { link, collation } = this.remote;
    return collation.isSettled ? undefined : link.whenConnected(call).then(() => call.race(collation.learn()));
  }

  prepare(criteria: Criteria, selected: readonly Field[]): Criteria {
    const { operands } = this;
    const { reveals, omits } = criteria;
    this.#ids.checkSimple();
    if (reveals) operands.checkReveals(reveals);
    for (const field of selected) operands.checkVisible(field, reveals);
    if (omits) operands.checkOmits(omits);
    for (const { field } of criteria.sort) if (field !== RANK) operands.checkSortable(field);
    return {
      ...criteria,
      where: operands.prepare(criteria.where),
      sort: criteria.sort.map(({ field, direction }) => ({ field: this.storedField(field), direction })),
    };
  }

  present(entry: Entry, view?: View): Row {
    return this.#presenter.present(entry, view);
  }

  withoutMadeUp(record: Row, { data }: Entry): Row {
    return withoutMadeUp(this.model.schema, record, this.alias.recordFields(data)) as Row;
  }
}
