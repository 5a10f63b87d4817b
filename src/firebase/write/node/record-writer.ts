import { Call } from '../../../async/call.js';
import { sameValue, type Fields, type Path } from '../../../base/values.js';
import { Wire } from '../wire.js';
import { findScalar, nodeAt } from './nodes.js';
import type { Moment, RecordWatch } from './record-watch.js';

/** Writes to a record that is being watched. Each write gives the moment at which it was accepted. */
export class RecordWriter {
  readonly #wire: Wire;

  constructor(readonly watch: RecordWatch) {
    this.#wire = Wire.of(watch.store.link);
  }

  /** Takes `path` from its value in one node of the record to that in another. `undefined` if it has changed. */
  async swap(path: Path, before: unknown, after: unknown): Promise<Moment | undefined> {
    const { watch } = this;
    const { store } = watch;
    const valueIn = (root: unknown): unknown =>
      path.length > 0 || root === null ? nodeAt(root, path) : store.layout.toStored(root as Fields);
    const place = [...store.path, ...this.#placeOf(path)];
    const putIf = (expected: unknown): Promise<Moment | undefined> =>
      this.#noting((onAccepted) => this.#wire.putIf(place, expected, valueIn(after), onAccepted));
    const [expected, start] = [valueIn(before), watch.moment];
    const accepted = await putIf(expected);
    const isPuzzling = !accepted && watch.moment === start && sameValue(valueIn(start.node()), expected);
    if (!isPuzzling || !findScalar(expected, (scalar) => scalar === 0)) return accepted;
    // The sign of a zero counts in a hash, but the SDK's cache takes no notice when only that changes.
    const stored: unknown = (await store.get(watch.refAt(path), new Call())).exportVal();
    return watch.isCurrent && sameValue(stored, expected) ? putIf(stored) : undefined;
  }

  update(writes: readonly { path: Path; node: unknown }[]): Promise<Moment | undefined> {
    const values = Object.fromEntries(writes.map(({ path, node }) => [this.#placeOf(path).join('/'), node]));
    return this.#noting((onAccepted) => this.#wire.update(this.watch.store.path, values, onAccepted));
  }

  #placeOf(path: Path): Path {
    return [this.watch.identity.key as string, ...this.watch.store.layout.storedPath(path)];
  }

  async #noting(write: (onAccepted: () => void) => Promise<unknown>): Promise<Moment | undefined> {
    let moment: Moment | undefined;
    await write(() => (moment = this.watch.moment));
    return moment;
  }
}
