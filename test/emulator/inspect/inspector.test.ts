import { once } from 'node:events';
import { get } from 'node:http';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { openRules, RawClient, record, start, unsignedToken } from '../rtdb/support.js';

const warn = vi.spyOn(console, 'warn');
beforeEach(() => void warn.mockReset().mockImplementation(() => {}));

const urlOf = ({ port }, path) => `http://127.0.0.1:${port}${path}`;
const REQUESTS = { view: 'requests', filter: '', problemsOnly: false };

/** What a page that has just opened is sent. */
async function look(firebase, wish) {
  const socket = new WebSocket(urlOf(firebase, '/.inspect/live'));
  await once(socket, 'open');
  socket.send(JSON.stringify({ namespace: '', ...wish }));
  const [message] = await once(socket, 'message');
  socket.close();
  return JSON.parse(message);
}

describe('/.inspect/', () => {
  const statusOf = async (firebase, path, headers = {}) => {
    const [response] = await once(get({ host: '127.0.0.1', port: firebase.port, path, headers }), 'response');
    return response.resume().statusCode;
  };

  test('is where a browser is sent, and serves only its own files', async () => {
    const firebase = await start();
    const page = await fetch(urlOf(firebase, '/'), { headers: { accept: 'text/html' } });
    expect(page.url).toBe(urlOf(firebase, `/.inspect/?ns=${firebase.namespace}`));
    expect(page.headers.get('content-security-policy')).toMatch(/default-src 'none'.*frame-ancestors 'none'/);
    const paths = [
      '/',
      '/.inspect',
      '/.inspect/tree.js',
      '/.inspect/none.js',
      '/.inspect/../inspector.js',
      '/.inspect/tsconfig.json',
    ];
    expect(await Promise.all(paths.map((path) => statusOf(firebase, path)))).toEqual([400, 302, 200, 404, 404, 404]);
  });

  test.for([{ host: 'other.example' }, { origin: 'https://other.example' }])('is closed to %j', async (headers) => {
    const firebase = await start();
    for (const name of ['', 'page.js', 'value', 'coverage', 'coverage.json'])
      expect(await statusOf(firebase, `/.inspect/${name}`, headers)).toBe(403);
    for (const name of ['live', 'denials'])
      await expect(once(new WebSocket(urlOf(firebase, `/.inspect/${name}`), { headers }), 'open')).rejects.toThrow(
        '403',
      );
  });
});

describe('the data', () => {
  test('is paged by key, forwards and backwards, and past the end shows the last page', async () => {
    const firebase = await start({ data: { list: Array.from({ length: 120 }, (_, n) => n) } });
    async function page(from) {
      const { rows } = await look(firebase, { view: 'data', path: '/', open: [['/list', from]] });
      return { first: rows[2].key, ...rows[1].pages };
    }
    expect([await page(''), await page('50'), await page('100'), await page('gone')]).toEqual([
      { first: '0', shown: 50, next: '50', last: '70' },
      { first: '50', shown: 50, previous: '0', next: '100', last: '70' },
      { first: '100', shown: 20, previous: '50', last: '70' },
      { first: '70', shown: 50, previous: '20', last: '70' },
    ]);
  });

  test('is given for editing with its priorities, unless it is too large', async () => {
    const ranked = { '.priority': 1, a: 'b' };
    const firebase = await start({ data: { ranked, large: Array(6000).fill(1) } });
    const value = async (path) => (await fetch(urlOf(firebase, `/.inspect/value?path=${path}`))).json();
    expect(JSON.parse((await value('/ranked')).json)).toEqual(ranked);
    expect((await value('/')).error).toContain('change a part');
  });
});

describe('the requests', () => {
  test('of SDKs and of REST are listed once each, with who asked and how it went', async () => {
    const rules = { rules: { $uid: { '.read': 'auth.uid === $uid', '.write': 'auth.uid === $uid', '.indexOn': 'a' } } };
    const firebase = await start({ rules, data: { ada: { x: { a: 1 } } } });
    const db = firebase.database({ uid: 'ada' });
    await db.ref('ada').orderByChild('a').equalTo(1).limitToFirst(2).get();
    await db
      .ref('ada')
      .orderByChild('b')
      .startAfter('s', 'k')
      .get()
      .catch(() => {});
    await db
      .ref()
      .update({ 'ada/y': 'é', 'bob/y': 1 })
      .catch(() => {});
    await db.ref('ada/n').onDisconnect().set(1);
    await db.ref('ada/x').remove();
    await fetch(urlOf(firebase, `/ada.json?auth=${unsignedToken({ sub: 'ada' })}`), { method: 'POST', body: '"é"' });
    await fetch(urlOf(firebase, '/ada.json'));
    await fetch(urlOf(firebase, '/ada.json?access_token=owner'), { method: 'DELETE', headers: { 'if-match': 'old' } });
    await fetch(urlOf(firebase, '/ada.json?limitToFirst=1'));
    db.goOffline();

    const list = async () => (await look(firebase, REQUESTS)).requests.reverse();
    await expect.poll(list).toMatchObject([
      {
        operation: 'read',
        user: '"ada"',
        path: '/ada',
        detail: 'orderByChild("a").equalTo(1).limitToFirst(2)',
        bytes: 13,
        outcome: 'allowed',
      },
      {
        detail: 'orderByChild("b").startAfter("s", "k")',
        outcome: 'refused',
        missingIndex: 'No index. Add ".indexOn": ["a","b"] at /$uid',
      },
      {
        operation: 'update',
        detail: 'ada/y, bob/y',
        outcome: 'denied',
        reason: expect.stringContaining('$uid is "bob"'),
      },
      { operation: 'onDisconnect', path: '/ada/n' },
      { operation: 'remove' },
      { operation: 'push', user: '"ada"', bytes: 4 },
      { operation: 'read', user: 'signed out', outcome: 'denied' },
      { operation: 'remove', user: 'admin', outcome: 'refused' },
      { outcome: 'refused', reason: expect.stringContaining('orderBy must be defined') },
      { operation: 'disconnect', path: '/ada/n', outcome: 'allowed' },
    ]);
    expect((await look(firebase, { ...REQUESTS, filter: 'ADA denied', problemsOnly: true })).requestCount).toBe(2);
    expect((await look(firebase, { ...REQUESTS, filter: 'no index. add' })).requestCount).toBe(1);
  });

  test('take bounded memory, and a flood does not push out a denial', async () => {
    const firebase = await start({ rules: { rules: { open: { '.read': true } } } });
    const client = await RawClient.connect(firebase);
    await client.request('g', { p: 'closed', q: { i: '.value', sp: 'x'.repeat(100_000) } });
    await Promise.all(Array.from({ length: 1500 }, () => client.ok('g', { p: 'open' })));
    expect((await look(firebase, REQUESTS)).requestCount).toBe(1001);
    const { requests } = await look(firebase, { ...REQUESTS, problemsOnly: true });
    expect(requests).toMatchObject([{ path: '/closed', detail: `orderByValue().startAt("${'x'.repeat(130)}…")` }]);
  });

  test('list the listeners that are open, until they end or are cancelled', async () => {
    const rules = { rules: { $any: { '.read': "root.child('open').val() === true" } } };
    const firebase = await start({ rules, data: { open: true } });
    const [admin, ada] = [firebase.database(), firebase.database({ uid: 'ada' })];
    await record(ada.ref('a').orderByChild('n').limitToLast(1));
    await record(admin.ref('b'));
    await admin.ref('b').set(1);
    const stream = await fetch(urlOf(firebase, '/c.json?access_token=owner'), {
      headers: { accept: 'text/event-stream' },
    });
    expect(await look(firebase, REQUESTS)).toMatchObject({
      connectionCount: 3,
      listeners: [
        { user: '"ada"', path: '/a', missingIndex: 'No index. Add ".indexOn": ["n"] at /$any' },
        { user: 'admin', path: '/b', events: 2 },
        { path: '/c', events: 1, bytes: 'event: put\ndata: {"path":"/","data":null}\n\n'.length },
      ],
    });

    await stream.body.cancel();
    admin.ref('b').off();
    await admin.ref('open').set(false);
    await expect.poll(async () => (await look(firebase, REQUESTS)).listeners).toEqual([]);
    expect((await look(firebase, { ...REQUESTS, filter: 'cancel' })).requests).toMatchObject([
      { path: '/a', outcome: 'denied' },
    ]);
  });
});

describe('the coverage', () => {
  const rules = '{ "rules": { // <script>\n"$uid": { ".read": "auth !== null && auth.uid === $uid" } } }';
  const report = async (firebase, search = '') =>
    (await fetch(urlOf(firebase, `/.inspect/coverage.json${search}`))).json();

  test('counts for each namespace, or for all that have the same rules, and names what never ran', async () => {
    const firebase = await start({ rules });
    await fetch(urlOf(firebase, '/ada.json'));
    await fetch(urlOf(firebase, `/ada.json?ns=other&auth=${unsignedToken({ sub: 'ada' })}`));
    const clause = {
      rule: '/$uid/.read',
      text: 'auth.uid === $uid',
      line: 2,
      start: rules.indexOf('auth.uid'),
      end: rules.indexOf('" } } }'),
    };
    expect(await report(firebase)).toMatchObject({
      source: rules,
      neverRan: [{ ...clause, true: 0, false: 0, error: 0 }],
    });
    expect(await report(firebase, '?all=true')).toMatchObject({
      namespaces: [firebase.namespace, 'other'],
      expressions: [
        { true: 1, false: 1 },
        { text: 'auth !== null', true: 1, false: 1 },
        { true: 1, false: 0 },
      ],
      neverRan: [],
    });
  });

  test('outlasts a reset and the same rules again, and starts afresh for others', async () => {
    const firebase = await start({ rules });
    await fetch(urlOf(firebase, '/ada.json'));
    const asAda = urlOf(firebase, `/ada.json?auth=${unsignedToken({ sub: 'ada' })}`);
    await (await fetch(asAda, { headers: { accept: 'text/event-stream' } })).body.cancel();
    await expect.poll(async () => (await look(firebase, REQUESTS)).listeners).toEqual([]);
    await firebase.reset();
    await firebase.database().setRules(rules);
    expect((await report(firebase)).expressions[0]).toMatchObject({ true: 1, false: 1 });
    await firebase.database().setRules(openRules({}));
    expect((await report(firebase)).neverRan).toHaveLength(2);
  });

  test('is one file of HTML that refers to no other', async () => {
    const firebase = await start({ rules });
    const response = await fetch(urlOf(firebase, '/.inspect/coverage'));
    expect(response.headers.get('content-type')).toContain('text/html');
    const html = await response.text();
    expect(html).toContain('0 of 3 expressions ran');
    expect(html).not.toMatch(/<script|<link|src=|url\(/);
  });
});
