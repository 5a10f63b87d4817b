import { getOrCreate } from './values.js';

/** Bounds the warnings about one subject, since the name of a field may come from a request, or hold an id. */
const MOST_FIELDS = 20;

const given = new Map<string, Set<string>>();

/**
 * Warns once in a process about one subject, such as a model or a path, or about one `field` of it. The message names the
 * option to set.
 */
export function warnOnce(code: `LIVEREPO_${string}`, subject: string, message: string, field = ''): void {
  const fields = getOrCreate(given, `${code} ${subject}`, () => new Set());
  if (fields.has(field) || fields.size >= MOST_FIELDS) return;
  fields.add(field);
  process.emitWarning(`${subject}: ${message}.`, { code });
}

/** For test files that share a process. */
export function forgetWarnings(): void {
  given.clear();
}
