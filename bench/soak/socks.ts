import { once } from 'node:events';
import type { Target } from '../../test/support/relay.js';

const NO_AUTHENTICATION = Buffer.from([5, 0]);
const GRANTED = Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]);

/**
 * The server's side of a SOCKS5 handshake. The driver connects to whichever addresses a replica set reports, so it
 * would go round a plain proxy. Only the port is read from a request, and it must be one of `ports`.
 */
export function socksTo(ports: readonly number[]): Target {
  return async (client) => {
    await once(client, 'data');
    client.write(NO_AUTHENTICATION);
    const [request] = (await once(client, 'data')) as [Buffer];
    const port = request.readUInt16BE(request.length - 2);
    if (!ports.includes(port)) throw new Error(`Port ${port} is not one of the soak's servers.`);
    client.write(GRANTED);
    return port;
  };
}
