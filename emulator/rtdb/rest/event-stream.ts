import type { ServerResponse } from 'node:http';
import { clearInterval, setInterval } from '../../timers.js';
import { MAX_BACKLOG_BYTES } from '../limits.js';
import type { DataEvent } from '../store/data-event.js';
import type { Path } from '../tree/path.js';
import { type JsonStyle, toJson, updateToJson } from '../tree/to-json.js';
import { styleOf } from './data-routes.js';
import { parseRestQuery } from './rest-query.js';
import type { RestRequest } from './rest-request.js';

const KEEP_ALIVE_MS = 30_000;

function describe(event: DataEvent, streamPath: Path, style: JsonStyle): string {
  const path = JSON.stringify(`/${event.path.slice(streamPath.length).join('/')}`);
  const data = event.type === 'put' ? toJson(event.node, style) : updateToJson(event.children, style);
  return `event: ${event.type}\ndata: {"path":${path},"data":${data}}\n\n`;
}

/** Follows a path as server-sent events, until the client leaves or the rules cancel it. */
export function streamEvents(request: RestRequest, path: Path, response: ServerResponse): void {
  const { namespace, identity } = request;
  const query = parseRestQuery(request.params);
  // Unlike an SDK, this client cannot filter for itself. Reading first refuses a query that has no index.
  const first = describe({ type: 'put', path, node: namespace.read(identity, path, query) }, path, styleOf(request));
  const maxUnread = Buffer.byteLength(first) + MAX_BACKLOG_BYTES;
  const send = (text: string): void => {
    if (response.writableLength > maxUnread) response.destroy();
    else if (!response.writableEnded) response.write(text);
  };
  const { listener } = namespace.listen({
    client: { identity },
    path,
    query,
    onEvent: (event) => send(describe(event, path, styleOf(request))),
    onRevoked: () => response.end('event: cancel\ndata: "Permission denied"\n\n'),
  });
  const keepAlive = setInterval(() => send('event: keep-alive\ndata: null\n\n'), KEEP_ALIVE_MS).unref();
  response.on('close', () => {
    clearInterval(keepAlive);
    namespace.unlisten(listener);
  });
  response.writeHead(200, { 'Content-Type': 'text/event-stream; charset=utf-8', 'Cache-Control': 'no-cache' });
  send(first);
}
