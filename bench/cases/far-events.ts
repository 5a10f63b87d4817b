import { once } from 'node:events';
import { createServer, type RequestListener, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Reference } from 'firebase-admin/database';
import type { WithId } from 'liverepo';
import { sendEvents } from 'liverepo/http';
import type { Flight } from '../../examples/data/datasets.js';
import { inOrder } from '../fixtures/answers.js';
import type { AudienceApi } from '../fixtures/audience-process.js';
import { farFirebase } from '../fixtures/far.js';
import { childrenOf, keyOf } from '../fixtures/firebase.js';
import type { Bench } from '../harness/bench.js';
import type { Trial } from '../harness/trial.js';
import { firebaseClient } from '../support/firebase-client.js';
import { figure } from '../support/format.js';
import { times } from '../support/lists.js';
import { startWorker } from '../support/worker.js';

const CLIENTS = 1000;
const CHANGES = 100;
/** Above every delay in the data, so that each change puts a flight at the top of the board. */
const TOP_DELAY = 10_000;

/**
 * The database is far from the service and from the writer, and the clients are near. A change is written only when
 * the last has reached every client, so that neither side can skip any.
 */
export async function farEvents(bench: Bench): Promise<void> {
  const [clients, changes] = [bench.scaled(CLIENTS), bench.scaled(CHANGES)];
  const { link, ref, flights, near } = await farFirebase(bench, 2000);
  const writer = firebaseClient(link.url).ref('flights');
  await using audience = await startWorker<AudienceApi>(new URL('../fixtures/audience-process.ts', import.meta.url));

  async function changeAll(): Promise<void> {
    for (let change = 0; change < changes; change++) {
      const write = writer.child(`${keyOf(change)}/delay`).set(TOP_DELAY + change);
      await Promise.all([write, audience.call('receive', change + 2)]);
    }
  }
  async function leave(): Promise<string[]> {
    return (await audience.call('leave')).map(({ boards, last }) => `${boards} boards, the last ${boardLine(last)}`);
  }
  async function serveWith(listener: RequestListener): Promise<Trial> {
    await near.update(Object.fromEntries(times(changes, (change) => [`${keyOf(change)}/delay`, 0])));
    await using server = createServer(listener).listen(0, '127.0.0.1');
    await once(server, 'listening');
    await audience.call('connect', `http://127.0.0.1:${(server.address() as AddressInfo).port}`, clients);
    await audience.call('receive', 1);
    return await link.timed(changeAll, leave)();
  }

  const live =
    (frozen: boolean): RequestListener =>
    (_request, response) =>
      void sendEvents(response, (options) => ({
        board: flights.live({ orderBy: { delay: 'desc' }, limit: 10 }, { ...options, frozen }),
      }));
  await bench.compare({
    work: `RTDB, ${figure(clients)} event-stream clients of one top ten, ${changes} changes`,
    liverepo: () => serveWith(live(false)),
    baselines: [
      { name: 'a broadcast of one listener', target: 0.8, run: () => serveWith(broadcast(ref)) },
      { name: 'liverepo with `frozen`', run: () => serveWith(live(true)) },
    ],
    // One round runs each line of the code 100,000 times, and so warms itself up.
    warmUp: 0,
    rounds: 3,
  });
}

/** One listener for as long as there are clients, and one text for them all. It has no backpressure. */
function broadcast(ref: Reference): RequestListener {
  const topTen = ref.orderByChild('delay').limitToLast(10);
  const clients = new Set<ServerResponse>();
  let event: string | undefined;
  return (_request, response) => {
    response.writeHead(200, { 'Content-Type': 'text/event-stream' });
    response.on('close', () => clients.delete(response) && clients.size === 0 && topTen.off());
    if (event) response.write(event);
    if (clients.add(response).size > 1) return;
    topTen.on('value', (board) => {
      event = `event: board\ndata: ${JSON.stringify(childrenOf(board).reverse())}\n\n`;
      for (const client of clients) client.write(event);
    });
  };
}

function boardLine(json: string): string {
  const board = JSON.parse(json) as WithId<Flight>[];
  return inOrder(board.map((flight) => ({ ...flight, date: new Date(flight.date) }))).join();
}
