import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { flight, useService } from './service.js';

const startService = useService();

async function call({ server }, path, init?) {
  const response = await fetch(`${server.url}/api${path}`, init);
  return { status: response.status, body: await response.json() };
}
const put = (body) => ({ method: 'PUT', headers: { 'Content-Type': 'application/json' }, body });
const ids = ({ body }) => body.items.map(({ id }) => id);

test('a flight from Firebase comes with its airports from MongoDB', async () => {
  const service = await startService();
  await service.flights.create(flight(1, { destination: 'XXX' }));

  expect((await call(service, '/flights/f1')).body).toMatchObject({
    date: '2001-01-01T08:01:00.000Z',
    from: { id: 'SFO', name: 'San Francisco International', city: 'San Francisco' },
    to: null,
  });
});

test('flights are filtered by origin and delay, the latest first', async () => {
  const service = await startService();
  await service.flights.createMany([
    flight(1, { delay: 15 }),
    flight(2, { delay: 90, origin: 'LAX' }),
    flight(3, { delay: -4 }),
  ]);

  expect(ids(await call(service, '/flights'))).toEqual(['f3', 'f2', 'f1']);
  expect(ids(await call(service, '/flights?origin=SFO'))).toEqual(['f3', 'f1']);
  expect(ids(await call(service, '/flights?delay[gte]=0'))).toEqual(['f2', 'f1']);
  expect(ids(await call(service, '/flights?origin=SFO&delay[gte]=15'))).toEqual(['f1']);
  expect(ids(await call(service, '/flights?sort=-delay'))).toEqual(['f2', 'f1', 'f3']);
});

test('a flight that leaves between two pages does not shift them', async () => {
  const service = await startService();
  await service.flights.createMany([1, 2, 3].map((minute) => flight(minute)));

  const first = await call(service, '/flights?limit=2');
  await service.flights.create(flight(4));
  const second = await call(service, `/flights?limit=2&after=${first.body.next}`);

  expect([ids(first), ids(second), second.body.next]).toEqual([['f3', 'f2'], ['f1'], null]);
});

test('airports are filtered and paged, the busiest first', async () => {
  const service = await startService();
  await service.airports.countDepartures('SEA', 9);
  await service.airports.countDepartures('LAX', 2);

  const first = await call(service, '/airports?state=CA&limit=1');
  const second = await call(service, `/airports?state=CA&limit=1&after=${first.body.next}`);

  expect([ids(first), ids(second)]).toEqual([['LAX'], ['SFO']]);
  expect((await call(service, '/airports/sea')).body).toMatchObject({ city: 'Seattle', departures: 9 });
});

test('a report changes the delay and nothing else that the client names', async () => {
  const service = await startService();
  await service.flights.create(flight(1));

  const { status } = await call(service, '/flights/f1/report', put('{"delay":45,"note":" Fog ","origin":"LAX"}'));

  expect(status).toBe(200);
  expect(await service.flights.get('f1')).toEqual(
    flight(1, { delay: 45, report: { at: expect.any(Date), note: 'Fog' } }),
  );
});

describe('errors', () => {
  test.each([
    ['an unknown flight', '/flights/f9', undefined, 404, 'not-found', []],
    ['an id that no flight can have', '/flights/a.b', undefined, 404, 'not-found', []],
    ['an unknown airport', '/airports/XXX', undefined, 404, 'not-found', []],
    ['a report on an unknown flight', '/flights/f9/report', put('{"delay":5,"note":"Fog"}'), 404, 'not-found', []],
    ['a made-up cursor', '/flights?after=nonsense', undefined, 400, 'invalid', ['after']],
    ['bad parameters', '/flights?delay[gte]=&limit=101', undefined, 400, 'invalid', ['delay[gte]', 'limit']],
    ['a bad filter on the board', '/board?distance=679', undefined, 400, 'invalid', ['distance']],
    ['a bad report', '/flights/f9/report', put('{"delay":"5","note":" "}'), 400, 'invalid', ['delay', 'note']],
    ['a body that is not JSON', '/flights/f9/report', put('{'), 400, 'invalid', []],
  ])('%s', async (_name, path, init, status, code, paths) => {
    const response = await call(await startService(), path, init);
    expect(response).toMatchObject({ status, body: { code, issues: paths.map((path) => ({ path })) } });
  });

  test('the details of a failure on our side go to the log, not to the client', async () => {
    const log = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => log.mockRestore());
    const service = await startService();
    await service.flights.close();

    expect(await call(service, '/flights')).toEqual({
      status: 503,
      body: { type: 'about:blank', title: 'Service Unavailable', status: 503, code: 'closed', issues: [] },
    });
    expect(log).toHaveBeenCalledExactlyOnceWith(expect.objectContaining({ name: 'RepositoryError', code: 'closed' }));
  });
});
