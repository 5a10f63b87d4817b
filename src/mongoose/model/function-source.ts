// What is read from the source of a model's functions. It goes only by syntax and by the names of properties, which no
// bundler changes, and it can only make a call more careful.

/** Parameters that `length` does not count, as in `(...all) =>` and `(document = {}) =>`. */
const UNCOUNTED_PARAMETERS = /^[^(=]*\(\s*[^\s)]|\barguments\b/;

export function usesThis(fn: unknown): boolean {
  return typeof fn === 'function' && /\bthis\b/.test(String(fn));
}

/** Mongoose hands the document to a default's function as `this`, and as its argument. */
export function takesDocument(fn: unknown): boolean {
  return typeof fn === 'function' && (fn.length > 0 || usesThis(fn) || UNCOUNTED_PARAMETERS.test(String(fn)));
}

/** A compiler may move the body of a function elsewhere, and leave only `body.apply(this, arguments)`. */
export function mayMention(code: string, names: readonly (string | undefined)[]): boolean {
  if (names.length > 0 && /\.apply\(this, ?arguments\)/.test(code)) return true;
  return code.split(/[^\p{L}\d_$]+/u).some((word) => names.includes(word));
}
