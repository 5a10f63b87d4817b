import { keyOf } from '../../base/key-of.js';
import { getOrCreate, isList, sameValue, type Fields, type Row } from '../../base/values.js';
import type { Window } from '../../driver/window.js';
import { frozenCopy } from '../../records/freeze.js';
import type { QueryTree } from '../relations/query-tree.js';

const shelves = new WeakMap<Window, Map<string, WeakRef<Shelf>>>();
const shapes = new WeakMap<QueryTree, string>();

/**
 * The frozen records that the consumers of one window share, if they ask for the same fields and relations.
 *
 * Each consumer still reads a changed entry itself, and takes the shelved record only if that is equal to its own. A
 * schema or an `init` hook may show each caller something else, and nobody must get what another was shown.
 */
export class Shelf {
  readonly #byId = new Map<string, Row>();
  readonly #joined = new WeakMap<Row, Row>();

  private constructor(readonly window: Window) {}

  static of(window: Window, tree: QueryTree): Shelf {
    const byShape = getOrCreate(shelves, window, () => new Map<string, WeakRef<Shelf>>());
    const known = byShape.get(shapeOf(tree))?.deref();
    if (known) return known;
    for (const [shape, shelf] of byShape) if (!shelf.deref()) byShape.delete(shape);
    const shelf = new Shelf(window);
    byShape.set(shapeOf(tree), new WeakRef(shelf));
    return shelf;
  }

  /** A frozen record that equals this one: at best the one that the consumer has `held`, or else one that others hold. */
  frozen(record: Row, held: Row | undefined): Row {
    const equal = [held, this.#byId.get(record.id)].find((known) => sameValue(known, record)) ?? frozenCopy(record);
    this.#byId.set(record.id, equal);
    return equal;
  }

  /** The same for a frozen record together with its relations, whose records are frozen too. */
  joined(own: Row, relations: Fields, held: Row | undefined): Row {
    const hasThem = (known: Row | undefined): boolean =>
      known !== undefined && Object.keys(relations).every((name) => sameValue(known[name], relations[name]));
    const equal = [held, this.#joined.get(own)].find(hasThem) ?? withRelations(own, relations);
    this.#joined.set(own, equal);
    return equal;
  }

  /** Drops the records that have left the window, once they outnumber the `size` that it shows. */
  tidy(size: number): void {
    if (this.#byId.size <= 2 * size) return;
    for (const id of this.#byId.keys()) if (!this.window.shown(id)) this.#byId.delete(id);
  }
}

/** A spread would turn the fields that give copies into plain ones. */
function withRelations(own: Row, relations: Fields): Row {
  for (const children of Object.values(relations)) if (isList(children)) Object.freeze(children);
  const fields = { ...Object.getOwnPropertyDescriptors(own), ...Object.getOwnPropertyDescriptors(relations) };
  return Object.freeze(Object.defineProperties({}, fields)) as Row;
}

function shapeOf(tree: QueryTree): string {
  return getOrCreate(shapes, tree, () => {
    const joins = tree.joins.map(({ name, kind, field, tree }) => [name, kind, field, tree.criteria, shapeOf(tree)]);
    return keyOf([tree.select, tree.omit, joins]);
  });
}
