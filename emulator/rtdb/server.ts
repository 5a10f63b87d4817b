import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import { Inspector, isForInspector } from '../inspect/inspector.js';
import { compileRules } from '../rules/index.js';
import { type Allowed, objectionTo } from './local-only.js';
import { RealtimeEndpoint } from './protocol/realtime-endpoint.js';
import { errorReply, sendReply } from './rest/reply.js';
import { serveRest } from './rest/serve-rest.js';
import type { Denial } from './store/denials.js';
import { ADMIN } from './store/identity.js';
import { Namespaces } from './store/namespaces.js';
import { setAt } from './store/write.js';
import { type Target, targetOf } from './target.js';
import { EXPORT, toJson } from './tree/to-json.js';
import type { TreeNode } from './tree/tree-node.js';

export const HOST = '127.0.0.1';

interface RtdbServerOptions extends Allowed {
  /** The rules of every namespace that has none of its own. By default, anyone may read and write. */
  readonly rules?: string | object | undefined;
  /** The namespace of a request that names none. */
  readonly defaultNamespace?: string | undefined;
  /** Called for each request that the rules deny, and each listener that they cancel. */
  readonly onDenied?: ((denial: Denial) => void) | undefined;
}

export interface RtdbServer {
  /** Lets clients in, on loopback, and gives the port. 0 takes a free one. */
  listen(port: number): Promise<number>;
  /** Gives one namespace rules of its own. Bad rules throw a `RulesError`, and the old ones stay. */
  setRules(namespace: string, source: string | object): void;
  /** Replaces the `rules` option, with the same checks. */
  setDefaultRules(source: string | object): void;
  /** Replaces all the data of a namespace by a JSON value, whatever its rules. Bad data throws, naming its path. */
  setData(namespace: string, json: unknown): void;
  /** All the data of a namespace as a JSON value, with priorities, as the Firebase console exports it. */
  exportData(namespace: string): unknown;
  /** The data of a namespace as it is now. Later writes leave it as it is, so it can be kept and compared. */
  rootOf(namespace: string): TreeNode;
  /** The namespaces that have been named so far, oldest first. */
  namespaces(): string[];
  /** Waits for the messages that are on their way to and from WebSocket clients. */
  roundTrip(): Promise<void>;
  /** Drops every client, which runs their `onDisconnect` writes, and frees the port. The data can still be exported. */
  stop(): Promise<void>;
}

/** Makes a Realtime Database server that speaks the SDKs' wire protocol and the REST API on one port. */
export function createRtdbServer(options: RtdbServerOptions = {}): RtdbServer {
  const { defaultNamespace = 'default' } = options;
  const namespaces = new Namespaces(options.rules, options.onDenied);
  const realtime = new RealtimeEndpoint();
  const inspector = new Inspector(namespaces);

  /** What a request is for, or why it is forbidden. */
  function admit(request: IncomingMessage): Target | string {
    const objection = objectionTo(request.headers, options);
    return objection ?? targetOf(request, namespaces, defaultNamespace) ?? 'Invalid Firebase database name';
  }

  function onRequest(request: IncomingMessage, response: ServerResponse): void {
    const target = admit(request);
    if (typeof target === 'string') return sendReply(response, errorReply(403, target));
    if (target.pathname === '/.lp') realtime.poll(request, response, target);
    else if (isForInspector(request, target)) void inspector.serve(request, response, target);
    else void serveRest(request, response, target);
  }

  function onUpgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const target = admit(request);
    if (typeof target === 'string') return refuseUpgrade(socket, 403, target);
    if (target.pathname === '/.ws') realtime.upgrade(request, socket, head, target);
    else if (!inspector.upgrade(request, socket, head, target))
      refuseUpgrade(socket, 404, 'WebSockets connect to /.ws');
  }

  const server = createServer({ noDelay: true }, onRequest).on('upgrade', onUpgrade);

  async function stop(): Promise<void> {
    const closed = once(server.close(), 'close');
    realtime.close();
    inspector.close();
    server.closeAllConnections();
    await closed;
  }

  let stopped: Promise<void> | undefined;
  return {
    listen: (port) => listen(server, port),
    setRules: (name, source) => namespaces.get(name).setRules(compileRules(source)),
    setDefaultRules: (source) => namespaces.setDefaultRules(source),
    setData: (name, json) => void namespaces.get(name).write(ADMIN, setAt([], json)),
    exportData: (name) => JSON.parse(toJson(namespaces.get(name).root, EXPORT)) as unknown,
    rootOf: (name) => namespaces.get(name).root,
    namespaces: () => namespaces.all().map(({ name }) => name),
    roundTrip: () => realtime.roundTrip(),
    stop: () => (stopped ??= stop()),
  };
}

async function listen(server: Server, port: number): Promise<number> {
  try {
    await once(server.listen(port, HOST), 'listening');
    return (server.address() as AddressInfo).port;
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    const problem =
      code === 'EADDRINUSE'
        ? `port ${port} is already in use on ${HOST}. Stop what holds it, or choose another port.`
        : message;
    throw Object.assign(new Error(`The Firebase emulator cannot start: ${problem}`, { cause }), { code });
  }
}

function refuseUpgrade(socket: Duplex, status: number, reason: string): void {
  const headers = `Connection: close\r\nContent-Type: text/plain\r\nContent-Length: ${Buffer.byteLength(reason)}`;
  socket.on('error', () => {});
  socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${reason}`, () => socket.destroy());
}
