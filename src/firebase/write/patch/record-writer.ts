import type { Fields, Path } from '../../../base/values.js';
import type { Wire } from '../../connection/wire.js';
import { hashOf, nodeAt } from '../node/nodes.js';
import type { PathWrite } from './effect.js';
import type { Moment, RecordWatch } from '../node/record-watch.js';

/** Writes to a record that is being watched. Each write gives the moment at which it was accepted. */
export class RecordWriter {
  constructor(
    readonly watch: RecordWatch,
    private readonly wire: Wire,
  ) {}

  /** Takes `path` from its value in one node of the record to that in another. `undefined` if it has changed. */
  swap(path: Path, before: unknown, after: unknown): Promise<Moment | undefined> {
    const { store } = this.watch;
    const valueIn = (root: unknown): unknown =>
      path.length > 0 || root === null ? nodeAt(root, path) : store.layout.toStored(root as Fields);
    const place = [...store.path, ...this.#placeOf(path)];
    return this.#noting((onAccepted) => this.wire.putIf(place, hashOf(valueIn(before)), valueIn(after), onAccepted));
  }

  update(writes: readonly PathWrite[]): Promise<Moment | undefined> {
    const values = Object.fromEntries(writes.map(({ path, node }) => [this.#placeOf(path).join('/'), node]));
    return this.#noting((onAccepted) => this.wire.update(this.watch.store.path, values, onAccepted));
  }

  /** Holds back this app's other writes to the record. The SDK shows them early, which would mislead the watch. */
  exclusively<T>(writing: Promise<T>): Promise<T> {
    const { store, identity } = this.watch;
    return store.link.unsafeToOverwrite.track([['', ...store.path, identity.key].join('/')], writing);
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
