import { asksForEvents, eventHeaders } from './event-format.js';
import type { EventOptions, EventSources } from './event-sources.js';
import { EventStream, type Client } from './event-stream.js';
import { refuse } from './refusal.js';

/** How much may wait for the client before the queries are paused. Node's own responses hold about as much. */
const QUEUE = new ByteLengthQueuingStrategy({ highWaterMark: 16_384 });
const encoder = new TextEncoder();

/**
 * Sends live queries as Server-Sent Events in a `Response` of the Fetch API, which it gives at the first value. A
 * failure before that is thrown, so that it can have its HTTP status. A later one is a `problem` event, and so is
 * an outage for a browser's `EventSource`, which then tries again.
 *
 * @example
 * import { Hono } from 'hono';
 *
 * new Hono().get('/board', (context) =>
 *   eventResponse(context.req.raw, (options) => ({ board: flights.live({ limit: 10 }, options) })),
 * );
 */
export function eventResponse(request: Request, sources: EventSources, options: EventOptions = {}): Promise<Response> {
  return new Promise((resolve, reject) => {
    if (typeof request?.signal?.addEventListener !== 'function') {
      refuse('eventResponse', 'request', 'must be a Request. Pass context.req.raw in Hono, or use sendEvents()');
    }
    let controller: ReadableStreamDefaultController<Uint8Array> | undefined;
    const client: Client = {
      asksForEvents: asksForEvents(request.headers.get('accept')),
      begin(closesConnection) {
        resolve(new Response(body, { headers: eventHeaders(closesConnection) }));
        // Frameworks drop the body of a HEAD without cancelling it, which would keep the queries running for good.
        if (request.method === 'HEAD') stream.stop();
      },
      write(text) {
        controller?.enqueue(encoder.encode(text));
        return (controller?.desiredSize ?? 0) > 0;
      },
      end(dropsUnread) {
        // Only an error makes the framework drop the connection. One that is gone already needs none in the log.
        if (dropsUnread && !request.signal.aborted) controller?.error(options.signal?.reason);
        else controller?.close();
      },
    };
    const stream = new EventStream('eventResponse', client, options);
    const stop = (): void => stream.stop();
    const body = new ReadableStream<Uint8Array>(
      {
        start: (given) => void (controller = given),
        pull: () => stream.resume(),
        cancel() {
          // A cancelled body is closed already, and closing it again would throw.
          controller = undefined;
          stop();
        },
      },
      QUEUE,
    );
    request.signal.addEventListener('abort', stop);
    if (request.signal.aborted) stop();
    void stream
      .run(sources)
      .catch(reject)
      .finally(() => request.signal.removeEventListener('abort', stop));
  });
}
