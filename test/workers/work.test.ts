import { increment, lt, serverTime, unset } from 'liverepo';
import { work } from 'liverepo/workers';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { forgetWarnings } from '../../src/base/warnings.js';
import { onEachDatabase } from '../support/backends.js';
import { brief, failure, follow, idOf, ids, numbered, range } from '../support/consumers.js';
import { gate } from '../support/gate.js';
import { collectWarnings } from '../support/models.js';
import { consumer, rawOf, worker } from './support.js';

const QUEUED = { where: { group: 'queued' } };
const DONE = { group: 'done', m: increment(1) };
const IDLE = { until: 'idle' };
const queued = (count) => numbered(count, () => ({ group: 'queued' }));
const fails = () => Promise.reject(new Error('The target is down'));

onEachDatabase((backend) => {
  test('runs the matches in order, and each patch ends its job and its lease', async () => {
    const { repo, collection } = await backend.seeded([...queued(4), { id: 'other', group: 'draft', n: 9 }]);
    const handler = ({ n }) => (n === 0 ? null : DONE);
    const { done, ids: ran, runs, errors } = worker(repo, { ...QUEUED, orderBy: { n: 'desc' } }, handler, IDLE);
    await done;
    expect([ran(), errors]).toEqual([[3, 2, 1, 0].map(idOf), []]);
    expect(runs[0]).toEqual({
      job: { id: idOf(3), n: 3, group: 'queued' },
      attempt: 1,
      signal: expect.any(AbortSignal),
    });
    expect((await repo.find()).map(({ m }) => m)).toEqual([undefined, 1, 1, 1]);
    expect(await rawOf(backend).record(collection, idOf(1))).not.toHaveProperty('_liverepo');
  });

  test('idle workers share what comes, and run each job once', async () => {
    const { repo, other } = await backend.seeded([{ id: 'draft', group: 'draft' }]);
    const both = gate();
    const handler = async () => {
      if (workers.every(({ runs }) => runs.length === 4)) both.open();
      await both.wait();
      return DONE;
    };
    const workers = [repo, other].map((each) => worker(each, QUEUED, handler, { concurrency: 4 }));
    await other.createMany(queued(100));
    await expect.poll(() => other.count({ where: { group: 'done' } })).toBe(100);
    await other.update('draft', { group: 'queued' });
    await other.waitFor({ where: { id: 'draft', group: 'done' } });
    expect(workers.flatMap((each) => each.ids()).sort()).toEqual(['draft', ...range(100).map(idOf)]);
    expect(workers.flatMap(({ errors }) => errors)).toEqual([]);
  });

  test('a lease renews itself, and no read, live query or consumer sees it', async () => {
    const { repo, other, collection } = await backend.seeded(queued(1));
    const [watch, live, search] = [follow(other.watch()), follow(other.live()), consumer(other, {})];
    await Promise.all([watch.until({ type: 'ready' }), live.until(queued(1)), search.reaches('live')]);
    const release = gate();
    const { runs } = worker(repo, QUEUED, () => release.wait().then(() => DONE), { lease: 2000 });
    const lease = async () => (await rawOf(backend).record(collection, idOf(0)))._liverepo;
    await expect.poll(lease).toMatchObject({ format: 1, attempt: 1 });
    const first = await lease();
    await expect.poll(lease).not.toEqual(first);
    expect(await other.modify(idOf(0), (job) => job)).toEqual(queued(1)[0]);
    expect([await other.find(), (await lease()).claim]).toEqual([queued(1), first.claim]);

    release.open();
    await Promise.all([watch.until('changed', ({ type }) => type), live.until('done', ([job]) => job.group)]);
    await search.sees(`added ${idOf(0)}`, `changed ${idOf(0)}`);
    expect([brief(watch.values).length, live.values.length, runs.length]).toEqual([3, 2, 1]);
  });

  test.for([DONE, null])('a worker whose claim has been replaced cannot finish with %j', async (result) => {
    const { repo, collection } = await backend.seeded(queued(1));
    const raw = rawOf(backend);
    const aborted = (signal) => new Promise((resolve) => signal.addEventListener('abort', resolve));
    const { runs, stop } = worker(repo, QUEUED, (_, { signal }) => aborted(signal).then(() => result), { lease: 2000 });
    await expect.poll(() => runs.length).toBe(1);
    const { _liverepo } = await raw.record(collection, idOf(0));
    await raw.patch(collection, idOf(0), { _liverepo: { ..._liverepo, claim: 'of another worker' } });
    await stop();
    expect(runs[0].signal.reason).toMatchObject({ code: 'conflict', message: expect.stringContaining('lease') });
    expect(await raw.record(collection, idOf(0))).toMatchObject({
      group: 'queued',
      _liverepo: { claim: 'of another worker' },
    });
  });

  test('a failing job is retried, blocks no other, and is given up after its attempts', async () => {
    const { repo } = await backend.seeded(queued(2));
    const onGiveUp = (job, error) => ({ group: 'failed', note: `${job.n}: ${error.message}`, at: serverTime() });
    const handler = (job) => (job.n++ === 0 ? fails() : DONE);
    const { runs, errors } = worker(repo, QUEUED, handler, { attempts: 2, onGiveUp });
    expect(await repo.waitFor({ where: { group: 'failed' } })).toMatchObject({ note: '0: The target is down' });
    expect(runs.map(({ job, attempt }) => `${job.id} ${attempt}`).sort()).toEqual(['r0000 1', 'r0000 2', 'r0001 1']);
    expect(errors).toMatchObject([1, 2].map((attempt) => ({ id: idOf(0), attempt })));
  });

  test('more paused jobs than a worker looks at do not hide the rest', async () => {
    const { repo, collection } = await backend.seeded(queued(70));
    const forAnHour = { since: Date.now(), duration: 3_600_000 };
    const pause = backend.name === 'firebase' ? forAnHour : { until: new Date(Date.now() + forAnHour.duration) };
    const _liverepo = { format: 1, attempt: 1, ...pause };
    await Promise.all(range(69).map((n) => rawOf(backend).patch(collection, idOf(n), { _liverepo })));
    const { done, ids: ran } = worker(repo, QUEUED, () => DONE, IDLE);
    await done;
    expect(ran()).toEqual([idOf(69)]);
  });

  test('retries that are due take turns with fresh jobs, and with the retry that has waited longest', async () => {
    const { repo, collection } = await backend.seeded(queued(62));
    const dueAt = (time) => (backend.name === 'firebase' ? { since: time, duration: 0 } : { until: new Date(time) });
    const leaseOf = (n) => ({ _liverepo: { format: 1, attempt: 1, ...dueAt(1000 - n) } });
    await Promise.all(range(60).map((n) => rawOf(backend).patch(collection, idOf(n), leaseOf(n))));
    const { done, ids: ran } = worker(repo, QUEUED, () => DONE, IDLE);
    await done;
    expect(ran().slice(0, 6)).toEqual([0, 60, 59, 1, 61, 58].map(idOf));
  });

  test('a failure during a stop is no attempt, since the stop may be its cause', async () => {
    const { repo, other } = await backend.seeded(queued(1));
    const options = { attempts: 1, onGiveUp: () => ({ group: 'failed' }) };
    const { done, errors } = worker(repo, QUEUED, ({ id }) => (void repo.close(), repo.get(id)), options);
    await done;
    expect(errors).toMatchObject([{ error: { code: 'closed' } }]);
    await worker(other, QUEUED, () => DONE, { ...options, ...IDLE }).done;
    expect(await other.get(idOf(0))).toMatchObject({ group: 'done' });
  });

  test('the job of a worker that has died is taken when its lease ends, as a further attempt', async () => {
    const { repo, collection } = await backend.seeded(queued(2));
    const soon =
      backend.name === 'firebase' ? { since: Date.now(), duration: 300 } : { until: new Date(Date.now() + 300) };
    for (const n of [0, 1])
      await rawOf(backend).patch(collection, idOf(n), {
        _liverepo: { format: 1, claim: 'dead', attempt: n + 1, ...soon },
      });
    const onGiveUp = (_, error) => ({ group: 'failed', note: error.message });
    const { done, runs } = worker(repo, QUEUED, () => DONE, { ...IDLE, attempts: 2, onGiveUp });
    await done;
    expect(runs).toMatchObject([{ job: { id: idOf(0) }, attempt: 2 }]);
    expect(await repo.get(idOf(1))).toMatchObject({ group: 'failed', note: expect.stringContaining('died') });
  });

  test.for([
    ['nothing', QUEUED, undefined],
    ['no patch', QUEUED, 'done'],
    ['a patch that leaves the filter alone', QUEUED, { note: 'sent' }],
    ['the value that it has', QUEUED, { group: 'queued', note: 'sent' }],
    ['a sum that still matches', { where: { n: lt(5) } }, { n: increment(1) }],
    ['the removal of what is not there', { where: { at: null } }, { at: unset() }],
  ])('returning %s is a failed attempt, and writes nothing', async ([, query, result]) => {
    const { repo } = await backend.seeded(queued(1));
    const { done, runs, errors } = worker(repo, query, () => result, IDLE);
    await done;
    expect(errors).toMatchObject(runs.map((_, at) => ({ error: { code: 'invalid' }, attempt: at + 1 })));
    expect([runs.length > 0, await repo.find()]).toEqual([true, queued(1)]);
  });

  test('a patch that the schema turns back into a match is a failed attempt too', async () => {
    const schema = z.object({ n: z.number(), group: z.string().toLowerCase(), m: z.number().optional() });
    const { repo } = await backend.seeded(queued(1), { schema });
    const { done, runs, errors } = worker(repo, QUEUED, () => ({ group: 'QUEUED', m: increment(1) }), IDLE);
    await done;
    expect(errors).toMatchObject(runs.map((_, at) => ({ error: { code: 'invalid' }, attempt: at + 1 })));
  });

  test('a handler may take its job out of the queue itself', async () => {
    const { repo, collection } = await backend.seeded(queued(3));
    const handler = async ({ id, n }) => {
      await (n === 2 ? repo.delete(id) : repo.update(id, { group: 'sent' }));
      return [{ note: 'sent' }, {}, null][n];
    };
    const { done, errors } = worker(repo, QUEUED, handler, IDLE);
    await done;
    expect([errors, await repo.find({ select: ['note'] })]).toEqual([
      [],
      [{ id: idOf(0), note: 'sent' }, { id: idOf(1) }],
    ]);
    for (const n of [0, 1]) expect(await rawOf(backend).record(collection, idOf(n))).not.toHaveProperty('_liverepo');
  });

  test('a job that cannot be read blocks no other, and keeps its attempts until it is mended', async () => {
    const schema = z.object({ n: z.number().min(1), group: z.string(), m: z.number().optional() });
    const { repo, other } = await backend.seeded(queued(2), { schema });
    const { runs, errors } = worker(repo, QUEUED, () => DONE, { attempts: 1, onGiveUp: () => null });
    await other.waitFor({ where: { id: idOf(1), group: 'done' } });
    expect(errors[0]).toMatchObject({ id: idOf(0), error: { code: 'invalid', storedId: idOf(0) } });
    await other.update(idOf(0), { n: 5 });
    await other.waitFor({ where: { id: idOf(0), group: 'done' } });
    expect(runs.map(({ attempt }) => attempt)).toEqual([1, 1]);
  });

  test('a handler that never ends fails at its deadline, and frees its slot', async () => {
    const { repo } = await backend.seeded(queued(2));
    const { done, runs, errors } = worker(repo, QUEUED, ({ n }) => (n ? DONE : gate().wait()), {
      ...IDLE,
      timeout: 50,
    });
    await done;
    expect(errors[0]).toMatchObject({ id: idOf(0), error: { code: 'timeout' } });
    expect([runs[0].signal.aborted, ids(await repo.find(QUEUED))]).toEqual([true, [idOf(0)]]);
  });

  test('close waits for the running job and finishes it', async () => {
    const { repo, other, collection } = await backend.seeded(queued(2));
    const release = gate();
    const { done, runs } = worker(repo, QUEUED, () => release.wait().then(() => DONE));
    await expect.poll(() => runs.length).toBe(1);
    const closing = repo.close();
    expect(await other.count(QUEUED)).toBe(2);
    release.open();
    await closing;
    expect(ids(await other.find(QUEUED))).toEqual([idOf(1)]);
    expect(await rawOf(backend).record(collection, idOf(1))).not.toHaveProperty('_liverepo');
    await expect(done).resolves.toBeUndefined();
  });

  test('keeps to its scope, and can go by a hidden field that the handler does not get', async () => {
    const records = numbered(2, (n) => ({ group: 'queued', ownerId: `o${n}` }));
    const { repo, other } = await backend.seeded(records, { hidden: ['group'] });
    const handler = (_, { attempt }) => (attempt === 1 ? { ...DONE, ownerId: 'o0' } : DONE);
    const { runs, errors } = worker(repo.scope({ ownerId: 'o1' }), QUEUED, handler);
    await other.waitFor({ where: { group: 'done' } });
    expect(runs.map(({ job }) => job)).toEqual([1, 2].map(() => ({ id: idOf(1), n: 1, ownerId: 'o1' })));
    expect(errors).toMatchObject([{ error: { code: 'invalid', issues: [{ path: 'ownerId' }] } }]);
  });

  test('a lease of a newer format is refused by name, and left as it is', async () => {
    const { repo, collection } = await backend.seeded(queued(1));
    await rawOf(backend).patch(collection, idOf(0), { _liverepo: { format: 2 } });
    const error = await worker(repo, QUEUED, () => DONE).failure();
    expect(error).toMatchObject({
      code: 'unsupported',
      storedId: idOf(0),
      message: expect.stringContaining('format 2'),
    });
    expect((await rawOf(backend).record(collection, idOf(0)))._liverepo).toEqual({ format: 2 });
  });

  test.for([
    ['attempts', QUEUED, { attempts: 3 }],
    ['attempts', QUEUED, { attempts: 0, onGiveUp: () => null }],
    ['onGiveUp', QUEUED, { onGiveUp: { group: 'failed' } }],
    ['limit', { limit: 1 }, {}],
  ])('refuses a bad %s', async ([path, query, options]) => {
    const repo = backend.open(backend.server.client, 'unused', {});
    expect(await failure(work(repo, query, () => null, options))).toMatchObject({
      code: 'invalid',
      issues: [{ path }],
    });
  });

  test('warns of an onGiveUp that would never be called', async () => {
    forgetWarnings();
    const [{ repo }, warnings] = [await backend.seeded(), collectWarnings()];
    await worker(repo, QUEUED, () => DONE, { ...IDLE, onGiveUp: () => null }).done;
    expect(warnings).toEqual([{ code: 'LIVEREPO_OPTION_IGNORED', message: expect.stringContaining('"attempts"') }]);
  });

  test('gives up on a server that has never answered', async () => {
    const repo = backend.open(backend.clientOn(1), 'items', { timeout: 200 });
    expect(await worker(repo, QUEUED, () => DONE).failure()).toMatchObject({ code: 'unavailable' });
  });
});
