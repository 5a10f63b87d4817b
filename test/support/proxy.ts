import { Relay } from './relay.js';

export const startProxy = (targetPort: number) => Relay.start(targetPort);

/** The text of the WebSocket frames that a client sent in one chunk. */
export function frameText(chunk: Buffer): string {
  let text = '';
  for (let at = 0; at + 6 <= chunk.length && chunk[at] === 0x81;) {
    const short = chunk[at + 1] & 0x7f;
    const [length, header] = short === 126 ? [chunk.readUInt16BE(at + 2), 4] : [short, 2];
    const mask = chunk.subarray(at + header, at + header + 4);
    const start = at + header + 4;
    text += Buffer.from(chunk.subarray(start, start + length).map((byte, index) => byte ^ mask[index % 4]));
    at = start + length;
  }
  return text;
}
