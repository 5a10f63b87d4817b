import { invalid, publish } from '../base/fault.js';
import type { Fields, Path } from '../base/values.js';
import { Collection } from '../core/collection.js';
import { nestedDefinitions } from './definition.js';
import type { DatabaseReference } from './firebase-repository.js';
import { isWildcard } from './model/keys.js';
import type { Indexes } from './read/indexes.js';
import { FirebaseReads } from './read/reads.js';

/** The indexes that are wanted at a path. */
interface Wanted {
  readonly path: Path;
  readonly names: readonly string[];
}

/**
 * The `.indexOn` rules for the `indexes` of some repositories and `nested` collections, to merge into your rules file.
 * They grant no access, so deployed alone they lock out every client but an admin.
 *
 * @example
 * indexRules(flights); // { rules: { flights: { '.indexOn': ['delay'] } } }
 */
export function indexRules(
  ...repositories: ({ indexedBy(ref: DatabaseReference): unknown } | { of(wildcards: never): unknown })[]
): { rules: Record<string, unknown> } {
  const wanted = repositories.map(placeOf).map(({ path, indexes }) => {
    return { path, names: indexes.declared.map((field) => indexes.nameInRules(field)) };
  });
  return { rules: rulesFor(wanted.filter(({ names }) => names.length > 0)) };
}

/**
 * The rules allow one wildcard at a level, whatever it is called. A key that is named beside it no longer falls under
 * it, so that key is given the wildcard's indexes too.
 */
function rulesFor(wanted: readonly Wanted[]): Fields {
  const rules: Fields = {};
  const here = wanted.flatMap(({ path, names }) => (path.length === 0 ? names : []));
  if (here.length > 0) rules['.indexOn'] = [...new Set(here)];
  const keys = wanted.flatMap(({ path }) => path.slice(0, 1));
  const wildcard = keys.find(isWildcard);
  for (const key of new Set(keys.filter((other) => other === wildcard || !isWildcard(other)))) {
    const below = wanted.filter(({ path: [first = ''] }) => first === key || isWildcard(first));
    rules[key] = rulesFor(below.map(({ path, names }) => ({ path: path.slice(1), names })));
  }
  return rules;
}

function placeOf(repository: object): { path: Path; indexes: Indexes } {
  const definition = nestedDefinitions.get(repository);
  if (definition?.pattern) return { path: definition.pattern, indexes: definition.indexes };
  try {
    const { reads, name } = Collection.ofRepository(repository).driver;
    if (reads instanceof FirebaseReads) return { path: reads.store.rulePath, indexes: reads.indexes };
    throw invalid('repository', `${name} is not a FirebaseRepository. Leave it out`);
  } catch (error) {
    throw publish('indexRules', error);
  }
}
