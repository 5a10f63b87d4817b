import { RepositoryError, type Issue } from '../index.js';

const MAX_ISSUES = 20;
const MAX_PATH_LENGTH = 120;

/** An `invalid` error. A path may be a client's own text, so neither its length nor its line breaks reach a log. */
export function refusal(caller: string, found: readonly Issue[]): RepositoryError {
  const issues = found.slice(0, MAX_ISSUES).map(({ path, message }) => ({ path: shorten(path), message }));
  const sentences = issues.map(({ path, message }) => (path ? `${JSON.stringify(path)} ${message}.` : `${message}.`));
  return new RepositoryError('invalid', `${caller}: ${sentences.join(' ')}`, { issues });
}

export function refuse(caller: string, path: string, message: string): never {
  throw refusal(caller, [{ path, message }]);
}

/** Refuses what is not an object of the `known` keys, since a misspelt option would be ignored in silence. */
export function checkKeys(caller: string, path: string, options: unknown, known: readonly string[]): void {
  const keys = known.join(', ');
  if (!isRecord(options)) refuse(caller, path, `must be an object such as { ${keys} }`);
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown !== undefined) refuse(caller, `${path}.${unknown}`, `is not known. The keys are ${keys}`);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

function shorten(path: string): string {
  return path.length > MAX_PATH_LENGTH ? `${path.slice(0, MAX_PATH_LENGTH).toWellFormed()}…` : path;
}
