import type { Reference } from 'firebase-admin/database';
import type { Call } from '../../../async/call.js';
import { isDenial, type Fault } from '../../../base/fault.js';
import { ignore, startsWithPath, type Fields, type Path } from '../../../base/values.js';
import type { View } from '../../../query/criteria.js';
import type { Entry, Identity } from '../../../query/dialect.js';
import type { Stored } from '../../connection/tree-internals.js';
import type { Store } from '../../model/store.js';
import { entryOfNode, findServerValue, nodeAt, plainOf, withNode } from './nodes.js';

/** What a watch showed at one time. Taking it costs nothing until its nodes are asked for. */
export interface Moment {
  /** The watched parts, as the node of a record that has no others. */
  readonly node: () => unknown;
  /** The same, with each part as it was before its last change, but no earlier than the last absence. */
  readonly previous: () => unknown;
  /** How often all watched parts have been absent so far. */
  readonly absences: number;
  /** Whether it has kept up with a path. A write can take away the right to read, and is then not shown. */
  readonly follows: (path: Path) => boolean;
}

interface Part {
  /** Its path below the record's key. */
  readonly place: Path;
  readonly latest?: Stored;
  readonly previous?: Stored | undefined;
  readonly isRefused?: boolean;
}

/**
 * Listens to a record, or to some of its fields, while it is being written. The server tells listeners of a write
 * before it acknowledges it, so a watch knows what a write has met and what it has left, with no further request.
 */
export class RecordWatch {
  /** The watched paths, by the names that users see. The empty path is the whole record. */
  readonly paths: Path[] = [];
  /** Set once the server has refused one of them. */
  denial: { readonly path: Path; readonly fault: Fault } | undefined;
  /** Set once the rules have denied the whole record, where its watched fields may do. */
  wholeDenial: Fault | undefined;
  #parts: readonly Part[] = [];
  #moment: Moment | undefined;
  #absences = 0;
  #hasLostConnection = false;
  #onNews = ignore;
  readonly #stops: (() => void)[] = [];

  constructor(
    readonly store: Store,
    readonly identity: Identity,
  ) {}

  /** False once it may have missed a change. */
  get isCurrent(): boolean {
    return !this.#hasLostConnection && !this.denial;
  }

  /** The same object for as long as nothing changes. */
  get moment(): Moment {
    const parts = this.#parts;
    let node: unknown;
    return (this.#moment ??= {
      node: () => (node ??= this.#assemble(parts, 'latest')),
      previous: () => this.#assemble(parts, 'previous'),
      absences: this.#absences,
      follows: (path) => parts.some((part) => !part.isRefused && this.#holds(part, path)),
    });
  }

  covers(path: Path): boolean {
    return this.#parts.some((part) => this.#holds(part, path));
  }

  refAt(path: Path): Reference {
    return this.store.refOf(this.identity.key, this.store.layout.storedPath(path));
  }

  /** Watches more. It resolves when the server's state is known, or the connection has been lost. */
  async add(paths: readonly Path[], call: Call): Promise<void> {
    const { link } = this.store;
    if (this.#parts.length === 0) await link.whenConnected(call);
    // The SDK answers at once from what another listener holds, which may be behind a write that the caller knows of.
    let isBehind = paths.map((path) => this.listen(path)).includes(true);
    await call.wait<void>((resolve) => {
      this.#onNews = () => {
        if (!this.isCurrent || (!isBehind && this.#parts.every(({ latest }) => latest))) resolve();
      };
      const onCaughtUp = (): void => {
        isBehind = false;
        this.#onNews();
      };
      if (isBehind) link.roundTrip().then(onCaughtUp, onCaughtUp);
      this.#onNews();
    });
    if (this.denial) throw this.denial.fault;
  }

  /** Watches one path more, unless the rules deny that. Tells whether it does. */
  async addIfAllowed(path: Path, call: Call): Promise<boolean> {
    try {
      await this.add([path], call);
      return true;
    } catch (error) {
      if (!isDenial(error) || this.#parts.slice(0, -1).some(({ isRefused }) => isRefused)) throw error;
      this.paths.pop();
      [this.#parts, this.#moment] = [this.#parts.slice(0, -1), undefined];
      this.denial = undefined;
      if (path.length === 0) this.wholeDenial = error;
      // The SDK had left the fields inside it to that listener, and has just asked for them again.
      await call.race(this.store.link.roundTrip());
      return false;
    }
  }

  /** Starts to watch, without waiting. Tells whether the SDK had a value in its cache. */
  listen(path: Path): boolean {
    if (this.#parts.length === 0) this.#watchConnection();
    const [ref, index, place] = [this.refAt(path), this.#parts.length, this.store.layout.storedPath(path)];
    this.paths.push(path);
    this.#parts = [...this.#parts, { place }];
    const onData = (latest: Stored): void => {
      const previous = this.#parts[index]?.latest;
      if (previous?.equals(latest)) return;
      this.#parts = this.#parts.with(index, { place, latest, previous });
      if (!this.#parts.some((part) => part.latest?.exists())) {
        this.#absences++;
        // What a deleted record held must not pass for the state that a later write has met.
        this.#parts = this.#parts.map((part) => ({ ...part, previous: undefined }));
      }
      this.#moment = undefined;
      this.#onNews();
    };
    const onRefusal = (fault: Fault): void => {
      this.denial ??= { path, fault };
      this.#parts = this.#parts.map((part, at) => (at === index ? { ...part, isRefused: true } : part));
      this.#moment = undefined;
      this.#onNews();
    };
    this.#stops.push(this.store.link.follow(ref, onData, onRefusal));
    return this.#parts[index]?.latest !== undefined;
  }

  close(): void {
    for (const stop of this.#stops.splice(0)) stop();
  }

  #holds({ place }: Part, path: Path): boolean {
    return startsWithPath(this.store.layout.storedPath(path), place);
  }

  #watchConnection(): void {
    const onStatus = (isConnected: boolean): void => {
      this.#hasLostConnection ||= !isConnected;
      this.#onNews();
    };
    this.#hasLostConnection = !this.store.link.isConnected;
    this.#stops.push(this.store.link.onStatus(onStatus));
  }

  #assemble(parts: readonly Part[], which: 'latest' | 'previous'): unknown {
    const stored = parts.reduce<unknown>(
      (root, part) => withNode(root, part.place, part[which]?.exportVal() ?? null),
      null,
    );
    return this.store.layout.toFields(stored);
  }
}

/** Runs `use` with a watch that is closed afterwards. */
export async function watching<T>(
  store: Store,
  identity: Identity,
  use: (watch: RecordWatch) => Promise<T>,
): Promise<T> {
  const watch = new RecordWatch(store, identity);
  try {
    return await use(watch);
  } finally {
    watch.close();
  }
}

/** The time that the server gave to the write of `node`, which it accepted at that moment. One write has one time. */
export function timeShownAt(moment: Moment, node: unknown): number | undefined {
  const path = findServerValue(node);
  const time = path && moment.follows(path) && plainOf(nodeAt(moment.node(), path));
  return typeof time === 'number' ? time : undefined;
}

/** The part of a record that the caller will look at. */
function shownPart(data: Fields, { needs }: View): Fields {
  if (!needs) return data;
  return Object.fromEntries(Object.entries(data).filter(([name]) => needs.some(({ path }) => path[0] === name)));
}

/** Runs the write of a whole record, and gives it with the time that the server has stored in it, if that is in view. */
export async function writeWithTimes(
  store: Store,
  { identity, view }: { readonly identity: Identity; readonly view: View },
  data: Fields,
  call: Call,
  write: (readsTime: boolean) => Promise<void>,
): Promise<Entry> {
  const shown = shownPart(data, view);
  const path = findServerValue(shown);
  if (!path) {
    await write(false);
    return view.needs ? entryOfNode(identity, data) : { ...identity, data };
  }
  await store.link.whenConnected(call);
  return watching(store, identity, async (watch) => {
    // The listener goes out just ahead of the write, so it costs no round trip.
    watch.listen(path);
    await write(true);
    call.written = 1;
    return entryOfNode(identity, data, timeShownAt(watch.moment, shown) ?? (await fetchTime(watch, path, call)));
  });
}

/** Rules may allow a read only once the record exists. If they never do, this machine's time has to serve. */
async function fetchTime(watch: RecordWatch, path: Path, call: Call): Promise<number> {
  const answer = await watch.store.get(watch.refAt(path), call).catch(ignore);
  const time: unknown = answer?.val();
  return typeof time === 'number' ? time : Date.now();
}
