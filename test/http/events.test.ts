import { getEventListeners, once } from 'node:events';
import { request } from 'node:http';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { average, count, fromListener, RepositoryError } from 'liverepo';
import { eventResponse, queryParser, sendEvents } from 'liverepo/http';
import { describe, expect, test, vi } from 'vitest';
import { countLiveQueries } from '../../examples/flight-board/test/live-queries.js';
import { firebaseBackend, onEachDatabase } from '../support/backends.js';
import { failure, ids, numbered, range } from '../support/consumers.js';
import { FRAMEWORKS, open, read, serve } from './frameworks.js';

const backend = firebaseBackend();

/** A source that gives its values and then stays quiet, whatever the signal says. */
async function* thenQuiet(...values) {
  yield* values;
  await new Promise(() => {});
}

describe.each(Object.keys(FRAMEWORKS))('with %s', (framework) => {
  const stream = (sources, options?) => serve(framework, (_url, send) => send(sources, options));

  test('a query string becomes a page, and a bad one a 400', async () => {
    const { repo } = await backend.seeded(numbered(30));
    const parse = queryParser({ filters: { n: 'number' }, sorts: ['n'], maxLimit: 25 });
    const { url } = await serve(framework, async (url) => repo.page(parse(url)));
    const query = `?${range(23)
      .map((n) => `n=${n}`)
      .join('&')}&n[gte]=1&sort=-n`;

    const first = await json(await open(url + query));
    const second = await json(await open(`${url}${query}&after=${first.next}`));
    expect([first.items.length, ids(second.items), second.next]).toEqual([20, ['r0002', 'r0001'], null]);
    expect(await json(await open(`${url}?note[startsWith]=a`))).toMatchObject({
      status: 400,
      issues: [{ path: 'note[startsWith]' }],
    });
  });

  test('each name is an event, and a client that comes back gets the current state', async () => {
    const liveQueries = countLiveQueries();
    const { repo, other } = await backend.seeded(numbered(1));
    const { url } = await stream((options) => ({ all: repo.live({}, options), one: repo.liveOne('b', options) }));
    const response = await open(url);
    const seen = read(response);
    expect(response.headers).toMatchObject({
      'content-type': 'text/event-stream',
      'cache-control': expect.stringContaining('no-transform'),
      'x-accel-buffering': 'no',
    });
    await expect.poll(() => seen.of('one')).toEqual([null]);

    const note = 'é\n\nevent: problem\rdata: 1\r\n\r\n\u2028';
    await other.set('b', { note, at: new Date(0) });
    await expect.poll(() => seen.of('one').at(-1)).toEqual({ id: 'b', note, at: '1970-01-01T00:00:00.000Z' });
    expect([seen.events[0], seen.of('status'), seen.of('problem')]).toEqual([['status', 'live'], ['live'], []]);

    response.destroy();
    await expect.poll(liveQueries).toBe(0);
    await other.delete('r0000');
    const again = read(await open(url));
    await expect.poll(() => again.of('all').map(ids)).toEqual([['b']]);
  });

  test('an outage is one pair of status events, however many queries it hits', async () => {
    const { repo, proxy } = await backend.viaProxy(numbered(1));
    const { url } = await stream((options) => ({ a: repo.live({}, options), b: repo.liveOne('b', options) }));
    const seen = read(await open(url));
    await expect.poll(() => seen.events.length).toBe(3);
    proxy.cut();
    await expect.poll(() => seen.of('status')).toEqual(['live', 'reconnecting', 'live']);
  });

  test('the stream is live again only when all its queries are', async () => {
    let report;
    const { url } = await stream(({ onStatus }) => ((report = onStatus), { a: thenQuiet(1) }), { heartbeat: 5 });
    const seen = read(await open(url));
    for (const status of ['live', 'live', 'reconnecting', 'reconnecting', 'live']) report(status);
    await expect.poll(() => seen.comments).toBeGreaterThan(2);
    expect(seen.of('status')).toEqual(['live', 'reconnecting']);
  });

  test('a failure before the first value has its status, and releases the other queries', async () => {
    const liveQueries = countLiveQueries();
    const { repo } = await backend.seeded();
    const { url } = await stream((options) => ({ good: repo.live({}), bad: repo.live({ limit: -1 }, options) }));
    const response = await open(url);
    expect([response.statusCode, await json(response)]).toMatchObject([400, { issues: [{ path: 'limit' }] }]);
    expect(liveQueries()).toBe(0);
  });

  test.each([
    ['an error', () => Promise.reject(new RepositoryError('unavailable', 'db.internal is down')), 503],
    ['a value that JSON cannot hold', () => 1n, 500],
  ])('%s after the first value is a problem event, and the end', async (_name, second, status) => {
    async function* values() {
      yield undefined;
      yield second();
    }
    const onError = vi.fn();
    const seen = read(await open((await stream(() => ({ a: values(), b: thenQuiet() }), { onError })).url));
    await seen.ended;
    expect(seen.events).toMatchObject([
      ['a', null],
      ['problem', { status }],
    ]);
    expect(JSON.stringify(seen.events)).not.toContain('db.internal');
    expect(onError).toHaveBeenCalledExactlyOnceWith(expect.any(Error));
  });

  test('the stream ends when its last source does', async () => {
    const { repo } = await backend.seeded(numbered(3));
    const response = await open((await stream(() => ({ all: repo.stream(), none: repo.stream({ limit: 0 }) }))).url);
    const seen = read(response);
    await seen.ended;
    expect([seen.events.length, response.complete]).toEqual([3, true]);
  });

  test('a client that never reads pauses its source, and its shutdown does not wait for it', async () => {
    const shutdown = new AbortController();
    let [pulled, report] = [0];
    async function* endless() {
      for (;;) yield `${pulled++}`.padEnd(100_000);
    }
    const sources = ({ onStatus }) => ((report = onStatus), { a: endless() });
    const { url, server } = await stream(sources, { signal: shutdown.signal, heartbeat: 1 });
    const [[, outgoing]] = await Promise.all([once(server, 'request'), open(url)]);
    const isPaused = async (before = pulled) => (await sleep(50), pulled === before);
    await expect.poll(isPaused).toBe(true);

    for (const n of range(50_000)) report(n % 2 ? 'live' : 'reconnecting');
    await sleep(20);
    expect(outgoing.writableLength).toBeLessThan(250_000);
    // The system's own socket buffers take some megabytes.
    expect(pulled).toBeLessThan(300);
    shutdown.abort();
    await once(outgoing, 'close');
  });

  test('a slow client skips ahead to the newest result', async () => {
    const { repo } = await backend.seeded([{ id: 'a', n: 0 }]);
    async function* padded(records) {
      for await (const { n } of records) yield { n, padding: ' '.repeat(1_000_000) };
    }
    const response = await open((await stream((options) => ({ a: padded(repo.liveOne('a', options)) }))).url);
    for (const n of range(40)) await repo.update('a', { n: n + 1 });

    const seen = read(response);
    await expect.poll(() => seen.of('a').at(-1)?.n).toBe(40);
    expect(seen.of('a').length).toBeLessThan(30);
  });

  test('a client that leaves before the first value releases its source', async () => {
    let listeners = 0;
    const { url } = await stream(() => ({ a: fromListener(() => (listeners++, () => listeners--)) }));
    const outgoing = request(url).on('error', () => {});
    outgoing.end();
    await expect.poll(() => listeners).toBe(1);
    outgoing.destroy();
    await expect.poll(() => listeners).toBe(0);
  });

  test('a client that left while the route was still at work starts nothing', async () => {
    const sources = vi.fn(() => ({ a: thenQuiet(1) }));
    let leave, sent;
    const left = new Promise((resolve) => (leave = resolve));
    const { url, server } = await serve(framework, (_url, send) => (sent = left.then(() => send(sources))));
    const outgoing = request(url).on('error', () => {});
    outgoing.end();
    const [, response] = await once(server, 'request');
    await expect.poll(() => sent !== undefined).toBe(true);
    response.on('close', leave);
    outgoing.destroy();
    await sent;
    expect(sources).not.toHaveBeenCalled();
  });

  test('HEAD gets the headers, and leaves no query running', async () => {
    const liveQueries = countLiveQueries();
    const { repo } = await backend.seeded();
    const response = await open((await stream((options) => ({ a: repo.live({}, options) }))).url, 'HEAD');
    expect([response.headers['content-type'], liveQueries()]).toEqual(['text/event-stream', 0]);
  });

  test('one signal ends any number of streams, and later ones at once, so that browsers reconnect', async () => {
    const shutdown = new AbortController();
    const signals = [];
    const sources = ({ signal }) => (signals.push(signal), { a: thenQuiet(1) });
    const { url } = await stream(sources, { signal: shutdown.signal });
    const clients = await Promise.all(range(15).map(async () => read(await open(url))));
    expect(getEventListeners(shutdown.signal, 'abort')).toHaveLength(1);

    shutdown.abort();
    await Promise.all(clients.map(({ ended }) => ended));
    const late = await open(url);
    await read(late).ended;
    expect([late.statusCode, signals.map(({ aborted }) => aborted)]).toEqual([200, range(15).map(() => true)]);
  });
});

test('the first result of a slow query does not hide that another is cut off', async () => {
  const [cut, slow] = [await backend.viaProxy(numbered(1)), await backend.seeded(numbered(1))];
  let start;
  async function* later(values) {
    await new Promise((resolve) => (start = resolve));
    yield* values;
  }
  const sources = (options) => ({ a: cut.repo.live({}, options), b: later(slow.repo.live({}, options)) });
  const seen = read(await open((await serve('Express', (_url, send) => send(sources))).url));
  await cut.proxy.down();
  await expect.poll(() => seen.of('status')).toEqual(['live', 'reconnecting']);

  start();
  await expect.poll(() => seen.of('b')).toHaveLength(1);
  expect(seen.of('status')).toEqual(['live', 'reconnecting']);
  await cut.proxy.restore();
  await expect.poll(() => seen.of('status')).toEqual(['live', 'reconnecting', 'live']);
});

describe('aggregates', () => {
  const parse = queryParser({ filters: { n: 'number' } });
  const byGroup = { groupBy: { group: 'group' }, compute: { size: count(), mean: average('n') } };

  onEachDatabase((backend) => {
    test("are events, under the client's filter, and are released when it leaves", async () => {
      const liveQueries = countLiveQueries();
      const { repo, other } = await backend.seeded(numbered(4, () => ({ group: 'a' })));
      const sources = (where) => (options) => ({
        groups: repo.liveAggregate({ ...byGroup, where }, options),
        total: repo.liveCount({ where }, options),
      });
      const { url } = await serve('Hono', (url, send) => send(sources(parse(url).where)));
      const response = await open(`${url}?n[gte]=2`);
      const seen = read(response);
      const last = () => [seen.of('groups').at(-1), seen.of('total').at(-1)];
      await expect.poll(last).toEqual([[{ group: 'a', size: 2, mean: 2.5 }], 2]);

      await other.deleteMany({ where: { group: 'a' } });
      await expect.poll(last).toEqual([[], 0]);
      expect(seen.of('status')).toEqual(['live']);
      response.destroy();
      await expect.poll(liveQueries).toBe(0);
    });

    test('that outgrow their limit are a problem event, and a 503 for the next client', async () => {
      const { repo, other } = await backend.seeded([{ id: 'a', group: 'a' }]);
      const sources = (options) => ({ groups: repo.liveAggregate(byGroup, { ...options, maxGroups: 1 }) });
      const { url } = await serve('Fastify', (_url, send) => send(sources));
      const seen = read(await open(url));
      await other.create({ id: 'b', group: 'b' });
      await seen.ended;

      const problem = { status: 503, code: 'overflow', issues: [] };
      expect([seen.of('problem'), await json(await open(url))]).toMatchObject([[problem], problem]);
    });
  });
});

test('requests that wait in line on one connection are released with it', async () => {
  const signals = [];
  const sources = ({ signal }) => (signals.push(signal), { a: thenQuiet(1) });
  const { port } = await serve('Express', (_url, send) => send(sources));
  const socket = connect(port, '127.0.0.1').resume();
  socket.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(3));
  await expect.poll(() => signals.length).toBe(3);
  socket.destroy();
  await expect.poll(() => signals.map(({ aborted }) => aborted)).toEqual([true, true, true]);
});

describe('with no server', () => {
  const request = new Request('http://localhost/');

  test('cancelling the body releases the sources', async () => {
    let given;
    const response = await eventResponse(request, ({ signal }) => ((given = signal), { a: thenQuiet(1) }));
    await response.body.cancel();
    expect(given.aborted).toBe(true);
  });

  async function dataOf(values) {
    const text = await (await eventResponse(request, () => ({ a: values }))).text();
    return [...text.matchAll(/^data: (.*)$/gm)].map(([, data]) => data);
  }

  test('values that are nearly equal each have their own JSON, whichever clients they are for', async () => {
    const leaves = [0, 1, '1', 'a', null, undefined, NaN, new Date(0), new Date(1), new Date(NaN), Buffer.from('a')];
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 3 },
        fc.constantFrom(...leaves, new String('a'), new String('b')),
        fc.array(tie('value'), { maxLength: 2 }),
        fc.dictionary(fc.constantFrom('a', 'b'), tie('value'), { maxKeys: 2 }),
      ),
    }));
    const clients = range(3).map((seed) => fc.sample(value, { seed, numRuns: 2000 }));
    const sent = await Promise.all(
      [...clients, clients[0]].map((values) => dataOf(Readable.from(values.map((v) => [v])))),
    );
    expect(sent).toEqual([...clients, clients[0]].map((values) => values.map((v) => JSON.stringify([v]))));
  });

  test('a value that its source changes and gives again is sent as it is then', async () => {
    let calls = 0;
    async function* values() {
      const value = { at: new Date(0), list: [] };
      yield value;
      value.at.setTime(1);
      yield value;
      value.list.push({ toJSON: () => ++calls });
      yield value;
      yield value;
    }
    const sent = (await dataOf(values())).map((data) => JSON.parse(data));
    expect(sent.map(({ at, list }) => [Date.parse(at), ...list])).toEqual([[0], [1], [1, 1], [1, 2]]);
  });

  test.each([
    ['an iterable with no name', () => thenQuiet(), {}, 'sources'],
    ['an async function', async () => ({ a: thenQuiet() }), {}, 'sources'],
    ['no function', { a: thenQuiet() }, {}, 'sources'],
    ['a promise for a source', () => ({ a: Promise.resolve([]) }), {}, 'a'],
    ['a line break in a name', () => ({ 'a\ndata: 1': thenQuiet() }), {}, 'a\ndata: 1'],
    ["one of the stream's own names", () => ({ status: thenQuiet() }), {}, 'status'],
    ['a heartbeat of 0', () => ({ a: thenQuiet() }), { heartbeat: 0 }, 'heartbeat'],
    ['a controller for a signal', () => ({ a: thenQuiet() }), { signal: new AbortController() }, 'signal'],
    ['a misspelt option', () => ({ a: thenQuiet() }), { heartbeatMs: 1 }, 'options.heartbeatMs'],
  ])('%s is refused', async (_name, sources, options, path) => {
    expect(await failure(eventResponse(request, sources, options))).toMatchObject({
      code: 'invalid',
      issues: [{ path }],
    });
  });

  test("a framework's wrapper is refused, with the way to unwrap it", async () => {
    expect((await failure(sendEvents({ raw: {} }, () => ({})))).message).toContain('reply.raw');
    expect((await failure(eventResponse({ raw: request }, () => ({})))).message).toContain('req.raw');
  });
});
