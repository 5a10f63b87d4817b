import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { importData } from '../../emulator/cli/import-data.js';
import { FileError } from '../../emulator/cli/text-file.js';
import { createRtdbServer } from '../../emulator/rtdb/server.js';
import { compileRules, newTally, RulesError } from '../../emulator/rules/index.js';
import { jsonData } from '../../scripts/json-data.js';
import { runs } from '../support/model.js';
import { folderWith } from './cli/harness.js';
import { RawClient, start, unsignedToken } from './rtdb/support.js';

const { array, constantFrom, nat, oneof, record, tuple } = fc;

const KEPT = { a: { n: 1 }, list: ['x', 'y'] };
const RULES = {
  rules: { '.read': true, open: { '.write': true, '.indexOn': 'n', $key: { '.validate': "newData.val() !== 'no'" } } },
};
/** Stands for JSON that nests too deeply for `JSON.stringify`, and for any parser that recurses. */
const DEEP = 'DEEP';
const toText = (value, depth = 20_000) =>
  JSON.stringify(value).replaceAll(`"${DEEP}"`, '['.repeat(depth) + ']'.repeat(depth));

const key = constantFrom(
  'a',
  'n',
  '0',
  '',
  'a/b',
  '.priority',
  '.value',
  '.sv',
  'increment',
  '__proto__',
  'toJSON',
  '$',
  '\ud800',
  'k'.repeat(800),
);
const scalar = constantFrom(null, true, 0, -1, 1.5, 1e308, '', 'a', 'no', 'timestamp', '.key', 'l', '\0', DEEP);
const { json } = fc.letrec((tie) => ({
  json: oneof(
    { maxDepth: 3 },
    scalar,
    array(tie('json'), { maxLength: 2 }),
    fc.dictionary(key, tie('json'), { maxKeys: 3 }),
  ),
}));
const path = tuple(constantFrom('open', 'open', 'kept', ''), array(key, { maxLength: 2 })).map(([top, keys]) =>
  [top, ...keys].join('/'),
);
const mostly = (usual, other = json) => oneof({ arbitrary: usual, weight: 4 }, other);
const partOf = (fields) => record(fields, { requiredKeys: [] });

/** The bytes of a text, whole or with a few cut out, put in or changed. */
function damaged(texts) {
  const junk = oneof(
    fc.uint8Array({ maxLength: 3 }),
    constantFrom('"', '\\', '{', ']', ',', '\r\n', '/*', '%', '(').map((text) => Buffer.from(text)),
  );
  return tuple(texts, mostly(fc.constant([]), array(tuple(nat(), nat(8), junk), { minLength: 1, maxLength: 3 }))).map(
    ([text, edits]) =>
      edits.reduce((bytes, [place, cut, added]) => {
        const at = place % (bytes.length + 1);
        return Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + cut)]);
      }, Buffer.from(text)),
  );
}

/** A server, and the check that a bystander is still served, and finds the data whole. */
async function startWatched() {
  const firebase = await start({ rules: RULES, data: { kept: KEPT } });
  const bystander = await RawClient.connect(firebase);
  await bystander.ok('q', { p: 'open', q: { i: 'n', l: 2, vf: 'l' }, t: 1 });
  const copy = createRtdbServer();
  async function expectWhole() {
    const { kept, ...rest } = await bystander.ok('g', { p: '' });
    expect(kept).toEqual({ ...KEPT, list: { ...KEPT.list } });
    // Whatever was let in can be exported and imported.
    copy.setData('copy', rest);
    bystander.takeEvents();
  }
  return { firebase, expectWhole };
}

test('whatever comes over a socket, each request is answered or the socket is closed', async () => {
  const { firebase, expectWhole } = await startWatched();
  const query = partOf({ i: mostly(key), sp: scalar, sn: scalar, ep: json, l: mostly(nat(3)), vf: scalar });
  const token = json.map((claim) => `x.${Buffer.from(toText({ sub: claim, claim })).toString('base64url')}.`);
  const body = record(
    { p: mostly(path), d: json, t: mostly(nat(3)), cred: mostly(token), q: mostly(query), h: scalar },
    { requiredKeys: ['p', 'd', 't', 'cred'] },
  );
  // `gauth` is left out, since an admin may change what is kept.
  const action = constantFrom('g', 'q', 'n', 'p', 'p', 'm', 'm', 'o', 'om', 'oc', 'auth', 'unauth', 's', '?');
  const request = record({ t: fc.constant('d'), d: record({ r: mostly(nat()), a: action, b: mostly(body) }) });
  const control = record({ t: fc.constant('c'), d: record({ t: constantFrom('p', 'a', 'n', 'h'), d: json }) });
  const frames = array(damaged(oneof(request, request, request, control, json).map((message) => toText(message))), {
    minLength: 1,
    maxLength: 8,
  });

  const property = fc.asyncProperty(frames, async (frames) => {
    const { socket, messages } = await RawClient.connect(firebase);
    const closed = once(socket, 'close');
    for (const frame of frames) socket.send(frame, { binary: false });
    socket.ping();
    const isOpen = await Promise.race([once(socket, 'pong').then(() => true), closed.then(() => false)]);
    // A number announces a message in that many frames.
    if (isOpen && !frames.some((frame) => /^\d+$/.test(frame.toString())))
      expect(messages.filter(({ t, d }) => t === 'c' || d.r !== undefined)).toHaveLength(1 + frames.length);
    expect(messages.filter(({ d }) => d.b?.s === 'server_error')).toEqual([]);
    socket.close();
    await closed;
    await expectWhole();
  });
  await fc.assert(property, runs(300));
});

test('whatever comes over HTTP is answered with no error of the server, or that connection is closed', async () => {
  const { firebase, expectWhole } = await startWatched();
  const names = [
    'orderBy',
    'startAt',
    'equalTo',
    'limitToFirst',
    'shallow',
    'print',
    'format',
    'timeout',
    'callback',
    'download',
    'auth',
    'path',
    'start',
    'id',
  ];
  const value = oneof(
    json.map((part) => toText(part, 500)),
    constantFrom('"n"', '"$key"', 'pretty', 'export', unsignedToken({ sub: {} })),
  );
  const search = array(tuple(constantFrom(...names), value), { maxLength: 3 }).map(
    (pairs) => new URLSearchParams(pairs),
  );
  const target = mostly(
    path.map((text) => `/${encodeURI(text.toWellFormed())}.json`),
    constantFrom(
      '/',
      '//',
      '/%',
      '/..',
      '*',
      '/.lp',
      '/.ws',
      '/.settings/rules.json',
      '/.inspect/value',
      '/.inspect/coverage',
      '/.inspect/%00',
    ),
  );
  const header = constantFrom(
    'If-Match: null_etag',
    'If-None-Match: "',
    'X-Firebase-ETag: true',
    'X-HTTP-Method-Override: PATCH',
    'Accept: text/event-stream',
    'Origin: null',
    'Connection: Upgrade\r\nUpgrade: websocket',
    'Transfer-Encoding: chunked',
  );
  const method = constantFrom('GET', 'GET', 'PUT', 'PUT', 'POST', 'PATCH', 'DELETE', 'OPTIONS', 'HEAD');
  const request = tuple(method, target, mostly(fc.constant(''), search), array(header, { maxLength: 1 }), json).map(
    ([method, target, search, headers, data]) => {
      const body = toText(data);
      return [
        `${method} ${target}?${search} HTTP/1.1`,
        'Host: localhost',
        ...headers,
        `Content-Length: ${Buffer.byteLength(body)}`,
        '',
        body,
      ].join('\r\n');
    },
  );

  const property = fc.asyncProperty(damaged(request), async (bytes) => {
    const socket = connect(firebase.port, '127.0.0.1').on('error', () => {});
    // The end of the input tells the server that a request which was cut short will never be whole.
    const answer = await new Promise((resolve) =>
      socket
        .on('data', resolve)
        .on('close', () => resolve(''))
        .end(bytes),
    );
    socket.destroy();
    expect(String(answer)).toMatch(/^(HTTP\/1.1 [1-4]\d\d |$)/);
    await expectWhole();
  });
  await fc.assert(property, runs(500));
});

test("whatever comes over the page's socket is answered", async () => {
  const { firebase, expectWhole } = await startWatched();
  const socket = new WebSocket(`ws://127.0.0.1:${firebase.port}/.inspect/live`);
  await once(socket, 'open');
  const view = constantFrom('data', 'requests', 'rules', 1);
  const wish = record({
    namespace: mostly(fc.constant('')),
    view,
    path: mostly(path),
    open: mostly(array(tuple(path, scalar))),
    filter: scalar,
  });
  const property = fc.asyncProperty(damaged(mostly(wish).map((value) => toText(value))), async (bytes) => {
    socket.send(bytes);
    expect(JSON.parse((await once(socket, 'message'))[0]).namespaces).toContain(firebase.namespace);
  });
  await fc.assert(property, runs(200));
  await expectWhole();
});

test('any rules are refused with a place, or else judge and count every request', () => {
  const value = constantFrom(
    'auth.uid',
    'auth.a[$k]',
    '$k',
    'now',
    'data.val()',
    'root.child(auth.a).val()',
    'data.parent().parent().val()',
    'query.startAt',
    '"\\u00e9"',
    '1',
    'null',
    '$k.length',
  );
  const { test: expression } = fc.letrec((tie) => ({
    test: oneof(
      { maxDepth: 4 },
      tuple(value, constantFrom('===', '!=', '<', '+ 1 >', '% 0 =='), value).map((parts) => parts.join(' ')),
      mostly(
        constantFrom('true', 'false', 'data.exists()', "data.hasChildren([auth.uid, 'b'])", '$k.matches(/^(a|b)*$/i)'),
        constantFrom('$k.matches(/(?=[/)', `${'!('.repeat(3000)}true${')'.repeat(3000)}`),
      ),
      tuple(tie('test'), constantFrom('&&', '||', '&&\n', '==='), tie('test')).map((parts) => `(${parts.join(' ')})`),
      tuple(tie('test'), tie('test'), tie('test')).map(([a, b, c]) => `!(${a} ? ${b} : ${c})`),
    ),
  }));
  const location = record(
    { '.read': expression, '.write': expression, '.validate': expression, '.indexOn': mostly(key) },
    { requiredKeys: ['.read'] },
  );
  const text = damaged(mostly(location).map((rules) => toText({ rules: { $k: rules } }))).map(String);

  let loaded = 0;
  const property = fc.property(text, json, (source, auth) => {
    let rules;
    try {
      rules = compileRules(source);
    } catch (error) {
      return void expect(error).toBeInstanceOf(RulesError);
    }
    loaded++;
    const request = { auth, now: 1, root: jsonData(KEPT), tally: newTally(rules) };
    for (const verdict of [
      rules.canRead({ ...request, path: ['a'] }),
      rules.canWrite({ ...request, paths: [['a']], newRoot: jsonData({ a: 2 }) }),
    ])
      expect(verdict.allowed || verdict.reason).toSatisfy((answer) => answer === true || /^[^\n]+\.$/.test(answer));
    for (const { start, end } of rules.conditions) expect(start < end && end < source.length).toBe(true);
  });
  fc.assert(property, runs(1000));
  expect(loaded).toBeGreaterThan(runs(150).numRuns);
});

test('any file is imported whole, or refused by name with nothing changed', async () => {
  const quiet = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => quiet.mockRestore());
  const folder = await folderWith({ 'export/database_export/app.json': '2' });
  const encodings = [
    (text) => text,
    (text) => `\uFEFF/* note */${text}`,
    (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
    gzipSync,
  ];
  const content = oneof(
    json,
    record({
      database: mostly(
        record({ path: mostly(constantFrom('database_export', 'none', 'firebase-export-metadata.json'), scalar) }),
      ),
    }),
  );
  const file = damaged(tuple(content, constantFrom(...encodings)).map(([value, encode]) => encode(toText(value))));
  const place = constantFrom(['data.json', 'data.json'], ['export', 'export/firebase-export-metadata.json']);

  const property = fc.asyncProperty(file, place, async (bytes, [path, name]) => {
    await writeFile(join(folder, name), bytes);
    const server = createRtdbServer();
    server.setData('app', KEPT);
    const request = { path: join(folder, path), main: { names: ['app'], others: [] }, configFiles: [] };
    const error = await importData(server, request).then(
      () => undefined,
      (error) => error,
    );
    const data = server.exportData('app');
    if (error) return void expect([error, data]).toEqual([expect.any(FileError), KEPT]);
    server.setData('copy', data);
    expect(server.exportData('copy')).toEqual(data);
  });
  await fc.assert(property, runs(400));
});
