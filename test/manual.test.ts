import { EventEmitter, once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { trace } from '@opentelemetry/api';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose6 from 'mongoose6';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { runPage } from './docs/run-page.js';
import { collect, failure, follow, ids } from './support/consumers.js';
import { useFirebase, useMongo } from './support/servers.js';

const [firebase, mongo] = [useFirebase(), useMongo()];

describe('the recipes', () => {
  let recipes, legacy;

  beforeAll(async () => {
    const db = firebase.client;
    const [posts, comments, groups] = ['posts', 'comments', 'groups'].map(
      (name) => new FirebaseRepository(db.ref(name)),
    );
    const users = new MongooseRepository(mongo.model({ _id: String, name: String, email: String }));
    const orders = new MongooseRepository(mongo.model({ userId: String, status: String }));
    const members = new MongooseRepository(mongo.model({ email: String, hash: { type: String, select: false } }));
    const verify = async (hash, password) => hash === `hash of ${password}`;
    legacy = await mongoose6.createConnection(mongo.uri()).asPromise();
    const Customer = legacy.model('Customer', new mongoose6.Schema({ name: String }));
    await Promise.all([
      users.createMany(['ada', 'bo'].map((id) => ({ id, name: id.toUpperCase(), email: `${id}@example.com` }))),
      orders.createMany([
        { userId: 'ada', status: 'paid' },
        { userId: 'bo', status: 'open' },
      ]),
      members.create({ email: 'Zoë@example.com', hash: 'hash of secret' }),
      Customer.create({ name: 'cy' }),
      db.ref().update({
        posts: {
          p1: { authorId: 'ada', title: 'Über C++', status: 'open', score: 1, tags: ['code', 'travel'] },
          p2: { authorId: 'ada', title: 'über alles', status: 'closed', score: 5 },
          p3: { authorId: 'bo', title: 'Fjords', status: 'open', score: 3, tags: ['travel'] },
        },
        comments: { c1: { postId: 'p2' } },
        groups: { g1: { memberIds: ['bo', 'ada'] } },
        feeds: { ada: { p1: true, p3: true } },
        release: 'v2',
        builds: { first: 'v1', second: 'v2' },
      }),
    ]);
    recipes = await runPage('recipes.md', {
      db,
      posts,
      comments,
      groups,
      users,
      members,
      orders,
      Customer,
      verify,
      connection: mongo.client,
      tenantOf: (request) => request.get('tenant'),
    });
  });
  afterAll(() => legacy.close());

  test('count each like once', async () => {
    await Promise.all(['ada', 'bo', 'ada'].map((user) => recipes.setLike('p3', user, true)));
    const counts = [];
    for (const [user, isLiked] of [
      ['bo', true],
      ['bo', false],
      ['ada', false],
    ])
      counts.push(await recipes.setLike('p3', user, isLiked));
    expect(counts).toEqual([2, 1, 0]);
  });

  test('log in without giving the hash away', async () => {
    expect(await recipes.logIn('ZOË@example.com', 'secret')).toEqual({
      id: expect.any(String),
      email: 'Zoë@example.com',
    });
    expect([await recipes.logIn('zoë@example.com', 'guess'), await recipes.logIn('.*', 'secret')]).toEqual([
      null,
      null,
    ]);
  });

  test('search with any of the filters', async () => {
    const forms = [{}, { text: 'ÜBER' }, { text: 'c++', status: 'open' }, { minScore: 3 }];
    const pages = await Promise.all(forms.map(recipes.search));
    expect(pages.map(({ items, total }) => `${total}: ${ids(items)}`)).toEqual([
      '3: p2,p3,p1',
      '2: p2,p1',
      '1: p1',
      '2: p2,p3',
    ]);
  });

  test('follow the links of a table there and back', async () => {
    const open = (link) => recipes.postTable(new URLSearchParams(link));
    const first = await open('?sort=-score&limit=2');
    const second = await open(first.next);
    expect([first, second]).toMatchObject([
      { rows: [{ id: 'p2' }, { id: 'p3' }], total: 3, previous: null },
      { rows: [{ id: 'p1' }], total: 3, next: null },
    ]);
    expect(await open(second.previous)).toEqual(first);
    const tagged = await open('?tags[contains]=travel&limit=1');
    expect([ids(tagged.rows), ids((await open(tagged.next)).rows), tagged.total]).toEqual([['p1'], ['p3'], 2]);
  });

  test('keep the tenants of a service apart', async () => {
    const server = recipes.shops.listen(0, '127.0.0.1');
    onTestFinished(() => void server.close().closeAllConnections());
    await once(server, 'listening');
    function send(tenant, path, body) {
      const headers = { 'content-type': 'application/json', ...(tenant && { tenant }) };
      const method = body ? 'PUT' : 'GET';
      return fetch(`http://127.0.0.1:${server.address().port}/products${path}`, {
        method,
        headers,
        body: JSON.stringify(body),
      });
    }
    const statuses = [];
    for (const [tenant, body] of [
      ['acme', { price: 1 }],
      ['zeta', { price: 2 }],
      ['acme', { price: 3 }],
      ['acme', { tenant: 'zeta' }],
      [undefined, { price: 4 }],
    ])
      statuses.push((await send(tenant, '/tea', body)).status);
    expect(statuses).toEqual([201, 201, 200, 400, 400]);
    expect((await (await send('acme', '?sku=tea')).json()).items).toMatchObject([{ tenant: 'acme', price: 3 }]);
    const events = (await send('zeta', '/count')).body.pipeThrough(new TextDecoderStream());
    let text = '';
    for await (const part of events) if (/^data: .*\n/m.test((text += part))) break;
    expect(text).toMatch(/^data: 1$/m);
  });

  test('hide a post, and bring it back', async () => {
    await recipes.trash('p1');
    expect(ids(await recipes.visiblePosts.find())).toEqual(['p2', 'p3']);
    for (const again of [() => recipes.trash('p1'), () => recipes.visiblePosts.update('p1', { score: 9 })])
      expect(await failure(again())).toMatchObject({ code: 'not-found' });
    expect(await recipes.restore('p1')).toEqual(await recipes.visiblePosts.get('p1'));
  });

  test('tell a stale ETag from a missing page', async () => {
    const { id } = await recipes.pages.create({ text: 'one' });
    const { etag } = await recipes.getPage(id);
    const puts = await Promise.all([etag, etag, 'junk'].map((tag, n) => recipes.putPage(id, `text ${n}`, tag)));
    expect(puts.map(({ status }) => status)).toEqual([200, 412, 412]);
    expect(await recipes.getPage(id)).toEqual({ status: 200, etag: '"1"', body: { id, text: 'text 0' } });
    await recipes.pages.delete(id);
    expect([await recipes.putPage(id, 'x', '"1"'), await recipes.getPage(id)]).toEqual([
      { status: 404 },
      { status: 404 },
    ]);
  });

  test('import a file twice', async () => {
    const folder = await mkdtemp(join(tmpdir(), 'liverepo-'));
    onTestFinished(() => rm(folder, { recursive: true }));
    const run = (text) =>
      writeFile(join(folder, 'parts.csv'), text).then(() => recipes.importParts(join(folder, 'parts.csv')));
    const text = '\uFEFFsku,name,price\r\nA1,"Bolt, long",1.5\r\n\r\n,,\nB2,Nut,\n';
    expect([await run(text), await run(text)]).toEqual([
      { created: 2, updated: 0 },
      { created: 0, updated: 2 },
    ]);
    const refused = await failure(run('sku,price\nB2,2\nC3,cheap\n'));
    expect(refused).toMatchObject({ code: 'invalid', written: 1, message: expect.stringContaining('index 1') });
    expect(await failure(run(Buffer.from('sku,name\nÄ1,a\nÖ1,b\n', 'latin1')))).toMatchObject({
      code: 'ERR_ENCODING_INVALID_ENCODED_DATA',
    });
    for (const other of ['sku;name\nA1;Bolt\n', 'Parts\nsku,name\nA1,Bolt\n'])
      expect(await failure(run(other))).toMatchObject({ message: expect.stringContaining('with commas between') });
    expect(await failure(run('sku,colour\nA1,red\nB2,red\n'))).toMatchObject({ issues: [{ path: 'colour' }] });
    expect(await recipes.parts.find({ orderBy: { sku: 'asc' } })).toMatchObject([
      { name: 'Bolt, long', price: 1.5 },
      { name: 'Nut', price: 2 },
    ]);
  });

  test('keep one record of settings', async () => {
    const defaults = { id: 'app', theme: 'light', uploadLimit: 10 };
    expect(await Promise.all([recipes.settings(), recipes.settings()])).toEqual([defaults, defaults]);
    const live = follow(recipes.liveSettings());
    await recipes.settings({ theme: 'dark' });
    await live.until({ ...defaults, theme: 'dark' });
  });

  test('let only the owner rename a post', async () => {
    expect(await failure(recipes.rename('p3', 'ada', 'Mine'))).toMatchObject({ code: 'not-found' });
    expect(await recipes.rename('p3', 'bo', 'Lakes')).toMatchObject({ title: 'Lakes' });
  });

  test('show who is online, also after a reconnection, until the signal aborts', async () => {
    const stop = new AbortController();
    const stayed = failure(recipes.stayOnline('ada', stop.signal));
    const seenByOthers = async () => (await firebase.otherClient.ref('presence').get()).val();
    await expect.poll(seenByOthers).toEqual({ ada: true });
    firebase.client.goOffline();
    await expect.poll(seenByOthers).toBeNull();
    firebase.client.goOnline();
    await expect.poll(seenByOthers).toEqual({ ada: true });
    expect((await recipes.onlineCount(stop.signal).next()).value).toBe(1);
    stop.abort();
    expect(await stayed).toBe(stop.signal.reason);
    expect(await seenByOthers()).toBeNull();

    // The user is back through another instance, and the end of this one's connection must not undo that.
    await firebase.otherClient.ref('presence/ada').set(true);
    await recipes.presence.get('ada');
    firebase.client.goOffline();
    firebase.client.goOnline();
    expect(await recipes.presence.get('ada')).toEqual({ id: 'ada', online: true });
  });

  test('load related records', async () => {
    expect((await recipes.profile('ada')).posts).toMatchObject([{ comments: [] }, { comments: [{ id: 'c1' }] }]);
    expect(await recipes.groupsWithMembers()).toMatchObject([{ members: [{ name: 'BO' }, { name: 'ADA' }] }]);
    expect(ids(await recipes.feed('ada'))).toEqual(['p1', 'p3']);
  });

  test('combine independent and dependent reads', async () => {
    expect(await recipes.dashboard('ada')).toMatchObject({ user: { name: 'ADA' }, postCount: 2 });
    expect(await recipes.otherPostsOfAuthor('p1')).toMatchObject({ author: { id: 'ada' }, others: [{ id: 'p2' }] });
  });

  test('serve a callback API', async () => {
    const server = recipes.app.listen(0, '127.0.0.1');
    onTestFinished(() => void server.close());
    await once(server, 'listening');
    const get = (name) => fetch(`http://127.0.0.1:${server.address().port}/customers/${name}`);
    expect([(await (await get('cy')).json()).name, (await get('nobody')).status]).toEqual(['cy', 404]);
  });

  test('loop over listeners', async () => {
    const socket = new EventEmitter();
    const received = collect(recipes.messages(socket));
    for (const event of [['message', 'a'], ['message', 'b'], ['close']]) socket.emit(...event);
    expect([await received, socket.eventNames()]).toEqual([['a', 'b'], []]);
    expect(await recipes.untilReleased()).toBe('second');
  });

  test('work through a list', async () => {
    const reminded = [];
    expect([await recipes.remindOfOpenOrders((email) => reminded.push(email)), reminded]).toEqual([
      1,
      ['bo@example.com'],
    ]);
  });
});

test('the tracing samples log a slow query, and make a span for each operation', async () => {
  const [warnings, errors, spans] = [[], [], []];
  function startSpan(name, { attributes }) {
    const span = { name, ...attributes };
    return {
      setStatus: ({ code }) => (span.code = code),
      setAttribute: (key, value) => (span[key] = value),
      end: () => spans.push(span),
    };
  }
  trace.setGlobalTracerProvider({ getTracer: () => ({ startSpan }) });
  let now = 0;
  const console = { warn: (line) => warnings.push(line), error: (trace) => errors.push(trace) };
  await runPage('tracing.md', { console, performance: { now: () => now } });

  const repo = new FirebaseRepository(firebase.client.ref('traced'));
  await repo.set('a', { n: 1 });
  await repo.modify('a', () => ({ n: (now += 250) }));
  await failure(repo.getOrThrow('none'));
  expect(warnings).toEqual(['traced.modify: 250 ms, 1 records']);
  expect(errors).toMatchObject([{ operation: 'getOrThrow', error: { code: 'not-found' } }]);
  expect(spans).toMatchObject([
    { name: 'set traced', 'db.response.returned_rows': 1 },
    { name: 'modify traced' },
    { name: 'getOrThrow traced', code: 2 },
  ]);
});
