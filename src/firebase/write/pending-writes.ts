/** The paths from the root that a write touches. They are seldom needed, and so are worked out only then. */
export type Places = () => readonly string[];

/** Writes that are under way. */
export class PendingWrites {
  readonly #writes = new Map<Promise<unknown>, Places>();

  track<T>(places: Places, writing: Promise<T>): Promise<T> {
    // It is forgotten before whoever awaits `writing` goes on, so that a write never finds itself pending.
    const forget = (): unknown => this.#writes.delete(settled);
    const settled: Promise<unknown> = writing.then(forget, forget);
    this.#writes.set(settled, places);
    return writing;
  }

  /** Resolves when those that are now pending at, above or below some paths have ended. */
  overlapping(places: Places): Promise<unknown> | undefined {
    if (this.#writes.size === 0) return undefined;
    const paths = places();
    const overlaps = (a: string): boolean => paths.some((b) => isWithin(a, b) || isWithin(b, a));
    const writes = [...this.#writes].filter(([, own]) => own().some(overlaps)).map(([settled]) => settled);
    return writes.length > 0 ? Promise.all(writes) : undefined;
  }
}

function isWithin(path: string, parent: string): boolean {
  return path.startsWith(parent) && (path.length === parent.length || path[parent.length] === '/');
}
