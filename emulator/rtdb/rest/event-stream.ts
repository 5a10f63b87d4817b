import type { ServerResponse } from 'node:http';
import { clearInterval, setInterval } from '../../timers.js';
import { MAX_BACKLOG_BYTES } from '../limits.js';
import { noIndex } from '../refusal.js';
import type { DataEvent } from '../store/data-event.js';
import { countedFor } from '../store/listeners.js';
import { formatPath, type Path } from '../tree/path.js';
import { type JsonStyle, toJson, updateToJson } from '../tree/to-json.js';
import { type DataRequest, styleOf } from './data-routes.js';

const KEEP_ALIVE_MS = 30_000;

function describe(event: DataEvent, streamPath: Path, style: JsonStyle): string {
  const path = JSON.stringify(formatPath(event.path.slice(streamPath.length)));
  const data = event.type === 'put' ? toJson(event.node, style) : updateToJson(event.children, style);
  return `event: ${event.type}\ndata: {"path":${path},"data":${data}}\n\n`;
}

/** Follows a path as server-sent events, until the client leaves or the rules cancel it. Gives the size of the first. */
export function streamEvents(request: DataRequest, response: ServerResponse): number {
  const { namespace, identity, path, query } = request;
  const send = (text: string): void => {
    if (response.writableLength > maxUnread) response.destroy();
    else if (!response.writableEnded) response.write(text);
  };
  const { listener, node, indexed } = namespace.listen({
    client: { identity, number: namespace.recorder.nextClient() },
    path,
    query,
    onEvent: (event) => send(countedFor(listener, describe(event, path, styleOf(request)))),
    onRevoked: () => namespace.denials.afterwards(() => response.end('event: cancel\ndata: "Permission denied"\n\n')),
  });
  if (query && !indexed) {
    // Unlike an SDK, this client cannot filter for itself.
    namespace.unlisten(listener);
    throw noIndex(formatPath(path), query.orderBy);
  }
  const first = describe({ type: 'put', path, node }, path, styleOf(request));
  const maxUnread = Buffer.byteLength(first) + MAX_BACKLOG_BYTES;
  const keepAlive = setInterval(() => send('event: keep-alive\ndata: null\n\n'), KEEP_ALIVE_MS).unref();
  response.on('close', () => {
    clearInterval(keepAlive);
    namespace.unlisten(listener);
  });
  response.writeHead(200, { 'Content-Type': 'text/event-stream; charset=utf-8', 'Cache-Control': 'no-cache' });
  send(countedFor(listener, first));
  return listener.traffic.bytes;
}
