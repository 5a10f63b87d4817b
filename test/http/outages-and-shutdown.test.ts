import { once } from 'node:events';
import { Agent, createServer, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { RepositoryError } from 'liverepo';
import { sendEvents } from 'liverepo/http';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { firebaseBackend } from '../support/backends.js';
import { ids, numbered } from '../support/consumers.js';
import { FRAMEWORKS, read, serve } from './frameworks.js';

const backend = firebaseBackend();

async function ask(url, options) {
  const [response] = await once(request(url, { agent: false, ...options }).end(), 'response');
  return response;
}

const asBrowser = (url) => ask(url, { headers: { accept: 'text/event-stream' } });

function failing(code) {
  return () => ({
    a: { [Symbol.asyncIterator]: () => ({ next: () => Promise.reject(new RepositoryError(code, 'x')) }) },
  });
}

async function* quiet() {
  yield 1;
  await new Promise(() => {});
}

/** Closes the server and then aborts, while a client holds on to its socket. It resolves if the server closes. */
async function shutDown(server, url, shutdown) {
  // Node would otherwise end an idle connection by itself after five seconds.
  server.keepAliveTimeout = 0;
  const agent = new Agent({ keepAlive: true });
  onTestFinished(() => agent.destroy());
  const response = await ask(url, { agent });
  const seen = read(response);
  await expect.poll(() => seen.of('a')).toEqual([1]);
  const closed = once(server.close(), 'close');
  shutdown.abort();
  await Promise.all([closed, seen.ended]);
  return response;
}

describe.each(Object.keys(FRAMEWORKS))('with %s', (framework) => {
  const stream = (sources, options?) => serve(framework, (_url, send) => send(sources, options));

  test('a browser that connects during an outage is told to come back, and then gets the records', async () => {
    const { repo, proxy } = await backend.viaProxy(numbered(1));
    const onError = vi.fn();
    let timeout = 50;
    const { url } = await stream((options) => ({ all: repo.live({}, { ...options, timeout }) }), { onError });
    proxy.down();
    const response = await asBrowser(url);
    expect([response.statusCode, response.headers['content-type']]).toEqual([200, 'text/event-stream']);
    expect(await text(response)).toMatch(/^retry: \d{4}\n\nevent: problem\ndata: .*"status":50[34].*\n\n$/);
    expect(onError).toHaveBeenCalledExactlyOnceWith(expect.any(RepositoryError));

    timeout = 30_000;
    proxy.restore();
    const seen = read(await asBrowser(url));
    await expect.poll(() => seen.of('all').map(ids)).toEqual([['r0000']]);
  });

  test.for([
    ['text/html, Text/Event-Stream;q=0.5', 'timeout', 200],
    ['text/event-stream', 'closed', 200],
    ['text/event-stream', 'permission-denied', 403],
    ['text/event-stream', 'missing-index', 500],
    ['text/event-stream; q=0', 'unavailable', 503],
    ['*/*', 'unavailable', 503],
  ])('a request that accepts %s and meets %s gets a %i', async ([accept, code, status]) => {
    const { url } = await stream(failing(code));
    expect((await ask(url, { headers: { accept } })).resume().statusCode).toBe(status);
  });

  test('a browser that is told to come back does so on a new connection, which may reach another instance', async () => {
    const { url } = await stream(failing('closed'));
    const headers = { accept: 'text/event-stream', connection: 'keep-alive' };
    expect((await ask(url, { headers })).resume().headers.connection).toBe('close');
  });

  test('a server that is closed before the signal aborts does not wait for the client', async () => {
    const shutdown = new AbortController();
    const { url, server } = await stream(() => ({ a: quiet() }), { signal: shutdown.signal });
    expect((await shutDown(server, url, shutdown)).complete).toBe(true);
  });
});

test('nor does it if the caller has sent the headers', async () => {
  const shutdown = new AbortController();
  const server = createServer((_request, response) => {
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    void sendEvents(response, () => ({ a: quiet() }), { signal: shutdown.signal });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  expect((await shutDown(server, `http://127.0.0.1:${server.address().port}/`, shutdown)).complete).toBe(true);
});
