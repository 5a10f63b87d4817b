import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { createParser } from 'eventsource-parser';
import express from 'express';
import fastify from 'fastify';
import { Hono } from 'hono';
import { eventResponse, sendEvents, toProblem } from 'liverepo/http';
import { onTestFinished } from 'vitest';

// Each makes a request listener as docs/http.md shows. `route(url, send)` gives a body, or what `send` gives.
export const FRAMEWORKS = {
  Express: (route) =>
    express()
      .get('/', async (request, response) => {
        const body = await route(request.url, (...args) => sendEvents(response, ...args));
        if (body) response.json(body);
      })
      .use((error, _request, response, _next) => response.status(toProblem(error).status).json(toProblem(error))),

  async Fastify(route) {
    const app = fastify()
      .get('/', (request, reply) => route(request.url, (...args) => sendEvents(reply.raw, ...args)))
      .setErrorHandler((error, _request, reply) => reply.code(toProblem(error).status).send(toProblem(error)));
    await app.ready();
    return app.routing;
  },

  Hono(route) {
    const app = new Hono()
      .get('/', async (context) => {
        const body = await route(context.req.url, (...args) => eventResponse(context.req.raw, ...args));
        return body instanceof Response ? body : context.json(body);
      })
      .onError((error) => Response.json(toProblem(error), { status: toProblem(error).status }));
    return getRequestListener(app.fetch, { overrideGlobalObjects: false });
  },
};

/** Serves one route on loopback until the test is over. */
export async function serve(framework, route) {
  const server = createServer(await FRAMEWORKS[framework](route)).listen(0, '127.0.0.1');
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, 'listening');
  const { port } = server.address();
  return { server, port, url: `http://127.0.0.1:${port}/` };
}

/** Sends a request, and leaves its response unread. */
export async function open(url, method = 'GET') {
  const [response] = await once(request(url, { agent: false, method }).end(), 'response');
  return response.on('error', () => {});
}

/** Reads a response in the background, with a real parser. */
export function read(response) {
  const seen = { events: [], comments: 0, ended: new Promise((resolve) => response.on('close', resolve)) };
  seen.of = (name) => seen.events.filter(([event]) => event === name).map(([, data]) => data);
  const parser = createParser({
    onEvent: ({ event, data }) => seen.events.push([event, JSON.parse(data)]),
    onComment: () => seen.comments++,
  });
  response.setEncoding('utf8').on('data', (text) => parser.feed(text));
  return seen;
}
