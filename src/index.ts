/** @module liverepo */
/// <reference types="node" preserve="true" />

export { Repository } from './api/repository.js';
export type { RepositoryOptions } from './core/collection.js';
export type { Reader } from './api/reader.js';
export { RepositoryError } from './base/errors.js';
export type { ErrorCode, Issue, RepositoryErrorOptions } from './base/errors.js';

export {
  and,
  between,
  contains,
  containsText,
  everything,
  gt,
  gte,
  hasLength,
  ifSet,
  ignoringCase,
  lt,
  lte,
  noneOf,
  not,
  oneOf,
  or,
  some,
  startsWith,
} from './query/operators.js';
export type { Filter, Operator, Where } from './query/conditions.js';
export type { FieldPath, SelectPath } from './query/paths.js';
export type { Explanation, Includes, OrderBy, Page, PageQuery, Query, Result, WithId } from './query/types.js';
export { append, appendUnique, increment, serverTime, unset, without } from './records/patch.js';
export type { Draft, Patch, PatchOperator } from './records/patch.js';
export type { WatchEvent } from './core/live/watch.js';

export { average, byDate, count, eachOf, max, min, sum } from './api/aggregates.js';
export type {
  AggregateQuery,
  AggregateResult,
  DateGroup,
  DateUnit,
  ElementGroup,
  Measure,
} from './query/aggregate-types.js';

export { countOf, listed, many, one } from './api/relations.js';
export type { Relation } from './query/types.js';
export { batch } from './api/batch.js';
export type { Batch } from './api/batch.js';
export { gather } from './bridges/gather.js';
export type { GatherOptions } from './bridges/gather.js';
export { fromCallback } from './bridges/from-callback.js';
export { fromListener } from './bridges/from-listener.js';
export type { ClosableIterator } from './async/pull-iterator.js';

export type {
  AggregateOptions,
  BulkOptions,
  CallOptions,
  ForEachOptions,
  ListenerOptions,
  LiveAggregateOptions,
  LiveOptions,
  LiveStatus,
  QueryOptions,
  WatchOptions,
} from './base/options.js';
export type { LiveTrace, OperationTrace } from './base/tracing.js';
