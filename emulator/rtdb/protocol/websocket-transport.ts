import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { defer } from '../../timers.js';
import { MAX_BACKLOG_BYTES, MEBIBYTE } from '../limits.js';
import { MessageParts } from './message-parts.js';
import type { Receiver, Transport } from './transport.js';

/** A longer message goes as a frame that holds a count, and then that many frames. */
const FRAME_LENGTH = 16_384;
const MAX_COUNT_DIGITS = 6;

/** A client's requests wait while this much that was sent to it is unread. */
const PAUSE_BYTES = MEBIBYTE;

function splitIntoFrames(message: string): string[] {
  const frames: string[] = [];
  for (let start = 0; start < message.length;) {
    let end = start + FRAME_LENGTH;
    // Each frame is encoded by itself, so a cut through a surrogate pair would corrupt the character.
    if ((message.codePointAt(end - 1) ?? 0) > 0xffff) end--;
    frames.push(message.slice(start, end));
    start = end;
  }
  return frames;
}

function frameCountIn(frame: Buffer): number | undefined {
  const text = frame.length <= MAX_COUNT_DIGITS ? frame.toString() : '';
  return /^\d+$/.test(text) ? Number(text) : undefined;
}

export class WebSocketTransport implements Transport {
  readonly #webSocket: WebSocket;
  readonly #socket: Duplex;
  readonly #inbox: Buffer[] = [];
  #parts: MessageParts | undefined;
  /** What was sent since the client fell behind. Its own requests wait meanwhile, so these are others' writes. */
  #backlog = 0;
  #corked = false;

  constructor(webSocket: WebSocket, socket: Duplex) {
    this.#webSocket = webSocket;
    this.#socket = socket;
  }

  open(receiver: Receiver): void {
    this.#webSocket.on('message', (frame: Buffer) => {
      this.#inbox.push(frame);
      this.#readInbox(receiver);
    });
    this.#socket.on('drain', () => {
      this.#backlog = 0;
      this.#webSocket.resume();
      this.#readInbox(receiver);
    });
    // The library closes the socket after a protocol error, and reports that as a close too.
    this.#webSocket.on('error', () => {});
    this.#webSocket.on('close', () => {
      for (const frame of this.#inbox.splice(0)) this.#readFrame(frame, receiver);
      receiver.onClose();
    });
  }

  send(message: string): void {
    if (this.#webSocket.readyState !== this.#webSocket.OPEN) return;
    if (Math.min(this.#backlog, this.#socket.writableLength) > MAX_BACKLOG_BYTES) return this.close();
    if (this.#isBehind()) this.#backlog += message.length;
    this.#corkForThisTick();
    if (message.length <= FRAME_LENGTH) return this.#webSocket.send(message);
    const frames = splitIntoFrames(message);
    this.#webSocket.send(String(frames.length));
    for (const frame of frames) this.#webSocket.send(frame);
  }

  end(): void {
    this.#webSocket.close();
  }

  close(): void {
    this.#webSocket.terminate();
  }

  #isBehind(): boolean {
    return this.#socket.writableNeedDrain && this.#socket.writableLength > PAUSE_BYTES;
  }

  /** The answers to a burst of requests leave in one system call, with no timer to delay a lone one. */
  #corkForThisTick(): void {
    if (this.#corked) return;
    this.#corked = true;
    this.#socket.cork();
    defer(() => {
      this.#corked = false;
      this.#socket.uncork();
    });
  }

  #readInbox(receiver: Receiver): void {
    while (this.#inbox.length > 0 && !this.#isBehind()) this.#readFrame(this.#inbox.shift()!, receiver);
    if (this.#inbox.length > 0) this.#webSocket.pause();
  }

  #readFrame(frame: Buffer, receiver: Receiver): void {
    const count = this.#parts ? undefined : frameCountIn(frame);
    if (count !== undefined) {
      // A count of zero is the client's keep-alive.
      if (count > 0) this.#parts = new MessageParts(count);
      return;
    }
    const parts = this.#parts ?? new MessageParts(1);
    if (!parts.add(frame)) return;
    this.#parts = undefined;
    parts.deliverTo(receiver);
  }
}
