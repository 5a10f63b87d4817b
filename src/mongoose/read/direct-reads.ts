import type { Fields } from '../../base/values.js';
import type { Criteria } from '../../query/criteria.js';
import type { ReadOptions, Remote } from '../connection/remote.js';
import { toSort } from '../model/filters.js';
import type { Store } from '../model/store.js';
import { openFast } from './command-cursor.js';
import { hangUp, Pending, readAll, WHOLE_REPLY, type DocumentCursor, type FindRequest } from './document-cursor.js';
import { checkWorthRetrying } from './find-command.js';

/** Up to this many documents, the fast path gains nothing. */
export const FEW = 16;

/** The request of a model that has no query middleware. */
export function requestFor(store: Store, criteria: Criteria, options: ReadOptions): FindRequest {
  const { offset, limit, sort, isUnordered } = criteria;
  const projection = store.projectionOf(criteria);
  return {
    filter: store.filterOf(criteria),
    options: {
      ...(!isUnordered && { sort: toSort(sort) }),
      ...(projection && { projection }),
      ...(offset > 0 && { skip: offset }),
      ...(limit < Infinity && { limit }),
      ...store.remote.optionsOf(options),
    },
    ticket: options.ticket,
  };
}

export async function readWhole({ remote }: Store, request: FindRequest, isLarge: boolean): Promise<Fields[]> {
  const { options, ticket } = request;
  const batchSize = Math.min(options.limit ?? Infinity, WHOLE_REPLY) + 1;
  const fast = isLarge ? await openFast(remote, request, () => batchSize) : undefined;
  if (fast) {
    try {
      return await readAll(fast, ticket);
    } catch (error) {
      checkWorthRetrying(remote, error, ticket);
    }
  }
  return readAll(openOrdinary(remote, request, batchSize), ticket);
}

export function openOrdinary(
  remote: Remote,
  { filter, options, ticket }: FindRequest,
  batchSize: number,
): DocumentCursor {
  const cursor = remote.collection.find<Fields>(filter, { ...options, ...hangUp(ticket), batchSize });
  const pending = new Pending(remote, ticket);
  return {
    read: async () => ((await pending.track(cursor.hasNext())) ? cursor.readBufferedDocuments() : undefined),
    // The driver has closed a cursor that was read to its end.
    close: async () => (cursor.closed ? undefined : pending.end(() => cursor.close())),
  };
}
