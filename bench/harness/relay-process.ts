import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { serve } from '../support/worker.js';
import type { Traffic } from './trial.js';

/**
 * What has passed since the last `reset`. A request that is sent after an answer has arrived counts as one round trip
 * deeper than that answer, so requests that travel together count once.
 */
let tally = { roundTrips: 0, bytes: 0 };

/** Passes bytes on after the delay. Timers of one length fire in order, so bytes keep theirs. */
function forward(from: Socket, to: Socket, delay: number, onSent: () => () => void): void {
  from.on('error', () => from.destroy());
  from.on('close', () => setTimeout(() => to.end(), delay));
  from.on('data', (chunk: Buffer) => {
    tally.bytes += chunk.length;
    const onArrived = onSent();
    setTimeout(() => {
      onArrived();
      to.write(chunk);
    }, delay);
  });
}

function join(client: Socket, port: number, delay: number): void {
  const server = connect({ host: '127.0.0.1', port, noDelay: true });
  /** The last request that the server has had on this connection. What it sends next is taken as the answer. */
  let asked = { tally, depth: 0 };
  forward(client, server, delay, () => {
    const request = { tally, depth: tally.roundTrips + 1 };
    return () => void (asked = request);
  });
  forward(server, client, delay, () => {
    const { tally, depth } = asked;
    return () => void (tally.roundTrips = Math.max(tally.roundTrips, depth));
  });
}

const api = {
  /** Listens on loopback in front of a loopback port, and gives its own. */
  async start(port: number, roundTrip: number): Promise<number> {
    const relay = createServer({ noDelay: true }, (client) => join(client, port, roundTrip / 2));
    await once(relay.listen(0, '127.0.0.1'), 'listening');
    return (relay.address() as AddressInfo).port;
  },
  reset: (): void => void (tally = { roundTrips: 0, bytes: 0 }),
  read: (): Traffic => tally,
};

export type RelayApi = typeof api;
serve(api);
