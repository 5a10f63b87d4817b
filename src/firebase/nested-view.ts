import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { Lifetime } from '../async/lifetime.js';
import { after, isPlainObject, type Awaitable, type Fields } from '../base/values.js';
import { openCollection, type Collection, type RepositoryOptions } from '../core/collection.js';
import { firebaseDriver } from './definition.js';
import { nestedLive } from './live/nested-follower.js';
import { NestedStore } from './model/nested-store.js';
import { NestedReads } from './read/nested-reads.js';
import type { FirebaseReads } from './read/reads.js';

/** What stands behind `all()`. `atRoot` is what the definition of the `nested` gives for the database's root. */
export function openAcrossParents(atRoot: FirebaseReads, options: RepositoryOptions, lifetime: Lifetime): Collection {
  const { store: plain, indexes, maxScan } = atRoot;
  const store = new NestedStore(plain.ref, plain.mapping, plain.recordSize, plain.rulePath);
  const reads = new NestedReads(store, indexes, maxScan);
  const schema = options.schema && withWildcards(options.schema, store);
  return openCollection(firebaseDriver(reads, nestedLive(reads)), { ...options, schema }, lifetime);
}

/**
 * A schema describes the record of one collection, so it would strip the wildcards or refuse them. It gets that record's
 * own id, and a wildcard only if it misses a field of that name.
 */
function withWildcards({ '~standard': standard }: StandardSchemaV1, store: NestedStore): StandardSchemaV1 {
  function validate(input: unknown): Awaitable<StandardSchemaV1.Result<unknown>> {
    const record = input as Fields;
    const pick = (names: readonly string[]): Fields => Object.fromEntries(names.map((name) => [name, record[name]]));
    const own = pick(Object.keys(record).filter((name) => !store.names.includes(name)));
    if (typeof own.id === 'string') own.id = store.split(own.id).own;
    const checking = after(standard.validate(own), (result) => {
      const missed = store.names.filter((name) => result.issues?.some((issue) => isAbout(name, issue)));
      return missed.length > 0 ? standard.validate({ ...own, ...pick(missed) }) : result;
    });
    return after(checking, (result) =>
      result.issues || !isPlainObject(result.value) ? result : { value: { ...result.value, ...pick(store.names) } },
    );
  }
  return { '~standard': { version: 1, vendor: standard.vendor, validate } };
}

function isAbout(name: string, { path }: StandardSchemaV1.Issue): boolean {
  const first = path?.[0];
  return (typeof first === 'object' ? first.key : first) === name;
}
