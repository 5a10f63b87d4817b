import type { ServerResponse } from 'node:http';
import { asksForEvents, eventHeaders } from './event-format.js';
import type { EventOptions, EventSources } from './event-sources.js';
import { EventStream, type Client } from './event-stream.js';
import { refuse } from './refusal.js';

/**
 * Sends live queries as Server-Sent Events on Node's response, and resolves when the stream has ended. A failure
 * before the first value is thrown with nothing sent, so that it can have its HTTP status. A later one is a `problem`
 * event, and so is an outage for a browser's `EventSource`, which then tries again.
 *
 * @example
 * import express from 'express';
 *
 * express().get('/board', (_request, response) =>
 *   sendEvents(response, (options) => ({ board: flights.live({ limit: 10 }, options) })),
 * );
 */
export async function sendEvents(
  response: ServerResponse,
  sources: EventSources,
  options: EventOptions = {},
): Promise<void> {
  if (typeof response?.writeHead !== 'function') {
    refuse('sendEvents', 'response', "must be Node's own. Pass reply.raw in Fastify, or use eventResponse()");
  }
  const request = response.req;
  // Over HTTP/2, other requests share the connection.
  const ownsConnection = request.httpVersionMajor === 1;
  const client: Client = {
    asksForEvents: asksForEvents(request.headers.accept),
    begin(closesConnection) {
      if (!response.headersSent) response.writeHead(200, eventHeaders(closesConnection && ownsConnection));
      if (request.method === 'HEAD') stream.stop();
    },
    write(text) {
      // Other code, such as a timeout, may have ended the response, and a write would then raise an `error` event.
      if (response.writableEnded) return false;
      // Left to itself, Node sends in the next tick, so the first client would wait until the last has its event.
      // It is the socket that is corked, since a corked response may not report that the client has no room.
      const { socket } = response;
      socket?.cork();
      const hasRoom = response.write(text);
      socket?.uncork();
      return hasRoom;
    },
    end(dropsUnread) {
      const { socket } = response;
      response.end();
      if (dropsUnread) response.destroy();
      // The caller may have sent headers of its own, which keep the connection.
      else if (ownsConnection && options.signal?.aborted) response.once('finish', () => socket?.destroySoon());
    },
  };
  const stream = new EventStream('sendEvents', client, options);
  const stopIfGone = (): void => void (request.socket.destroyed && stream.stop());
  response.on('drain', () => stream.resume()).on('close', () => stream.stop());
  // A response that waits behind another on the same connection hears of no close. Its request does.
  request.on('close', stopIfGone);
  stopIfGone();
  await stream.run(sources);
}
