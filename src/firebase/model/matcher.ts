import { childOf, isList, type Fields, type Path } from '../../base/values.js';
import { ID, type Predicate, type Test } from '../../query/criteria.js';
import type { Dialect } from '../../query/dialect.js';
import { combineMatchers, compileMatcher, type Matcher } from '../../query/match.js';
import type { Declaration } from './declarations.js';
import { elementsOf } from './decode.js';
import { isObject } from './dialect.js';

/** The common matcher, but for the two tests that would give another answer on what is stored than on what is shown. */
export function matcherOf(where: Predicate, dialect: Dialect, declared: Declaration): Matcher {
  return combineMatchers(where, (test) => testMatcher(test, dialect, declared));
}

function testMatcher(test: Test, dialect: Dialect, declared: Declaration): Matcher {
  const matches = compileMatcher(test, dialect);
  // The escaped key "a%2Ecom" holds the text "Ecom", and its id does not.
  if (test.field === ID) return test.kind === 'text' ? (entry) => matches({ ...entry, key: entry.id }) : matches;
  const { path } = test.field;
  const mayEnterList = test.kind === 'some' && declared.at(path).element.children.size > 0;
  if (!declared.entersList(path) && !mayEnterList) return matches;
  return (entry) => matches({ ...entry, data: withoutGaps(entry.data, path, declared) });
}

/**
 * The field that a path starts in, with each declared list as a reader sees it. "items.0" is the first element that is
 * left, which may be stored under "3" or under a push key.
 */
export function withoutGaps(data: Fields, [field = '']: Path, declared: Declaration): Fields {
  return { [field]: closeGaps(childOf(data, field), declared.child(field)) };
}

function closeGaps(stored: unknown, declared: Declaration): unknown {
  if (!isObject(stored) || (declared.kind !== 'list' && declared.children.size === 0)) return stored;
  const shown = declared.kind === 'list' ? elementsOf(stored) : (stored as Fields);
  const close = (child: unknown, key: string | number): unknown => closeGaps(child, declared.child(`${key}`));
  if (isList(shown)) return shown.map(close);
  return Object.fromEntries(Object.entries(shown).map(([key, child]) => [key, close(child, key)]));
}
