import { describeQuery } from '../rtdb/query/describe-query.js';
import { nameOf } from '../rtdb/store/identity.js';
import type { Listener } from '../rtdb/store/listeners.js';
import type { Namespace } from '../rtdb/store/namespace.js';
import type { Namespaces } from '../rtdb/store/namespaces.js';
import { missingIndex } from '../rtdb/store/recorder.js';
import { isProblem } from '../rtdb/store/request-log.js';
import { formatPath } from '../rtdb/tree/path.js';
import type { ListenerRow, RequestRow, RequestsPicture, RequestsWish } from './messages.js';

const MAX_ROWS = 200;

interface OpenListener {
  readonly namespace: Namespace;
  readonly listener: Listener;
}

/** The requests and the listeners of all namespaces, since an app that opened the wrong one is a fault to find here. */
export function requestsPicture({ filter, problemsOnly }: RequestsWish, namespaces: Namespaces): RequestsPicture {
  const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
  function hasWords(row: RequestRow | ListenerRow, ...more: string[]): boolean {
    const fields = [row.namespace, row.user, row.path, row.detail, row.missingIndex ?? '', ...more];
    return words.every((word) => fields.some((field) => field.toLowerCase().includes(word)));
  }

  const requests = namespaces.log
    .newestFirst()
    .filter(({ request }) => !problemsOnly || isProblem(request))
    .map(({ id, request }): RequestRow => ({ ...request, id: String(id), path: formatPath(request.path) }))
    .filter((row) => hasWords(row, row.operation, row.outcome, row.reason ?? ''));
  function isWanted(open: OpenListener): boolean {
    // There can be many thousands, and a row is the costly part.
    if (words.length === 0 && !problemsOnly) return true;
    const row = rowOf(open);
    return (!problemsOnly || row.missingIndex !== undefined) && hasWords(row, `#${row.connection}`);
  }
  const listeners = namespaces
    .all()
    .flatMap((namespace) => namespace.openListeners().map((listener) => ({ namespace, listener })))
    .filter(isWanted)
    .sort((a, b) => a.listener.traffic.since - b.listener.traffic.since);
  return {
    view: 'requests',
    requests: requests.slice(0, MAX_ROWS),
    requestCount: requests.length,
    listeners: listeners.slice(0, MAX_ROWS).map(rowOf),
    listenerCount: listeners.length,
    connectionCount: new Set(listeners.map(({ listener }) => listener.client)).size,
  };
}

function rowOf({ namespace, listener: { client, path, query, traffic } }: OpenListener): ListenerRow {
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
}
