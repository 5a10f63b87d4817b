import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { fileURLToPath } from 'node:url';
import express, { type Express } from 'express';
import type { Repositories } from '../repositories.js';
import { handleError } from './errors.js';
import { apiRoutes } from './routes.js';

const PAGE = fileURLToPath(new URL('../public', import.meta.url));

export interface Server extends AsyncDisposable {
  readonly url: string;
  /** Takes no new requests, ends the event streams, and gives the other requests `graceMs` to finish. */
  stop(): Promise<void>;
}

/** Listens on loopback only, because the service has no sign-in. */
export async function startServer(repositories: Repositories, { port = 0, graceMs = 3000 } = {}): Promise<Server> {
  const shutdown = new AbortController();
  const server = createServer(createApp(repositories, shutdown.signal));
  server.on('request', (_request, response: ServerResponse) => {
    // `close` drops only the connections that are idle at that moment. This drops the others as they finish.
    response.on('close', () => shutdown.signal.aborted && server.closeIdleConnections());
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');

  async function close(): Promise<void> {
    const closed = once(server.close(), 'close');
    shutdown.abort();
    const deadline = setTimeout(() => server.closeAllConnections(), graceMs);
    await closed;
    clearTimeout(deadline);
  }

  let stopped: Promise<void> | undefined;
  const stop = (): Promise<void> => (stopped ??= close());
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, stop, [Symbol.asyncDispose]: stop };
}

function createApp(repositories: Repositories, shutdown: AbortSignal): Express {
  return express().use('/api', apiRoutes(repositories, shutdown)).use(express.static(PAGE)).use(handleError);
}
