import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Query } from '../query/query.js';
import { invalid, Refusal } from '../refusal.js';
import type { Target } from '../target.js';
import { parsePath, type Path } from '../tree/path.js';
import { checkOptions, isShallow } from './check-options.js';
import { DATA_ROUTES } from './data-routes.js';
import { streamEvents } from './event-stream.js';
import { errorReply, prettyJson, type Reply, replyFor, sendReply } from './reply.js';
import { parseRestQuery } from './rest-query.js';
import { readRequest, type RestRequest } from './rest-request.js';
import { RULES_PATHNAME, serveRules } from './rules-route.js';

const METHODS = 'OPTIONS,GET,POST,PUT,DELETE,PATCH';
const SUFFIX = '.json';
const STALE = { outcome: 'refused', reason: 'The data does not have the ETag in if-match.' } as const;

/** Answers one request of the REST API. It never rejects. */
export async function serveRest(request: IncomingMessage, response: ServerResponse, target: Target): Promise<void> {
  // Origins that are not allowed have already been turned away.
  response.setHeader('Access-Control-Allow-Origin', request.headers.origin ?? '*');
  try {
    const reply = route(await readRequest(request, target), response);
    if (reply) sendReply(response, reply);
  } catch (error) {
    if (response.headersSent) response.destroy();
    else target.namespace.denials.afterwards(() => sendReply(response, replyFor(error)));
  }
}

/** Gives nothing if it has begun a stream instead. */
function route(request: RestRequest, response: ServerResponse): Reply | undefined {
  const { method, pathname } = request;
  if (method === 'OPTIONS') return preflight(request);
  if (pathname === RULES_PATHNAME) return serveRules(request);
  if (!pathname.endsWith(SUFFIX)) {
    const body = 'Append .json to your URL to use the REST API.';
    return { status: 400, body, headers: { 'Content-Type': 'text/plain' } };
  }
  return serveData(request, response);
}

function serveData(request: RestRequest, response: ServerResponse): Reply | undefined {
  const { method, pathname, params, headers, namespace, identity } = request;
  const dataRoute = DATA_ROUTES.get(method);
  if (!dataRoute) return errorReply(405, 'Unsupported request type');
  const path = pathOf(pathname);
  const isStream = method === 'GET' && headers.accept?.includes('text/event-stream');
  const [operation, serve] = dataRoute;
  const asked = { identity, operation: isStream ? 'listen' : operation, path } as const;
  let query: Query | undefined;
  try {
    checkOptions(request);
    // A shallow read takes a limit without an order, which is no query.
    query = isShallow(request) && !isStream ? undefined : parseRestQuery(params);
  } catch (error) {
    namespace.recorder.recordRefusal(asked, error);
    throw error;
  }

  return namespace.recorder.record({ ...asked, query }, (notes) => {
    if (isStream) return void (notes.bytes = streamEvents({ ...request, path, query }, response));
    notes.bytes = Buffer.byteLength(request.body);
    const reply = serve({ ...request, path, query }, notes);
    if (method === 'GET') notes.bytes = Buffer.byteLength(reply.body ?? '');
    if (reply.status === 412) Object.assign(notes, STALE);
    return present(reply, request);
  });
}

function pathOf(pathname: string): Path {
  try {
    return parsePath(decodeURIComponent(pathname.slice(0, -SUFFIX.length)));
  } catch (error) {
    throw invalid(`Invalid path: ${error instanceof Refusal ? error.message : 'Invalid token in path'}`);
  }
}

function preflight({ headers }: RestRequest): Reply {
  const allowedHeaders = headers['access-control-request-headers'] ?? '*';
  return {
    status: 200,
    headers: {
      Allow: METHODS,
      'Access-Control-Allow-Methods': METHODS,
      'Access-Control-Allow-Headers': allowedHeaders,
    },
  };
}

/** Applies `print`, `download` and `callback`. */
function present(reply: Reply, { params }: RestRequest): Reply {
  if (reply.body === undefined) return reply;
  if (params.get('print') === 'silent') return { status: 204, headers: reply.headers };
  const body = params.get('print') === 'pretty' ? prettyJson(reply.body) : reply.body;
  const headers: OutgoingHttpHeaders = { ...reply.headers };
  const download = params.get('download');
  if (download) headers['Content-Disposition'] = `attachment; filename="${encodeURIComponent(download)}"`;
  const callback = params.get('callback');
  if (!callback) return { ...reply, body, headers };
  headers['Content-Type'] = 'application/javascript; charset=utf-8';
  return { ...reply, body: `${callback}(${body});`, headers };
}
