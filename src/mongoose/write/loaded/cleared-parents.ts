import type { Fields } from '../../../base/values.js';

/**
 * Where a field inside an object is changed, and a save hook then clears the object, as one that encrypts it does,
 * Mongoose 8 sends both and the server refuses the update. Clearing the object is all that is left to do.
 */
export function dropInsideCleared(update: Fields): void {
  const nulls = Object.entries(update.$set ?? {}).flatMap(([name, value]) => (value === null ? [name] : []));
  const cleared = new Set([...Object.keys(update.$unset ?? {}), ...nulls]);
  if (cleared.size === 0) return;
  const isInside = (name: string): boolean =>
    name.split('.').some((_, depth, path) => cleared.has(path.slice(0, depth).join('.')));
  for (const [operator, fields] of Object.entries(update)) {
    const kept = Object.entries(fields as Fields).filter(([name]) => !isInside(name));
    if (kept.length > 0) update[operator] = Object.fromEntries(kept);
    else delete update[operator];
  }
}
