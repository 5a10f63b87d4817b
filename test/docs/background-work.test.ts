import { EventEmitter } from 'node:events';
import { readFileSync } from 'node:fs';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import { consume, forgetConsumer } from 'liverepo/workers';
import { beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, numbered } from '../support/consumers.js';
import { closing, firebaseClient, useFirebase, useMongo } from '../support/servers.js';
import { drain, worker } from '../workers/support.js';
import { EXPORTING, runPage } from './run-page.js';

const PAGE = 'background-work.md';

describe('the recipes', () => {
  const [firebase, mongo] = [useFirebase(), useMongo()];
  const [send, slugOf, indexed] = [vi.fn(), vi.fn(), new Map()];
  const sent = () => send.mock.calls.map(([to, text]) => `${to}: ${text}`);
  const keys = () => send.mock.calls.map(([, , { idempotencyKey }]) => idempotencyKey);
  const fakeProcess = new EventEmitter();
  let recipes, users, orders, outbox, posts, comments;

  /** Runs a recipe until `stop`, or the end of the test. */
  function start(recipe) {
    const [controller, statuses] = [new AbortController(), []];
    const done = recipe(controller.signal, (status) => statuses.push(status));
    const ended = done.catch((error) => expect(error).toBe(controller.signal.reason));
    const stop = () => (controller.abort(), ended);
    onTestFinished(stop);
    return { stop, live: () => expect.poll(() => statuses).toContain('live') };
  }

  beforeAll(async () => {
    const db = firebase.client;
    [posts, comments] = ['posts', 'comments'].map((name) => new FirebaseRepository(db.ref(name)));
    [users, orders, outbox] = [
      { _id: String, name: String, email: String, plan: String },
      { _id: String, userId: String, status: String, total: Number, paidAt: Date },
      { to: String, text: String, status: String },
    ].map((fields) => new MongooseRepository(mongo.model(fields)));
    const searchIndex = { put: ({ id, ...fields }) => indexed.set(id, fields), delete: (id) => indexed.delete(id) };
    const clients = { mailer: { send }, pusher: { send }, searchIndex, slugOf };
    const scope = { db, connection: mongo.client, users, orders, outbox, posts, comments, ...clients };
    recipes = await runPage(PAGE, { ...scope, process: fakeProcess }, EXPORTING);
  });
  beforeEach(async () => {
    send.mockReset();
    // Some runs are meant to fail, and the recipes set no `onError`.
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    await users.deleteMany({ where: { plan: 'trial' } });
    await users.set('ada', { name: 'Ada', email: 'ada@example.com' });
  });

  test('send a receipt for an order that was paid and shipped while no instance ran, and shut down', async () => {
    await orders.createMany([
      { id: 'old', userId: 'ada', total: 1, paidAt: new Date() },
      { id: 'new', userId: 'ada', total: 2 },
    ]);
    const first = start(recipes.sendReceipts);
    await first.live();
    await first.stop();
    await orders.update('new', { status: 'paid', paidAt: new Date() });
    await orders.update('new', { status: 'shipped' });
    await orders.update('old', { total: 3 });

    let stopSignal;
    const statuses = [];
    const served = recipes.serve((signal) =>
      recipes.sendReceipts((stopSignal = signal), (each) => statuses.push(each)),
    );
    await expect.poll(() => statuses).toContain('live');
    expect([sent(), keys()]).toEqual([['ada@example.com: You paid 2'], ['new']]);

    // A handler that is under way keeps its signal and its repository.
    let seen;
    send.mockImplementation(async (_to, _text, { signal }) => {
      await expect.poll(() => stopSignal.aborted).toBe(true);
      seen = await orders.get('last', { signal });
    });
    await orders.create({ id: 'last', userId: 'ada', total: 4, paidAt: new Date() });
    await expect.poll(keys).toEqual(['new', 'last']);
    fakeProcess.emit('SIGTERM');
    await served;
    expect(seen?.total).toBe(4);
  });

  test('end a service with the error of a worker that fails', async () => {
    const error = new Error('Denied');
    const endless = (signal) => consume(users, {}, () => {}, { name: 'endless', signal });
    expect(await failure(recipes.serve(endless, () => Promise.reject(error)))).toBe(error);
  });

  test('push each new message from one of two instances, also in a new room', async () => {
    const rooms = firebase.otherClient.ref('rooms');
    await rooms.set({ lobby: { topic: 'Anything', messages: { m1: { text: 'Old' } } } });
    const first = start(recipes.pushMessages);
    await first.live();
    start(recipes.pushMessages);

    await rooms.update({
      'lobby/messages/m1/text': 'Edited',
      'lobby/messages/m2/text': 'Hi',
      'help/messages/m2/text': 'Anyone?',
    });

    await expect.poll(() => sent().sort()).toEqual(['help: Anyone?', 'lobby: Hi']);
    expect(new Set(keys()).size).toBe(2);
  });

  test('keep a search index', async () => {
    const names = () => Object.fromEntries([...indexed].map(([id, { name }]) => [id, name]));
    start(recipes.indexUsers);
    await expect.poll(names).toEqual({ ada: 'Ada' });
    await users.create({ id: 'bo', name: 'Bo', email: 'bo@example.com', plan: 'trial' });
    await users.update('ada', { name: 'Ada L' });
    await expect.poll(names).toEqual({ ada: 'Ada L', bo: 'Bo' });
    await users.delete('ada');
    await expect.poll(() => [...indexed]).toEqual([['bo', { name: 'Bo', email: 'bo@example.com' }]]);
  });

  test('keep a copy in MongoDB, across a restart', async () => {
    const copied = () => recipes.copies.find({ orderBy: { id: 'asc' } });
    await comments.createMany(['a', 'b'].map((id) => ({ id, postId: 'p1', text: id })));
    const first = start(recipes.copyComments);
    await expect.poll(copied).toEqual(await comments.find());
    await first.stop();

    await firebase.otherClient.ref('comments').update({ a: null, 'b/text': null, c: { postId: 'p2', text: 'c' } });
    start(recipes.copyComments);

    await expect.poll(copied).toEqual([
      { id: 'b', postId: 'p1' },
      { id: 'c', postId: 'p2', text: 'c' },
    ]);
  });

  test('send the mail of an outbox, again under the same key after a failure', async () => {
    send.mockRejectedValueOnce(new Error('The mail service is down'));
    await recipes.signUp('cy', { name: 'Cy', email: 'cy@example.com', plan: 'trial' });
    const [{ id }] = await outbox.find();

    start(recipes.sendMail);

    await expect.poll(() => outbox.count()).toBe(0);
    expect([sent()[1], keys()]).toEqual(['cy@example.com: Welcome', [id, id]]);
  });

  test('resume a backfill, and list what fails', async () => {
    await posts.createMany(numbered(40, (n) => ({ title: `Post ${n}` })));
    const interrupt = new AbortController();
    slugOf.mockImplementation((title) => {
      if (title === 'Post 10') interrupt.abort();
      if (title === 'Post 39') throw new Error('No slug');
      return title.toLowerCase().replace(' ', '-');
    });
    expect(await failure(recipes.addSlugs(interrupt.signal))).toBe(interrupt.signal.reason);
    expect(slugOf.mock.calls.length).toBeLessThan(39);

    expect(await recipes.addSlugs(new AbortController().signal)).toMatchObject([{ id: 'r0039', message: 'No slug' }]);

    expect((await posts.find()).filter(({ n, slug }) => slug === `post-${n}`)).toHaveLength(39);
    expect(slugOf.mock.calls.filter(([title]) => title !== 'Post 39')).toHaveLength(39);
  });
});

describe('the rules', () => {
  const text = readFileSync(new URL(`../../docs/${PAGE}`, import.meta.url), 'utf8');
  const { rules } = JSON.parse(/```json\r?\n([^]*?)```/.exec(text)[1]);
  const grant = { '.read': "auth.uid === 'service'", '.write': "auth.uid === 'service'" };
  // The wildcard stands for an app's other rules, which must not reach the state.
  const $other = { '.read': true, '.write': true };
  const clientOf = ({ emulator }, uid) => firebaseClient(emulator.port, emulator.namespace, { uid });
  const isAllowed = (request) =>
    request.then(
      () => true,
      (error) => (expect(error.message).toMatch(/permission.denied/i), false),
    );

  describe('as they are written', () => {
    const firebase = useFirebase({ rules: { ...rules, $other } });

    test('keep a client out of the state of a consumer', async () => {
      const notes = closing(new FirebaseRepository(firebase.client.ref('notes')));
      const client = clientOf(firebase, 'ada');
      await client.ref('notes/a').set({ n: 1 });
      expect((await drain(notes, {})).brief()).toEqual(['added a']);

      const state = client.ref('_liverepo/consumers');
      const requests = [state.get(), state.child('x').set(1), state.remove(), client.ref().get()];
      expect(await Promise.all(requests.map(isAllowed))).toEqual([false, false, false, false]);
    });

    test('let a client write a job, but not make, change or drop a lease', async () => {
      const queue = clientOf(firebase, 'ada').ref('jobs');
      await queue.child('a').set({ status: 'queued' });
      const allowed = [];
      async function meddle() {
        for (const values of [
          { b: { status: 'queued', _liverepo: { attempt: 9 } } },
          { 'a/_liverepo/attempt': 9 },
          { 'a/_liverepo': null },
          { a: { status: 'queued' } },
          { a: null },
        ])
          allowed.push(await isAllowed(queue.update(values)));
        allowed.push(await isAllowed(queue.remove()));
        return { status: 'done' };
      }

      const jobs = closing(new FirebaseRepository(firebase.client.ref('jobs'), { indexes: ['status'] }));
      await worker(jobs, { where: { status: 'queued' } }, meddle, { until: 'idle' }).done;

      expect(allowed).toEqual(Array(6).fill(false));
      expect(await jobs.find()).toEqual([{ id: 'a', status: 'done' }]);
      expect(await isAllowed(queue.child('a').remove())).toBe(true);
    });
  });

  describe('with grants for a service', () => {
    const firebase = useFirebase({ rules: { _liverepo: grant, jobs: { ...rules.jobs, ...grant } } });

    test('let it consume and work', async () => {
      const jobs = closing(new FirebaseRepository(clientOf(firebase, 'service').ref('jobs'), { indexes: ['status'] }));
      await clientOf(firebase, 'ada').ref('jobs/a').set({ status: 'queued' });
      await worker(jobs, { where: { status: 'queued' } }, () => ({ status: 'done' }), { until: 'idle' }).done;
      expect((await drain(jobs, { where: { status: 'done' } })).brief()).toEqual(['added a']);
      await forgetConsumer(jobs, 'test');
    });
  });
});
