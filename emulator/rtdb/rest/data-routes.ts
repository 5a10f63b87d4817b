import type { OutgoingHttpHeaders } from 'node:http';
import { tryParseJson } from '../json.js';
import { filters, type Query } from '../query/query.js';
import { invalid } from '../refusal.js';
import { describeUpdate, type Notes } from '../store/recorder.js';
import type { Operation } from '../store/request-log.js';
import { setAt, updateAt } from '../store/write.js';
import { hashOf } from '../tree/hash.js';
import { type Path, PRIORITY } from '../tree/path.js';
import { EXPORT, type JsonStyle, PLAIN, toJson } from '../tree/to-json.js';
import type { TreeNode } from '../tree/tree-node.js';
import { isShallow, wantsEtag } from './check-options.js';
import { nextPushId } from './push-id.js';
import type { Reply } from './reply.js';
import { hasBound, limitOf } from './rest-query.js';
import type { RestRequest } from './rest-request.js';

export interface DataRequest extends RestRequest {
  readonly path: Path;
  readonly query: Query | undefined;
}

type Route = readonly [Operation, (request: DataRequest, notes: Notes) => Reply];

export const DATA_ROUTES = new Map<string, Route>([
  ['GET', ['read', (request) => (isShallow(request) ? getShallow(request) : get(request))]],
  ['PUT', ['set', (request) => put(request, jsonOf(request))]],
  ['DELETE', ['remove', (request) => put(request, null)]],
  ['POST', ['push', post]],
  ['PATCH', ['update', patch]],
]);

export function styleOf({ params }: RestRequest): JsonStyle {
  return params.get('format') === 'export' ? EXPORT : PLAIN;
}

function jsonOf({ body }: RestRequest): unknown {
  if (body.trim() === '') throw invalid('No data supplied.');
  const json = tryParseJson(body);
  if (json === undefined) throw invalid("Invalid data; couldn't parse JSON object, array, or value.");
  return json;
}

export function etagOf(node: TreeNode): string {
  return hashOf(node) || 'null_etag';
}

function etagHeaders(request: RestRequest, node: TreeNode): OutgoingHttpHeaders {
  const wanted = wantsEtag(request) || 'if-match' in request.headers || 'if-none-match' in request.headers;
  return wanted ? { ETag: etagOf(node), 'Access-Control-Expose-Headers': 'ETag' } : {};
}

function get(request: DataRequest): Reply {
  const { path, query } = request;
  const node = request.namespace.read(request.identity, path, query);
  const headers = etagHeaders(request, node);
  if (headers.ETag !== undefined && request.headers['if-none-match'] === headers.ETag) return { status: 304, headers };
  // Firebase answers a range that holds nothing with an empty object, unless the query has a limit.
  const emptyRange = !node.exists() && query && filters(query) && !query.limit;
  return { status: 200, body: emptyRange ? '{}' : toJson(node, styleOf(request)), headers };
}

function getShallow(request: DataRequest): Reply {
  const { params, namespace, identity, path } = request;
  if (hasBound(params)) throw invalid("Mixing 'shallow' and querying parameters is not supported");
  const limit = limitOf(params);
  const node = namespace.read(identity, path);
  if (node.size === 0) return { status: 200, body: toJson(node, PLAIN) };
  const keys = node.priority() === null ? node.keys() : [PRIORITY, ...node.keys()];
  const members = limited(keys, limit).map((key) => `${JSON.stringify(key)}:true`);
  return { status: 200, body: `{${members.join(',')}}` };
}

/** A shallow read takes a limit without an order, and counts keys as plain text. */
function limited(keys: string[], limit: Query['limit']): string[] {
  if (!limit) return keys;
  return limit.from === 'start' ? keys.sort().slice(0, limit.count) : keys.sort().slice(-limit.count);
}

function put(request: DataRequest, json: unknown): Reply {
  const { namespace, identity, headers, path } = request;
  const expected = headers['if-match'];
  const current = expected === undefined || expected === '*' ? undefined : namespace.read(identity, path);
  if (current && etagOf(current) !== expected) {
    return { status: 412, body: toJson(current, styleOf(request)), headers: etagHeaders(request, current) };
  }
  const node = namespace.write(identity, setAt(path, json)).at(path);
  return { status: 200, body: toJson(node, EXPORT), headers: etagHeaders(request, node) };
}

function post(request: DataRequest): Reply {
  const { path } = request;
  if (path.includes(PRIORITY)) throw invalid('Invalid path: Invalid token in path');
  const name = nextPushId();
  const node = request.namespace.write(request.identity, setAt([...path, name], jsonOf(request))).at([...path, name]);
  return { status: 200, body: JSON.stringify({ name }), headers: etagHeaders(request, node) };
}

function patch(request: DataRequest, notes: Notes): Reply {
  const { path } = request;
  const json = jsonOf(request);
  if (json === null) return put(request, null);
  const update = updateAt(path, json);
  notes.detail = describeUpdate(update);
  const root = request.namespace.write(request.identity, update);
  const written = update.values.map((value) => value.path.slice(path.length));
  return { status: 200, body: echo(root.at(path), written) };
}

/** What an update wrote, with its server values resolved and its paths spelt out as nested objects. */
function echo(node: TreeNode, paths: readonly Path[]): string {
  if (paths[0]?.length === 0) return toJson(node, EXPORT);
  const byKey = new Map<string, Path[]>();
  for (const [key = '', ...rest] of paths) {
    const group = byKey.get(key) ?? [];
    group.push(rest);
    byKey.set(key, group);
  }
  return `{${Array.from(byKey, ([key, below]) => `${JSON.stringify(key)}:${echo(node.child(key), below)}`).join(',')}}`;
}
