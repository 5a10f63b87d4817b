const given = new Set<string>();

/** Warns once in a process about one subject, such as a model or a path. The message names the option to set. */
export function warnOnce(code: `LIVEREPO_${string}`, subject: string, message: string): void {
  const key = `${code} ${subject}`;
  if (given.has(key)) return;
  given.add(key);
  process.emitWarning(`${subject}: ${message}.`, { code });
}
