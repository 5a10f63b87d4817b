// What RTDB stores does not say whether it is a list. Where a query may have misread such a value, these warn.
import { shorten } from '../../base/fault.js';
import { childOf, isList, type Fields, type Path } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { testsOf, type Test } from '../../query/criteria.js';
import type { Declaration } from './declarations.js';
import { guessElements, isObject, isPushed } from './dialect.js';
import { isArrayIndex } from './keys.js';

/** What a query takes the value at the end of its path for. */
type Use = 'scalar' | 'list' | 'any';

/** `subject` names the repository in a warning. `base` is the path of `data` in its record. */
export function noticeMisreading(data: unknown, test: Test, root: Declaration, subject: string, base: Path = []): void {
  const isListTest = test.kind === 'contains' || test.kind === 'some' || test.kind === 'length';
  const asksIfAbsent = test.kind === 'in' && test.values.every((value) => value === null);
  const use = isListTest ? 'list' : asksIfAbsent ? 'any' : 'scalar';
  const value = noticeAlong(data, test.field.path, use, root, subject, base);
  if (test.kind !== 'some' || !isObject(value)) return;
  const inner = [...base, ...test.field.path, '*'];
  for (const each of testsOf(test.where))
    for (const element of Object.values(value as Fields)) noticeMisreading(element, each, root, subject, inner);
}

/** Gives the value at `path`. */
export function noticeAlong(
  data: unknown,
  path: Path,
  use: Use,
  root: Declaration,
  subject: string,
  base: Path = [],
): unknown {
  const warn = (depth: number, problem: string, wayOut: string): void => {
    const place = [...base, ...path.slice(0, depth)];
    if (place.length === 0 || root.at(place).kind) return;
    warnOnce(
      'LIVEREPO_LIST_OR_MAP',
      subject,
      `"${shorten(place.join('.'))}" ${problem}. ${wayOut}`,
      `${place.join('.')} ${use}`,
    );
  };
  let value = data;
  for (const [depth, key] of path.entries()) {
    const child = childOf(value, key);
    if (child === undefined && isObject(value) && liesInElements(value as Fields, key)) {
      const wayOut = `Declare it in "fields" as 'list', and then name an index or use some()`;
      warn(depth, `is a list, and the path "${shorten(path.join('.'))}" finds nothing in it`, wayOut);
    }
    value = child;
  }
  if (use === 'any' || !isObject(value)) return value;
  if (use === 'scalar' && (isList(value) || isPushed(value as Fields))) {
    const wayOut = `Use contains() or some(), or declare it in "fields" as 'map'`;
    warn(path.length, 'is a list, which a query took for one value', wayOut);
  } else if (use === 'list' && !isList(value) && !guessElements(value as Fields)) {
    const wayOut = `Declare it in "fields" as 'list' to test its values, or name a key of it`;
    warn(path.length, 'is an object, in which contains(), some(), hasLength() and eachOf() see no elements', wayOut);
  }
  return value;
}

function liesInElements(value: Fields, key: string): boolean {
  if (isArrayIndex(key)) return isPushed(value);
  return (isList(value) || isPushed(value)) && Object.values(value).some((each) => childOf(each, key) !== undefined);
}
