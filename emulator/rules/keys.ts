// eslint-disable-next-line no-control-regex -- Firebase forbids control characters in keys.
const FORBIDDEN_IN_KEY = /[.$#[\]/\u0000-\u001f\u007f]/;

/** Whether stored data can have this key. */
export function isValidKey(key: string): boolean {
  return key !== '' && !FORBIDDEN_IN_KEY.test(key);
}

/** The keys of a slash-separated path. Leading, trailing and doubled slashes mean nothing. */
export function splitPath(path: string): string[] {
  return path.split('/').filter(Boolean);
}

export function formatPath(path: readonly string[]): string {
  return `/${path.join('/')}`;
}
