import { describeQuery } from '../rtdb/query/describe-query.js';
import { nameOf } from '../rtdb/store/identity.js';
import type { Namespace } from '../rtdb/store/namespace.js';
import type { Namespaces } from '../rtdb/store/namespaces.js';
import { missingIndex } from '../rtdb/store/recorder.js';
import { isProblem } from '../rtdb/store/request-log.js';
import { formatPath } from '../rtdb/tree/path.js';
import type { ListenerRow, RequestRow, RequestsPicture, RequestsWish } from './messages.js';

const MAX_ROWS = 200;

/** The requests and the listeners of all namespaces, since an app that opened the wrong one is a fault to find here. */
export function requestsPicture({ filter, problemsOnly }: RequestsWish, namespaces: Namespaces): RequestsPicture {
  const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
  function hasWords(...fields: string[]): boolean {
    return words.every((word) => fields.some((field) => field.toLowerCase().includes(word)));
  }

  const requests = namespaces.log
    .newestFirst()
    .filter(({ request }) => !problemsOnly || isProblem(request))
    .map(({ id, request }): RequestRow => ({ ...request, id: String(id), path: formatPath(request.path) }))
    .filter((row) => hasWords(row.namespace, row.user, row.path, row.detail, row.operation, row.outcome));
  const listeners = namespaces
    .all()
    .flatMap(listenerRows)
    .filter((row) => !problemsOnly || row.missingIndex !== undefined)
    .filter((row) => hasWords(row.namespace, row.user, row.path, row.detail, `#${row.connection}`))
    .sort((a, b) => a.time - b.time);
  return {
    view: 'requests',
    requests: requests.slice(0, MAX_ROWS),
    requestCount: requests.length,
    listeners: listeners.slice(0, MAX_ROWS),
    listenerCount: listeners.length,
    connectionCount: new Set(listeners.map((row) => row.connection)).size,
  };
}

function listenerRows(namespace: Namespace): ListenerRow[] {
  return namespace.openListeners().map(({ client, path, query, traffic }) => {
    const detail = query ? describeQuery(query) : '';
    return {
      id: `${client.number} ${formatPath(path)} ${detail}`,
      time: traffic.since,
      namespace: namespace.name,
      connection: client.number,
      user: nameOf(client.identity),
      path: formatPath(path),
      detail,
      events: traffic.events,
      bytes: traffic.bytes,
      missingIndex: query && missingIndex(namespace.rules, path, query),
    };
  });
}
