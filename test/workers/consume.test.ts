import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { gt, increment } from 'liverepo';
import { consume, consumerStatus, forgetConsumer } from 'liverepo/workers';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { byId, failure, idOf, numbered, range } from '../support/consumers.js';
import { gate } from '../support/gate.js';
import { collectWarnings } from '../support/models.js';
import { uniqueName } from '../support/servers.js';
import { consumer, drain, rawOf } from './support.js';

const fails = () => Promise.reject(new Error('The target is down'));

onEachDatabase((backend) => {
  test('runs once for each change to the result, whoever writes', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 1, name: 'A' }]);
    const search = consumer(repo, { where: { n: gt(0) }, select: ['name'] });
    await search.reaches('live');
    expect(search.statuses).toEqual(['catching-up', 'live']);
    expect(search.runs).toMatchObject([{ type: 'added', record: { id: 'a', name: 'A' }, attempt: 1, term: 1 }]);

    await other.update('a', { n: 2, note: 'not selected' });
    await other.create({ id: 'outside', n: 0 });
    await other.create({ id: 'b', n: 1, name: 'B' });
    await search.sees('added a', 'added b');
    await other.update('a', { name: 'A2' });
    await search.sees('added a', 'added b', 'changed a');
    await other.update('a', { n: 0 });
    await search.sees('added a', 'added b', 'changed a', 'removed a');
    await other.delete('b');
    await search.sees('added a', 'added b', 'changed a', 'removed a', 'removed b');
    expect(search.runs[2].record).toEqual({ id: 'a', name: 'A2' });
    expect(search.runs[2]).not.toHaveProperty('previous');
  });

  test('a restart runs what has changed meanwhile, and nothing else', async () => {
    const { repo, other } = await backend.seeded(numbered(1200));
    const options = { concurrency: 8 };
    expect((await drain(repo, {}, options)).runs).toHaveLength(1200);
    expect((await drain(repo, {}, options)).runs).toEqual([]);

    await other.update(idOf(1), { n: -1 });
    await other.delete(idOf(2));
    await other.create({ id: 'new', n: 0 });
    await other.update(idOf(3), { n: -1 });
    await other.update(idOf(3), { n: 3 });
    const { brief, runs } = await drain(repo, {}, options);
    expect(brief().sort()).toEqual(['added new', `changed ${idOf(1)}`, `removed ${idOf(2)}`]);
    expect(runs[0].term).toBe(3);
  });

  test('one of two instances acts, and the other takes over at once when that stops', async () => {
    const { repo, other } = await backend.seeded();
    const first = consumer(repo, {}, { lease: 3_600_000 });
    await first.reaches('live');
    const second = consumer(other, {}, { lease: 3_600_000 });
    await second.reaches('standby');
    await other.createMany(numbered(20));
    await expect.poll(() => first.runs.length).toBe(20);
    expect(await consumerStatus(other, 'test')).toMatchObject({ isHeld: true });

    await first.stop();
    await other.create({ id: 'later', n: 0 });
    await second.sees('added later');
    await second.stop();
    expect(await consumerStatus(other, 'test')).toEqual({ isHeld: false, pending: 0, failing: [] });
  });

  test('a stop waits for the running handler, and leaves the rest to the next start', async () => {
    const { repo } = await backend.seeded(numbered(3));
    const release = gate();
    // The write is to a field that is not selected.
    const first = consumer(repo, { select: ['n'] }, {}, async ({ id }) => {
      await repo.update(id, { m: increment(1) });
      await release.wait();
    });
    await expect.poll(async () => (await repo.get(idOf(0))).m).toBe(1);
    let hasEnded = false;
    const stopping = first.stop().then(() => (hasEnded = true));
    expect(await consumerStatus(repo, 'test')).toEqual({ isHeld: true, pending: 3, failing: [] });
    expect([hasEnded, first.runs[0].signal.aborted]).toEqual([false, false]);
    release.open();
    await stopping;
    expect(await failure(first.done)).toMatchObject({ message: 'The test has stopped it' });
    expect((await drain(repo, { select: ['n'] })).brief()).toEqual([`added ${idOf(1)}`, `added ${idOf(2)}`]);
  });

  test('resolves when its repository is closed, with the lease given up', async () => {
    const { repo, other } = await backend.seeded(numbered(1));
    const search = consumer(repo, {});
    await search.reaches('live');
    await repo.close();
    expect(await consumerStatus(other, 'test')).toMatchObject({ isHeld: false, pending: 0 });
    await expect(search.done).resolves.toBeUndefined();
    expect(await failure(consume(repo, {}, () => {}, { name: 'test' }))).toMatchObject({ code: 'closed' });
  });

  test('runs for one id never overlap, others run beside them, and the last has the current state', async () => {
    const { repo, other } = await backend.seeded(numbered(6));
    const [target, active] = [{}, new Set()];
    let most = 0;
    const search = consumer(repo, {}, { concurrency: 4 }, async ({ id, record }) => {
      expect(active.has(id)).toBe(false);
      most = Math.max(most, active.add(id).size);
      await repo.get(id);
      target[id] = record;
      active.delete(id);
    });
    for (const n of range(60)) await other.update(idOf(n % 3), { n: 100 + n });
    await expect.poll(() => target).toEqual(byId(await other.find()));
    expect([most, search.errors]).toEqual([4, []]);
  });

  test('initial: false leaves out only what exists at the first use of the name', async () => {
    const { repo, other } = await backend.seeded(numbered(3));
    const options = { initial: false, previous: true };
    expect((await drain(repo, {}, options)).runs).toEqual([]);
    await other.create({ id: 'new', n: 0 });
    await other.update(idOf(1), { n: 10 });
    const { runs } = await drain(repo, {}, options);
    expect(byId(runs)).toMatchObject({ new: { type: 'added' }, [idOf(1)]: { type: 'changed', previous: { n: 1 } } });
    expect(runs).toHaveLength(2);
  });

  test('previous is the record as it was last handled, whatever the handler did to it', async () => {
    const first = { id: 'a', at: new Date(5), tags: ['x'], author: { city: 'Oslo' } };
    const { repo, other } = await backend.seeded([first]);
    const options = { previous: true };
    await drain(repo, {}, options, ({ record }) => record.tags.push('by the handler'));
    await other.update('a', { n: 1 });
    const second = await other.update('a', { n: 2 });
    expect((await drain(repo, {}, options)).runs[0].previous).toStrictEqual(first);
    await other.delete('a');
    expect((await drain(repo, {}, options)).runs).toMatchObject([{ type: 'removed', previous: second }]);
  });

  test('a key stays for a retry, and differs for every other event, also of the same state', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 1 }]);
    const failed = await drain(repo, {}, {}, fails);
    const runs = [...(await drain(repo, {})).runs];
    expect(runs).toMatchObject([{ type: 'added', attempt: failed.runs.length + 1, key: failed.runs[0].key }]);
    const search = consumer(repo, {});
    const writes = [() => other.update('a', { n: 2 }), () => other.update('a', { n: 1 })];
    for (const [index, write] of [...writes, () => other.delete('a'), () => other.set('a', { n: 1 })].entries()) {
      await write();
      await expect.poll(() => search.runs.length).toBe(index + 1);
    }
    await search.stop();
    await forgetConsumer(repo, 'test');
    runs.push(...search.runs, ...(await drain(repo, {})).runs);
    expect(new Set(runs.map(({ key }) => key)).size).toBe(6);
  });

  test('a failing record is retried, blocks no other, and shows in the status', async () => {
    const { repo, other } = await backend.seeded(numbered(2));
    let isDown = true;
    const search = consumer(repo, { select: ['n'] }, {}, async ({ id }, { attempt }) => {
      if (id !== idOf(0) || !isDown) return;
      // This must not cut the pause short.
      await repo.update(id, { m: attempt });
      await fails();
    });
    const failing = [{ id: idOf(0), attempt: 2, message: 'The target is down' }];
    await expect.poll(() => consumerStatus(other, 'test')).toEqual({ isHeld: true, pending: 1, failing });
    expect(search.runs.map(({ id, attempt }) => [id, attempt])).toEqual(
      [0, 1, 0].map((n, at) => [idOf(n), at < 2 ? 1 : 2]),
    );
    expect(search.errors).toMatchObject(
      [1, 2].map((attempt) => ({ id: idOf(0), attempt, error: { message: 'The target is down' } })),
    );

    isDown = false;
    await other.update(idOf(0), { n: 7 });
    await expect.poll(() => consumerStatus(other, 'test')).toMatchObject({ pending: 0 });
    expect(search.runs.at(-1)).toMatchObject({ type: 'added', record: { n: 7 } });
  });

  test('with no onError, a failure is a warning', async () => {
    const warnings = collectWarnings();
    const { repo } = await backend.seeded([{ id: 'a', n: 1 }]);
    await drain(repo, {}, { onError: undefined }, fails);
    await expect
      .poll(() => warnings)
      .toContainEqual({
        code: 'LIVEREPO_RUN_FAILED',
        message: expect.stringMatching(/\(test\).*"a".*The target is down.*"onError"/),
      });
  });

  test('a handler that outlives its deadline is retried, and its record is run again when it does end', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 1 }]);
    const [release, target] = [gate(), {}];
    const search = consumer(repo, {}, { timeout: 100 }, async ({ record }) => {
      if (record.n === 1) await release.wait();
      target.n = record.n;
    });
    await expect.poll(() => search.errors[0]).toMatchObject({ id: 'a', error: { code: 'timeout' } });
    expect(search.runs[0].signal.reason).toBe(search.errors[0].error);
    await other.update('a', { n: 2 });
    await expect.poll(async () => [target.n, (await consumerStatus(repo, 'test')).pending]).toEqual([2, 0]);
    const before = search.runs.length;
    release.open();
    await expect.poll(() => [search.runs.length > before, target.n]).toEqual([true, 2]);
    // A target that knew the key would ignore the repair.
    expect(search.runs.filter(({ key }) => key === search.runs.at(-1).key)).toHaveLength(1);
  });

  test('a record that cannot be read is a failure, and not a removal', async () => {
    const options = { schema: z.object({ n: z.number().max(10) }), onUnreadable: () => {} };
    const { repo, other } = await backend.seeded(numbered(2), options);
    await drain(repo, {});
    await other.updateMany({ where: { n: gt(-1) } }, { n: increment(10) });
    const { brief, errors } = await drain(repo, {});
    expect(brief()).toEqual([`changed ${idOf(0)}`]);
    expect(errors[0]).toMatchObject({ id: idOf(1), error: { code: 'invalid', storedId: idOf(1) } });
    await other.update(idOf(1), { n: 5 });
    expect((await drain(repo, {})).brief()).toEqual([`changed ${idOf(1)}`]);
  });

  test('a default that a schema makes up on each read is no change', async () => {
    const schema = z.object({ n: z.number(), note: z.string().default(uniqueName) });
    const { repo } = await backend.seeded(numbered(1), { schema });
    expect((await drain(repo, {})).runs[0].record.note).toBeTypeOf('string');
    expect((await drain(repo, {}, { version: 2 })).runs).toEqual([]);
  });

  test('a field that a schema works out changes with the stored ones behind it, and only then', async () => {
    const schema = z
      .object({ n: z.number(), note: z.string().optional() })
      .transform((all) => ({ ...all, m: all.n * 2 }));
    const { repo, other } = await backend.seeded(numbered(2), { schema });
    await drain(repo, { select: ['m'] });
    await Promise.all([other.update(idOf(0), { n: 5 }), other.update(idOf(1), { note: 'not selected' })]);
    expect((await drain(repo, { select: ['m'] })).runs).toMatchObject([{ record: { id: idOf(0), m: 10 } }]);
    expect((await drain(repo, { select: ['m', 'n'] }, { version: 2 })).runs).toHaveLength(2);
  });

  test('it becomes live although a record changes during each of its runs', async () => {
    const { repo, other } = await backend.seeded(numbered(1));
    const search = consumer(repo, {}, {}, async ({ id, record }) => {
      await other.update(id, { n: increment(1) });
      await repo.waitFor({ where: { n: gt(record.n) } });
    });
    await search.reaches('live');
    expect(search.errors).toEqual([]);
  });

  test('a field that is hidden later needs a new version, and then leaves previous and the state', async () => {
    const [raw, name] = [rawOf(backend), uniqueName()];
    const { repo, collection } = await backend.seeded([{ id: 'a', n: 1, note: 'secret' }]);
    await drain(repo, {}, { name, previous: true });
    const hiding = backend.open(backend.server.client, collection, { hidden: ['note'] });
    expect(await consumer(hiding, {}, { name, previous: true }).failure()).toMatchObject({ code: 'conflict' });
    expect((await drain(hiding, {}, { name, previous: true, version: 2 })).runs[0].previous).toEqual({ id: 'a', n: 1 });
    expect(JSON.stringify(await raw.state(name))).not.toContain('secret');
  });

  test('when its state is deleted under it, it warns and starts anew', async () => {
    const [raw, name, warnings] = [rawOf(backend), uniqueName(), collectWarnings()];
    const { repo } = await backend.seeded(numbered(1));
    const search = consumer(repo, {}, { name, lease: 2000 });
    await search.reaches('live');
    await raw.putState(Object.keys(await raw.state(name)).sort()[0], null);
    await search.sees(`added ${idOf(0)}`, `added ${idOf(0)}`);
    expect(warnings).toContainEqual({ code: 'LIVEREPO_HISTORY_LOST', message: expect.stringContaining('starts anew') });
  });

  test('another query is a conflict, unless its version is higher, to which the holder gives way', async () => {
    const { repo, other } = await backend.seeded(numbered(3));
    const old = consumer(repo, { where: { n: gt(1), group: null } }, { lease: 2000 });
    await old.reaches('live');
    const refused = await consumer(other, { where: { n: gt(0) } }).failure();
    expect(refused).toMatchObject({ code: 'conflict', message: expect.stringContaining('version: 2') });
    await consumer(other, { where: { group: null, n: gt(1) } }).reaches('standby');

    const next = consumer(other, { where: { n: 1 } }, { version: 2 });
    await Promise.all([next.reaches('live'), old.reaches('standby')]);
    expect(next.brief()).toEqual([`added ${idOf(1)}`, `removed ${idOf(2)}`]);
    await next.stop();
    const warnings = collectWarnings();
    expect((await drain(repo, {})).runs).toEqual([]);
    await expect.poll(() => warnings).toMatchObject([{ code: 'LIVEREPO_OLD_VERSION' }]);
  });

  test('switching previous on runs nothing, and copies the records', async () => {
    const { repo, other } = await backend.seeded(numbered(1));
    await drain(repo, {});
    const options = { previous: true, version: 2 };
    expect((await drain(repo, {}, options)).runs).toEqual([]);
    await other.delete(idOf(0));
    expect((await drain(repo, {}, options)).runs).toMatchObject([{ previous: { id: idOf(0), n: 0 } }]);
  });

  test('each scope has its own consumer under one name', async () => {
    const { repo } = await backend.seeded(numbered(2, (n) => ({ group: `g${n}` })));
    const [first, second] = ['g0', 'g1'].map((group) => repo.scope({ group }));
    const both = await Promise.all([drain(first, {}, {}, fails), drain(second, {})]);
    expect(both.map(({ runs }) => runs[0].id)).toEqual([idOf(0), idOf(1)]);
    const pending = async (source) => (await consumerStatus(source, 'test')).pending;
    expect(await Promise.all([first, second, repo].map(pending))).toEqual([1, 0, 0]);
  });

  test('its state has no hidden value, no field without previous, and nothing of a deleted record', async () => {
    const [raw, name] = [rawOf(backend), uniqueName()];
    const { repo, other } = await backend.seeded([{ id: 'only', name: 'visible', note: 'secret' }], {
      hidden: ['note'],
    });
    const state = async () => JSON.stringify(await raw.state(name));
    const query = { where: { note: 'secret' } };
    await drain(repo, query, { name });
    expect(await state()).toContain('only');
    expect(await state()).not.toMatch(/visible|secret/);
    await drain(repo, query, { name, previous: true, version: 2 });
    expect(await state()).toContain('visible');
    expect(await state()).not.toContain('secret');

    await other.update('only', { note: 'another' });
    const options = { name, previous: true, version: 3 };
    expect((await drain(repo, {}, options)).runs).toEqual([]);
    await other.delete('only');
    expect((await drain(repo, {}, options)).runs[0].previous).toEqual({ id: 'only', name: 'visible' });
    expect(await state()).not.toMatch(/only|visible/);
  });

  test('forgetConsumer deletes the state, but not under a running instance', async () => {
    const [raw, name] = [rawOf(backend), uniqueName()];
    const { repo } = await backend.seeded(numbered(2));
    await forgetConsumer(repo, name);
    const search = consumer(repo, {}, { name });
    await search.reaches('live');
    expect(await failure(forgetConsumer(repo, name))).toMatchObject({ code: 'conflict' });
    await search.stop();
    await forgetConsumer(repo, name);
    expect(await raw.state(name)).toEqual({});
    expect((await drain(repo, { select: ['n'] }, { name })).runs).toHaveLength(2);
  });

  test('a newer format is refused by name, and left as it is', async () => {
    const [raw, name] = [rawOf(backend), uniqueName()];
    const { repo } = await backend.seeded();
    await drain(repo, {}, { name });
    const [path] = Object.keys(await raw.state(name));
    await raw.putState(path, '{"format":2}');
    const calls = [
      consumer(repo, {}, { name }).failure(),
      ...[consumerStatus, forgetConsumer].map((call) => failure(call(repo, name))),
    ];
    for (const error of await Promise.all(calls))
      expect(error).toMatchObject({
        code: 'unsupported',
        message: expect.stringMatching(/format 2.*Upgrade liverepo/),
      });
    expect(await raw.state(name)).toEqual({ [path]: '{"format":2}' });
  });

  test.for([
    ...['', 'a/b', 'a.b', 'x'.repeat(101), '\ud800', 7, undefined].map((name) => ['name', {}, { name }]),
    ...[30, Infinity, '30s'].map((lease) => ['lease', {}, { lease }]),
    ...[
      ['concurrency', 0],
      ['timeout', 0],
      ['version', 1.5],
      ['until', 'done'],
      ['initial', 'no'],
      ['onError', 1],
    ].map(([option, value]) => [option, {}, { [option]: value }]),
    ...['orderBy', 'limit', 'include', 'reveal'].map((key) => [key, { [key]: 1 }, {}]),
  ])('refuses a bad %s', async ([path, query, options]) => {
    const repo = backend.open(backend.server.client, 'unused', {});
    const error = await failure(consume(repo, query, () => {}, { name: 'test', ...options }));
    expect(error).toMatchObject({
      code: 'invalid',
      issues: [{ path }],
      message: expect.stringMatching(/^unused.consume: /),
    });
  });

  test('refuses what is no repository, no handler, and a signal that has aborted', async () => {
    const repo = backend.open(backend.server.client, 'unused', {});
    const options = { name: 'test' };
    expect(await failure(consume({}, {}, () => {}, options))).toMatchObject({ code: 'invalid' });
    expect(await failure(consume(repo, {}, options))).toMatchObject({ issues: [{ path: 'handler' }] });
    expect(await failure(consume(repo, {}, () => {}))).toMatchObject({ issues: [{ path: 'name' }] });
    expect(await failure(consume(repo, {}, () => {}, { ...options, signal: AbortSignal.abort('no') }))).toBe('no');
  });

  test('gives up on a server that has never answered', async () => {
    const repo = backend.open(backend.clientOn(1), 'items', { timeout: 200 });
    expect(await consumer(repo, {}).failure()).toMatchObject({ code: 'unavailable' });
  });

  test('publishes each run with its lag, and its own start and end', async () => {
    const [name, messages] = [uniqueName(), []];
    const listener = (message) => void (message.name === name && messages.push(message));
    for (const channel of ['tracing:liverepo:operation:asyncEnd', 'liverepo:live']) {
      subscribe(channel, listener);
      onTestFinished(() => void unsubscribe(channel, listener));
    }
    const { repo, collection } = await backend.seeded(numbered(2));
    await drain(repo, {}, { name }, ({ record }, { attempt }) => record.n === 1 && attempt === 1 && fails());
    const run = {
      repository: collection,
      database: backend.name,
      operation: 'consume',
      attempt: 1,
      lag: expect.any(Number),
    };
    expect(messages.filter(({ attempt }) => attempt !== 2)).toMatchObject([
      ...[{ event: 'start' }, { event: 'reread' }],
      ...[
        { ...run, count: 1 },
        { ...run, error: { message: 'The target is down' } },
      ],
      { event: 'end' },
    ]);
  });
});
