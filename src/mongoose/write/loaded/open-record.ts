import { clone, isPlainObject, setAt, startsWithPath, valueAt, type Fields, type Path } from '../../../base/values.js';
import { isIndex } from '../../../query/criteria.js';
import type { Entry } from '../../../query/dialect.js';
import type { Change } from '../../../records/changes.js';
import { loadedDocument, putMember } from '../../connection/document-internals.js';
import { discriminatorOf } from '../../connection/schema-internals.js';
import { idOf, type AnyDocument, type AnyModel } from '../../connection/sdk.js';
import { finished } from '../../model/presenter.js';
import { entryOf } from '../../model/ids.js';
import { knownPlaces, layoutOf, MIXED, rootPlace, type Place } from '../../model/layout.js';
import type { Store } from '../../model/store.js';
import { loadingOf } from '../route.js';
import { HiddenFields, hiddenPathsOf } from './hidden-fields.js';
import type { Found } from './look-up.js';

/** A record that has been looked up, both as its caller sees it and as the document that `findById` would have given. */
export class OpenRecord {
  readonly stored: Fields;
  /** The discriminator that the document belongs to, or else the repository's model. */
  readonly model: AnyModel;
  readonly hidden: HiddenFields;
  #document: AnyDocument | undefined;
  #entry: Entry | undefined;

  /** A hidden array that `changes` work on is loaded, as with `select('+tokens')`. */
  constructor(
    readonly store: Store,
    readonly found: Found,
    changes: readonly Change[] = [],
  ) {
    this.stored = found.stored;
    this.model = variantModelOf(store.model, found.stored);
    const isNeeded = (path: Path): boolean =>
      changes.some((change) => startsWithPath(change.path, path) && (change.list ?? change.path.some(isIndex)));
    this.hidden = new HiddenFields(
      unloadedPaths(this.model, found).filter((path) => !isNeeded(path)),
      found.stored,
    );
  }

  get entry(): Entry {
    if (this.found.shown) return this.found.shown;
    if (this.#entry) return this.#entry;
    this.#entry = entryOf(this.hidden.visible());
    // Without this, showing the record would run the `init` hooks a second time.
    if (loadingOf(this.store).runsInit) finished.set(this.#entry.data, this.document);
    return this.#entry;
  }

  get document(): AnyDocument {
    if (!this.#document) {
      this.#document = this.#fromPostHooks() ?? this.#load();
      this.hidden.follow(this.#document);
    }
    return this.#document;
  }

  /** The places along a stored path, by the discriminators that the stored document and its subdocuments belong to. */
  placesAlong(path: Path): Place[] {
    return knownPlaces(rootPlace(layoutOf(this.model.schema)), path, (key) => [valueAt(this.stored, key)]);
  }

  /** That of a field which the model lacks counts as `Mixed`. */
  placeAt(path: Path): Place {
    return path.length === 0
      ? rootPlace(layoutOf(this.model.schema))
      : (this.placesAlong(path)[path.length - 1] ?? MIXED);
  }

  /** The fields that a `modify` function sees, or would see if they were set. */
  get visiblePaths(): Path[] {
    const { fields, isOpen } = layoutOf(this.model.schema);
    if (isOpen) return [[]];
    const unseen = [this.model.schema.get('versionKey'), '_id', ...this.hidden.paths.map((path) => path.join('.'))];
    return [...fields.keys()].filter((name) => !unseen.includes(name)).map((name) => [name]);
  }

  /** The record with its stored field names. One that cannot be read is given without what `mended` will replace. */
  fields(mended: readonly Path[]): Fields {
    const { store, entry } = this;
    const present = (each: Entry): Fields => {
      const { id, ...fields } = store.present(each);
      return store.alias.storedFields(fields);
    };
    try {
      return present(entry);
    } catch {
      const data = clone(entry.data);
      for (const path of mended) setAt(data, path, undefined);
      return present({ ...entry, data });
    }
  }

  #fromPostHooks(): AnyDocument | undefined {
    const made = loadingOf(this.store).savesShown && this.found.shown ? finished.get(this.found.shown.data) : undefined;
    return made === undefined || isPlainObject(made) ? undefined : made;
  }

  #load(): AnyDocument {
    const document = loadedDocument(this.model, this.hidden.visible(), this.hidden.projection);
    // Another program has stored an id that the schema cannot cast, which is no reason to refuse the write.
    if (document.errors && '_id' in document.errors) {
      document.$markValid('_id');
      putMember(document, '_id', this.stored._id);
    }
    if (loadingOf(this.store).discardsInit)
      for (const path of document.directModifiedPaths()) document.unmarkModified(path);
    return document;
  }
}

/** A `find` hook may select a hidden field, or deselect another. */
function unloadedPaths({ schema }: AnyModel, { stored, shown }: Found): Path[] {
  const hidden = hiddenPathsOf(schema);
  if (!shown) return hidden;
  const deselected = Object.keys(stored).filter((key) => !Object.hasOwn(shown.data, key));
  const isUnloaded = (path: Path): boolean => valueAt(shown.data, path) === undefined;
  return [
    ...hidden.filter((path) => isUnloaded(path) && !deselected.includes(path[0] ?? '')),
    ...deselected.map((key) => [key]),
  ];
}

export function variantModelOf(model: AnyModel, fields: Fields): AnyModel {
  const variant = Object.values(model.discriminators ?? {}).find(({ schema }) => {
    const { key = '', value } = discriminatorOf(schema) ?? {};
    return fields[key] !== undefined && idOf(fields[key]) === idOf(value);
  });
  return (variant as AnyModel | undefined) ?? model;
}
