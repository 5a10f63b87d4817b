import { randomBytes } from 'node:crypto';
import { isJsonObject, type JsonObject, tryParseJson } from '../json.js';
import { Refusal } from '../refusal.js';
import type { Namespace } from '../store/namespace.js';
import { Control, controlMessage, replyMessage } from './messages.js';
import { Session } from './session.js';
import type { Transport } from './transport.js';

const PROTOCOL_VERSION = '5';

/**
 * The envelope layer of the protocol: the handshake, pings, and one reply to each request.
 *
 * A browser that starts by long polling then opens a WebSocket for the same connection. Once it has pinged that, each
 * side says "end of transport" on the old one and goes on with the new, so that no message overtakes another.
 * The SDK leaves it to the server to end the old one. A browser allows six requests to a host at a time, so six polls
 * that were left waiting would block the page.
 */
export class Connection {
  readonly id = randomBytes(16).toString('hex');
  readonly #session: Session;
  readonly #send: (message: string) => void;
  readonly #onClose: () => void;
  #incoming: Transport;
  #outgoing: Transport;
  #upgrade: Transport | undefined;
  /** What came by the new transport while the old one still had messages on the way. */
  readonly #early: (() => void)[] = [];
  #closed = false;

  /** @param host The `Host` that the client asked for, which it will use when it reconnects. */
  constructor(transport: Transport, namespace: Namespace, host: string, onClose: () => void) {
    this.#incoming = this.#outgoing = transport;
    this.#onClose = onClose;
    this.#send = (message) => namespace.denials.afterwards(() => this.#outgoing.send(message));
    this.#session = new Session(namespace, this.#send);
    this.#open(transport);
    transport.send(controlMessage(Control.hello, { ts: Date.now(), v: PROTOCOL_VERSION, h: host, s: this.id }));
  }

  offerUpgrade(transport: Transport): void {
    this.#open(transport);
    if (this.#upgrade) return transport.close();
    this.#upgrade = transport;
    transport.send(controlMessage(Control.switchAck));
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    for (const transport of new Set([this.#incoming, this.#outgoing, this.#upgrade])) transport?.close();
    this.#session.close();
    this.#onClose();
  }

  #open(transport: Transport): void {
    transport.open({
      onMessage: (message) => this.#receive(transport, message),
      // As on Firebase, the request itself is never answered.
      onOversized: () => transport.send(controlMessage(Control.error, 'Write too large')),
      onClose: () => {
        if (transport === this.#incoming || transport === this.#outgoing) this.close();
      },
    });
  }

  #receive(transport: Transport, text: string): void {
    if (this.#closed) return;
    const message = tryParseJson(text);
    if (!isJsonObject(message) || !isJsonObject(message.d)) return this.#complain(transport);
    const { t: layer, d: content } = message;
    if (layer === 'c') return this.#control(transport, content.t);
    const { r: id, a: action, b: body } = content;
    if (layer !== 'd' || !isRequestId(id) || typeof action !== 'string') return this.#complain(transport);
    if (transport === this.#incoming) this.#answer(id, action, isJsonObject(body) ? body : {}, Buffer.byteLength(text));
    else if (transport === this.#outgoing) this.#early.push(() => this.#receive(transport, text));
  }

  #control(transport: Transport, type: unknown): void {
    if (type === Control.ping) return transport.send(controlMessage(Control.pong));
    const upgrade = this.#upgrade;
    if (!upgrade || (type !== Control.switchAck && type !== Control.endOfTransport)) return this.#complain(transport);
    // The two come by different transports, so either may be first.
    if (this.#outgoing !== upgrade) this.#outgoing.send(controlMessage(Control.endOfTransport));
    this.#outgoing = upgrade;
    if (type === Control.switchAck) return;
    if (this.#incoming !== upgrade) this.#incoming.end();
    this.#incoming = upgrade;
    for (const receive of this.#early.splice(0)) receive();
  }

  #answer(id: number, action: string, body: JsonObject, bytes: number): void {
    try {
      this.#send(replyMessage(id, 'ok', this.#session.perform(action, body, bytes)));
    } catch (error) {
      const [status, text] = error instanceof Refusal ? [error.status, error.message] : ['server_error', String(error)];
      this.#send(replyMessage(id, status, JSON.stringify(text)));
    }
  }

  #complain(transport: Transport): void {
    transport.send(controlMessage(Control.error, 'Error on incoming message'));
  }
}

function isRequestId(id: unknown): id is number {
  return Number.isSafeInteger(id);
}
