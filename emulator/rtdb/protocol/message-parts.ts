import { MAX_SDK_WRITE_BYTES } from '../limits.js';
import type { Receiver } from './transport.js';

/** Collects a message that comes in a known number of parts. Past the size limit it only counts them. */
export class MessageParts {
  #parts: Buffer[] = [];
  #bytes = 0;
  #missing: number;

  constructor(count: number) {
    this.#missing = count;
  }

  /** Adds a part, and tells whether it was the last. */
  add(part: Buffer): boolean {
    this.#bytes += part.length;
    if (this.#bytes > MAX_SDK_WRITE_BYTES) this.#parts = [];
    else this.#parts.push(part);
    return --this.#missing <= 0;
  }

  deliverTo(receiver: Receiver): void {
    if (this.#bytes > MAX_SDK_WRITE_BYTES) receiver.onOversized();
    else receiver.onMessage(Buffer.concat(this.#parts).toString());
  }
}
