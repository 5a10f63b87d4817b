import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import { MAX_BACKLOG_BYTES } from '../rtdb/limits.js';
import type { Denial, Denials, Watcher } from '../rtdb/store/denials.js';
import { defer, waitForClient } from '../timers.js';

// Both ends of the socket by which `onDenied` works on an emulator in another process. The server sends each denial as
// JSON, and the follower answers each with an empty message.

export const DENIALS_PATHNAME = '/.inspect/denials';
/** Any other server leaves this out of its handshake, and so is found out. */
const PROTOCOL = 'liverepo-denials-1';
const HANDSHAKE_MS = 10_000;

export function feedDenials(webSocket: WebSocket, { watchers }: Denials): void {
  const unanswered: (() => void)[] = [];
  const watcher: Watcher = (denial) => {
    if (webSocket.bufferedAmount > MAX_BACKLOG_BYTES) webSocket.terminate();
    webSocket.send(JSON.stringify(denial));
    return waitForClient(new Promise<void>((resolve) => unanswered.push(resolve)));
  };
  watchers.add(watcher);
  webSocket.on('message', () => unanswered.shift()?.());
  webSocket.on('close', () => {
    watchers.delete(watcher);
    for (const answer of unanswered.splice(0)) answer();
  });
}

/** Resolves, with the function that stops it, once no denial can be missed. */
export function followDenials(
  host: string,
  namespace: string,
  onDenied: (denial: Denial) => void,
): Promise<() => void> {
  const url = `ws://${host}${DENIALS_PATHNAME}?ns=${namespace}`;
  const webSocket = new WebSocket(url, PROTOCOL, { handshakeTimeout: HANDSHAKE_MS, perMessageDeflate: false });
  webSocket.on('message', (message: Buffer) => {
    defer(() => onDenied(JSON.parse(message.toString()) as Denial));
    webSocket.send('');
  });
  // Like a borrowed namespace without `onDenied`, it keeps no process alive.
  webSocket.on('upgrade', ({ socket }: { socket: Socket }) => socket.unref());

  return new Promise((resolve) => {
    const stop = (): void => webSocket.terminate();
    webSocket.on('open', () => resolve(stop));
    webSocket.on('error', ({ message }) => {
      const fix = 'Use `liverepo emulators` of this version, or unset FIREBASE_DATABASE_EMULATOR_HOST.';
      const warning = `onDenied will not be called: the emulator at ${host} does not report denials (${message}). ${fix}`;
      process.emitWarning(warning, { code: 'LIVEREPO_NO_DENIALS' });
      resolve(stop);
    });
  });
}
