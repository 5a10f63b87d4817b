/** Writes that have been handed to the SDK and not answered yet, by the paths from the root that they touch. */
export class PendingWrites {
  readonly #paths = new Map<Promise<unknown>, readonly string[]>();

  track<T>(paths: readonly string[], writing: Promise<T>): Promise<T> {
    // It is forgotten before whoever awaits `writing` goes on, so that a write never finds itself pending.
    const forget = (): unknown => this.#paths.delete(settled);
    const settled: Promise<unknown> = writing.then(forget, forget);
    this.#paths.set(settled, paths);
    return writing;
  }

  /** Resolves when those that are now pending at, above or below some paths have been answered. */
  overlapping(paths: readonly string[]): Promise<unknown> | undefined {
    if (this.#paths.size === 0) return undefined;
    const overlaps = (a: string): boolean => paths.some((b) => isWithin(a, b) || isWithin(b, a));
    const writes = [...this.#paths].filter(([, own]) => own.some(overlaps)).map(([settled]) => settled);
    return writes.length > 0 ? Promise.all(writes) : undefined;
  }

  /** The keys of the children of `parent` that they touch. */
  keysUnder(parent: string): Set<string> {
    const keys = new Set<string>();
    for (const paths of this.#paths.values()) {
      for (const path of paths) {
        if (path !== parent && isWithin(path, parent)) keys.add(path.slice(parent.length + 1).split('/', 1)[0] ?? '');
      }
    }
    return keys;
  }
}

/** The root is the empty path, and each other starts with a slash. */
function isWithin(path: string, parent: string): boolean {
  return path.startsWith(parent) && (path.length === parent.length || path[parent.length] === '/');
}
