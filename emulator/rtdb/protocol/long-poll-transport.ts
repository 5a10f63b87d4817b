import { randomBytes } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import { clearTimeout, defer, setTimeout } from '../../timers.js';
import { MAX_BACKLOG_BYTES } from '../limits.js';
import { MessageParts } from './message-parts.js';
import type { Receiver, Transport } from './transport.js';

/** The SDK polls again at once after an answer, and every 25 s without one. */
const ABANDONED_AFTER_MS = 60_000;

/** Segments can only be out of order between the SDK's two requests in flight, each a URL of under 2 kB. */
const MAX_EARLY_SEGMENTS = 1000;

interface Segment {
  /** How many segments its message has. */
  readonly total: number;
  readonly base64: string;
}

function sendScript(response: ServerResponse, script: string): void {
  response.writeHead(200, { 'Content-Type': 'application/javascript; charset=utf-8', 'Cache-Control': 'no-store' });
  response.end(script);
}

/**
 * The browser SDK's fallback: it loads one script after another, with its messages in the URL and ours in the script.
 *
 * It starts this way whenever its last WebSocket failed, so a page needs it to come back after the server restarts.
 */
export class LongPollTransport implements Transport {
  readonly id = randomBytes(16).toString('hex');
  readonly password = randomBytes(16).toString('hex');
  readonly #callbackId: number;
  readonly #onClose: () => void;
  readonly #abandoned = setTimeout(() => this.close(), ABANDONED_AFTER_MS).unref();
  readonly #segments = new Map<number, Segment>();
  #receiver: Receiver | undefined;
  #waiting: ServerResponse | undefined;
  #outbox: string[] = [];
  #backlog = 0;
  #nextPacket = 0;
  #nextSegment = 0;
  #parts: MessageParts | undefined;
  #undecoded = '';
  #ended = false;
  #closed = false;

  /** @param callbackId Ends the names of the page's functions that the scripts call. */
  constructor(callbackId: number, onClose: () => void) {
    this.#callbackId = callbackId;
    this.#onClose = onClose;
  }

  open(receiver: Receiver): void {
    this.#receiver = receiver;
  }

  send(message: string): void {
    if (this.#closed) return;
    if (this.#backlog > MAX_BACKLOG_BYTES) return this.close();
    if (this.#outbox.push(message) === 1) defer(() => this.#flush());
    else this.#backlog += message.length;
  }

  end(): void {
    this.#ended = true;
    this.#flush();
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    clearTimeout(this.#abandoned);
    this.#answer(this.#call('pLPCommand', '"close"'));
    this.#onClose();
    defer(() => this.#receiver?.onClose());
  }

  /** Takes the client's first request, or any later one, and holds it until there is something to say. */
  poll(params: URLSearchParams, response: ServerResponse): void {
    this.#abandoned.refresh();
    this.#answer('');
    this.#waiting = response;
    // Only a page that has gone away, or has closed the connection, gives up a request.
    response.on('close', () => {
      if (this.#waiting === response) this.close();
    });
    for (let index = 0; params.has(`seg${index}`); index++) {
      const segment = { total: Number(params.get(`ts${index}`)) || 1, base64: params.get(`d${index}`) ?? '' };
      this.#segments.set(Number(params.get(`seg${index}`)), segment);
    }
    this.#readSegments();
    if (this.#segments.size > MAX_EARLY_SEGMENTS) this.close();
    this.#flush();
  }

  #readSegments(): void {
    for (let segment; (segment = this.#segments.get(this.#nextSegment));) {
      this.#segments.delete(this.#nextSegment++);
      const parts = (this.#parts ??= new MessageParts(segment.total));
      // Base64 decodes in groups of four, and a segment may end inside one.
      const text = this.#undecoded + segment.base64;
      const whole = text.length - (text.length % 4);
      this.#undecoded = text.slice(whole);
      if (!parts.add(Buffer.from(text.slice(0, whole), 'base64url'))) continue;
      this.#parts = undefined;
      this.#undecoded = '';
      if (this.#receiver) parts.deliverTo(this.#receiver);
    }
  }

  #flush(): void {
    if (!this.#waiting) return;
    const packet = this.#outbox.length > 0 ? this.#takePacket() : '';
    // Scripts can run out of order, so the command names the last packet, which the page reads before it closes.
    const farewell = this.#ended ? this.#call('pLPCommand', `"close",${this.#nextPacket - 1}`) : '';
    if (packet || farewell) this.#answer(packet + farewell);
  }

  #takePacket(): string {
    const start = this.#nextPacket === 0 ? this.#call('pLPCommand', `"start","${this.id}","${this.password}"`) : '';
    // Read as a script, a "__proto__" key would set a prototype.
    const messages = `JSON.parse(${JSON.stringify(`[${this.#outbox.join(',')}]`)})`;
    this.#outbox = [];
    this.#backlog = 0;
    return start + this.#call('pRTLPCB', `${this.#nextPacket++},${messages}`);
  }

  #call(name: string, args: string): string {
    return `parent.${name}${this.#callbackId}?.(${args});\n`;
  }

  #answer(script: string): void {
    const response = this.#waiting;
    this.#waiting = undefined;
    if (response) sendScript(response, script);
  }
}
