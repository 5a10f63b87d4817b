import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import { waitForClient } from '../../timers.js';
import { MAX_SDK_WRITE_BYTES } from '../limits.js';
import type { Target } from '../target.js';
import { Connection } from './connection.js';
import { LongPollTransport } from './long-poll-transport.js';
import type { Transport } from './transport.js';
import { WebSocketTransport } from './websocket-transport.js';

/** Where the SDKs connect: `/.ws` for a WebSocket and `/.lp` for long polling. */
export class RealtimeEndpoint {
  // The SDKs' frames are small. The room above the write limit lets other clients be told that a write is too big.
  readonly #webSockets = new WebSocketServer({ noServer: true, maxPayload: 2 * MAX_SDK_WRITE_BYTES });
  readonly #connections = new Map<string, Connection>();
  readonly #polls = new Map<string, LongPollTransport>();

  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer, target: Target): void {
    this.#webSockets.handleUpgrade(request, socket, head, (webSocket) => {
      const transport = new WebSocketTransport(webSocket, socket);
      const connectionId = target.params.get('s');
      if (connectionId === null) return this.#connect(transport, request, target);
      const connection = this.#connections.get(connectionId);
      if (connection) connection.offerUpgrade(transport);
      else transport.close();
    });
  }

  poll(request: IncomingMessage, response: ServerResponse, target: Target): void {
    const { params } = target;
    if (params.has('start')) {
      const transport = new LongPollTransport(Number(params.get('cb')) >>> 0, () => this.#polls.delete(transport.id));
      this.#polls.set(transport.id, transport);
      this.#connect(transport, request, target);
      return transport.poll(params, response);
    }
    // The SDK loads this page to report its own unloading. Here the request that it abandons tells as much.
    if (params.has('dframe')) return void response.writeHead(200, { 'Content-Type': 'text/html' }).end();
    const transport = this.#polls.get(params.get('id') ?? '');
    if (transport?.password === params.get('pw')) transport.poll(params, response);
    // A script that fails to load makes the SDK reconnect.
    else response.writeHead(410).end();
  }

  /** Resolves once the server has read what each WebSocket client has sent so far, and each client what it was sent. */
  async roundTrip(): Promise<void> {
    await Promise.all(Array.from(this.#webSockets.clients, ping));
  }

  close(): void {
    for (const connection of this.#connections.values()) connection.close();
    for (const transport of this.#polls.values()) transport.close();
    for (const webSocket of this.#webSockets.clients) webSocket.terminate();
    this.#webSockets.close();
  }

  #connect(transport: Transport, { headers }: IncomingMessage, { params, namespace }: Target): void {
    // A client that reconnects names its last session. If that still looks alive, its onDisconnect writes are due first.
    this.#connections.get(params.get('ls') ?? '')?.close();
    const connection = new Connection(transport, namespace, headers.host ?? '', () =>
      this.#connections.delete(connection.id),
    );
    this.#connections.set(connection.id, connection);
  }
}

async function ping(webSocket: WebSocket): Promise<void> {
  let onAnswer = (): void => {};
  const answer = new Promise<void>((resolve) => (onAnswer = resolve));
  webSocket.on('pong', onAnswer).on('close', onAnswer).ping();
  await waitForClient(answer);
  webSocket.off('pong', onAnswer).off('close', onAnswer);
}
