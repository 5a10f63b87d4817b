import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import type { Writable } from 'node:stream';
import * as ws from 'ws';

/** The body of an RTDB request to write `d` at the path `p`, if what is there has the hash `h`. */
export interface ConditionalPut {
  readonly p: string;
  readonly d: unknown;
  readonly h: string;
}

/** The package exports its parser of frames, but has no types for it. */
const { Receiver } = ws as unknown as { Receiver: new (options: { isServer: boolean }) => Writable };

/** Relays to an RTDB server of ours until the process ends, and shows the conditional puts that pass. Gives its URL. */
export async function tapPuts(serverUrl: string, onPut: (put: ConditionalPut) => void): Promise<string> {
  const url = new URL(serverUrl);
  const port = Number(url.port);
  const tap = createServer({ noDelay: true }, (client) => {
    const server = connect({ host: '127.0.0.1', port, noDelay: true });
    client.on('error', () => server.destroy()).pipe(server);
    server.on('error', () => client.destroy()).pipe(client);
    client.once('data', (request) => /upgrade: websocket/i.test(String(request)) && readPuts(client, onPut));
  });
  await once(tap.listen(0, '127.0.0.1'), 'listening');
  url.port = String((tap.address() as AddressInfo).port);
  return url.href;
}

function readPuts(client: Socket, onPut: (put: ConditionalPut) => void): void {
  const receiver = new Receiver({ isServer: true }).on('message', (message: Buffer) => {
    if (!message.includes('"a":"p"')) return;
    const body = (JSON.parse(String(message)) as { d: { b: ConditionalPut } }).d.b;
    if ('h' in body) onPut(body);
  });
  client.on('data', (chunk) => receiver.write(chunk));
}
