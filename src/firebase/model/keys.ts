const FORBIDDEN = /[.#$[\]/\p{Cc}]/u;
// The SDK builds plain objects from keys, and calls this method on them.
const RESERVED = ['__proto__', 'hasOwnProperty'];
const INTEGER = /^-?0*\d{1,10}$/;

export const FIRST_KEY = '-2147483648';
export const MAX_PATH_BYTES = 768;
export const MAX_PATH_DEPTH = 32;

export function isValidKey(key: string): boolean {
  // RTDB allows the controls from U+0080 up.
  return (
    key !== '' && !RESERVED.includes(key) && !(FORBIDDEN.test(key) && FORBIDDEN.test(key.replace(/[\x80-\x9f]/g, '')))
  );
}

/** For text that has not been checked as an id or a field name is, and so may be cut inside a character. */
export function isWellFormedKey(text: string): boolean {
  return isValidKey(text) && text.isWellFormed();
}

/** Whether a part of a path in the rules, such as `$room`, stands for any key. */
export function isWildcard(part: string): boolean {
  return part.startsWith('$');
}

export function isArrayIndex(key: string): boolean {
  return /^(0|[1-9]\d*)$/.test(key);
}

/** Its first character is a part of the time, and stays a dash until the year 2109. */
export function isPushKey(key: string): boolean {
  return /^-(?!\d+$)[\w-]+$/.test(key);
}

/** A stored format: percent-encoding of what RTDB forbids, and of the percent sign. */
export function escapeKey(id: string): string {
  if (RESERVED.includes(id)) return id.slice(0, -1) + percent(id.slice(-1));
  return id.replace(/[%.#$[\]/\p{Cc}]/gu, (character) => (character < '\x80' ? percent(character) : character));
}

/** `undefined` for a key that `escapeKey` would never make. */
export function unescapeKey(key: string): string | undefined {
  const id = key.replace(/%([0-7][0-9A-F])/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return escapeKey(id) === key ? id : undefined;
}

function percent(character: string): string {
  return `%${character.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}

/** RTDB's key order: 32-bit integers by value, then all other keys as text. */
export function compareKeys(a: string, b: string): number {
  if (a === b) return 0;
  const [x, y] = [asInteger(a), asInteger(b)];
  if (x === undefined) return y === undefined && a < b ? -1 : 1;
  return y === undefined ? -1 : x - y || a.length - b.length || (a < b ? -1 : 1);
}

function asInteger(key: string): number | undefined {
  const number = INTEGER.test(key) ? Number(key) : NaN;
  return number >= -(2 ** 31) && number < 2 ** 31 ? number : undefined;
}
