import { once } from 'node:events';
import { get, request } from 'node:http';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { BOARD_ROWS } from '../flights.js';
import { countLiveQueries } from './live-queries.js';
import { flight, useService } from './service.js';

const startService = useService();

async function open(url) {
  const [response] = await once(get(url, { agent: false }), 'response');
  onTestFinished(() => void response.destroy());
  return response;
}

/** Collects the events of a response by name. */
function collect(response) {
  const events = { departures: [], reports: [], totals: [], longDelays: [], status: [] };
  let name;
  createInterface(response)
    .on('error', () => {}) // The tests cut responses short.
    .on('line', (line) => {
      if (line.startsWith('event: ')) name = line.slice(7);
      if (line.startsWith('data: ')) events[name].push(JSON.parse(line.slice(6)));
    });
  return events;
}

const lastIds = (lists) => lists.at(-1)?.map(({ id }) => id);

test('the board follows both databases', async () => {
  const { server, flights, airports } = await startService();
  const events = collect(await open(`${server.url}/api/board`));
  await expect
    .poll(() => events)
    .toEqual({ departures: [[]], reports: [[]], totals: [[]], longDelays: [[]], status: ['live'] });

  const all = Array.from({ length: BOARD_ROWS + 2 }, (_, minute) => flight(minute));
  await flights.createMany(all);
  await expect
    .poll(() => lastIds(events.departures))
    .toEqual(
      all
        .slice(2)
        .reverse()
        .map(({ id }) => id),
    );

  await airports.update('SEA', { name: 'Sea-Tac' });
  await expect.poll(() => events.departures.at(-1)[0].to.name).toBe('Sea-Tac');
});

test('a report brings a flight into a filtered board, and into the latest reports', async () => {
  const { server, flights } = await startService();
  await flights.createMany([flight(1), flight(2, { delay: 70 }), flight(3, { delay: 70, origin: 'LAX' })]);
  const events = collect(await open(`${server.url}/api/board?origin=SFO&delay[gte]=60`));
  await expect.poll(() => lastIds(events.departures)).toEqual(['f2']);

  const note = 'Fog\n\nevent: status\ndata: "over"';
  await flights.reportDelay('f1', { delay: 60, note });

  await expect.poll(() => lastIds(events.departures)).toEqual(['f2', 'f1']);
  await expect.poll(() => events.reports.at(-1)).toMatchObject([{ id: 'f1', report: { note } }]);
  expect(events.status).toEqual(['live']);
});

test('the totals by airport follow every flight, whatever the filter', async () => {
  const { server, flights } = await startService();
  await flights.createMany([flight(1, { delay: -5 }), flight(2, { delay: 10 }), flight(3, { origin: 'LAX' })]);
  const events = collect(await open(`${server.url}/api/board?origin=LAX`));
  const totals = () => events.totals.at(-1);
  await expect.poll(totals).toEqual([
    { origin: 'SFO', flights: 2, meanDelay: 2.5 },
    { origin: 'LAX', flights: 1, meanDelay: 0 },
  ]);

  await flights.reportDelay('f3', { delay: 30, note: 'Fog' });
  await flights.update('f2', { origin: 'LAX' });
  await flights.delete('f1');

  await expect.poll(totals).toEqual([{ origin: 'LAX', flights: 2, meanDelay: 20 }]);
});

test('the long delays catch up with what was written while the service was down', async () => {
  async function longDelaysOf({ server }) {
    const events = collect(await open(`${server.url}/api/board`));
    return () => events.longDelays.at(-1);
  }
  const service = await startService();
  await service.flights.createMany([flight(1, { delay: 60 }), flight(2, { delay: 90 }), flight(3, { origin: 'LAX' })]);
  await expect.poll(await longDelaysOf(service)).toEqual([{ origin: 'SFO', flights: 2, meanDelay: 75 }]);

  const restarted = await service.restart(async ({ flights, longDelays }) => {
    await flights.delete('f1');
    await flights.reportDelay('f2', { delay: 5, note: 'Made up time' });
    await flights.reportDelay('f3', { delay: 100, note: 'Fog' });
    await flights.create(flight(4, { origin: 'LAX', delay: 200 }));
    expect(await longDelays.count({ where: { origin: 'SFO' } })).toBe(2);
  });

  await expect.poll(await longDelaysOf(restarted)).toEqual([{ origin: 'LAX', flights: 2, meanDelay: 150 }]);
});

test('the queries are released when the client leaves, even if nothing changes afterwards', async () => {
  const liveQueries = countLiveQueries();
  const { server } = await startService();
  const response = await open(`${server.url}/api/board`);
  await expect.poll(liveQueries).toBe(4);

  response.destroy();

  await expect.poll(liveQueries).toBe(0);
});

test('a query that fails at the start has its status, and is logged', async () => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  const { server, flights } = await startService();
  await flights.close();

  expect((await open(`${server.url}/api/board`)).statusCode).toBe(503);
  await expect.poll(() => log.mock.calls).toMatchObject([[{ code: 'closed' }]]);
});

describe('shutdown', () => {
  /** A request that the server has accepted, and whose body is still to come. */
  async function beginReport(server) {
    const headers = { 'Content-Type': 'application/json', Expect: '100-continue' };
    const report = request(`${server.url}/api/flights/f1/report`, { method: 'PUT', headers });
    await once(report, 'continue');
    return report;
  }

  test('ends the streams, lets a request finish, and takes no new ones', async () => {
    const liveQueries = countLiveQueries();
    const { server, flights } = await startService({ graceMs: 600_000 });
    await flights.create(flight(1));
    const stream = await open(`${server.url}/api/board`);
    const report = await beginReport(server);

    const stopped = server.stop();
    await text(stream);
    await expect(fetch(server.url)).rejects.toMatchObject({ cause: { code: 'ECONNREFUSED' } });
    const [response] = await once(report.end('{"delay":5,"note":"Fog"}'), 'response');
    expect(JSON.parse(await text(response))).toMatchObject({ id: 'f1', delay: 5 });
    await stopped;
    expect(liveQueries()).toBe(0);
  });

  test('cuts off a request that outlasts the grace period', async () => {
    const { server } = await startService({ graceMs: 10 });
    const report = await beginReport(server);

    const [[error]] = await Promise.all([once(report, 'error'), server.stop()]);

    expect(error.code).toBe('ECONNRESET');
  });
});
