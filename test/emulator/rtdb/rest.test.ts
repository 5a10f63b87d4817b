import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { describe, expect, test } from 'vitest';
import { WebSocket } from 'ws';
import type { FirebaseEmulatorOptions } from '../../../emulator/firebase-emulator.js';
import { openRules, record, start, unsignedToken } from './support.js';

async function startRest(options?: FirebaseEmulatorOptions) {
  const firebase = await start(options);
  /** `node:http`, because `fetch` would not send a chosen `Host`. */
  async function open(method: string, path: string, body?: string | Buffer, headers = {}): Promise<IncomingMessage> {
    const sent = request({ host: firebase.host, port: firebase.port, method, path: encodeURI(path), headers }).end(
      body,
    );
    return (await once(sent, 'response'))[0];
  }
  async function call(...args: Parameters<typeof open>) {
    const response = await open(...args);
    return {
      status: response.statusCode,
      headers: response.headers,
      text: Buffer.concat(await response.toArray()).toString(),
    };
  }
  const json = async (...args: Parameters<typeof open>) => JSON.parse((await call(...args)).text);
  return { firebase, open, call, json };
}

const OWNER = { Authorization: 'Bearer owner' };

describe('data', () => {
  test('every method writes as the SDK does, and listeners hear of it', async () => {
    const { firebase, json } = await startRest();
    const { values } = await record(firebase.database().ref('a b'));
    expect(await json('PUT', '/a b.json', '{"x":1,"list":["p",null,"q"]}')).toEqual({ x: 1, list: ['p', null, 'q'] });
    expect(await json('PATCH', '/a b/.json', '{"list":null,"y/z":{".sv":{"increment":2}}}')).toEqual({
      list: null,
      y: { z: 2 },
    });
    expect(await json('DELETE', '/a b/x.json')).toBeNull();
    expect(await json('POST', '/a b/y.json', '3', { 'X-HTTP-Method-Override': 'PUT' })).toBe(3);
    await expect.poll(() => values.slice(2)).toEqual([{ x: 1, y: { z: 2 } }, { y: { z: 2 } }, { y: 3 }]);
    expect(await json('GET', `/.json?ns=${firebase.namespace.toUpperCase()}`)).toEqual({ 'a b': { y: 3 } });
    expect(await json('GET', '/.json?ns=other')).toBeNull();
  });

  test('POST makes keys that sort by time, among those of the SDK', async () => {
    const { firebase, json } = await startRest();
    const names: string[] = [];
    for (let index = 0; index < 20; index++) names.push((await json('POST', '/log.json', String(index))).name);
    expect(Object.entries(await json('GET', '/log.json'))).toEqual(names.map((name, index) => [name, index]));
    expect(names[0]).toMatch(/^-[\w-]{19}$/);
    expect(Math.abs(names[0]!.charCodeAt(1) - firebase.database().ref().push().key!.charCodeAt(1))).toBeLessThan(2);
  });

  test('__proto__ is a key like any other, and a file may have a byte-order mark or be UTF-16', async () => {
    const { call } = await startRest();
    const text = '{"__proto__":{"é":1},"constructor":2}';
    const utf16 = Buffer.from(`\uFEFF${text}`, 'utf16le');
    for (const body of [text, `\uFEFF${text}`, utf16, Buffer.from(utf16).swap16()]) {
      expect((await call('PUT', '/a.json', body)).text).toBe(text);
    }
  });

  const data = { d: { a: { h: 3 }, b: { h: 1 }, c: { h: 1, '.priority': 4 } }, v: { x: 2, y: 1 }, sparse: { 5: 'x' } };
  test.each([
    ['/d.json?orderBy="h"&limitToLast=1', '{"a":{"h":3}}'],
    ['/d.json?orderBy="h"&equalTo=1', '{"b":{"h":1},"c":{"h":1}}'],
    ['/d.json?orderBy="h"&startAfter=1,"b"&endBefore=3', '{"c":{"h":1}}'],
    ['/d.json?orderBy="h"&startAfter=3', '{}'],
    ['/d.json?orderBy="$key"&startAt="b"&limitToFirst=1', '{"b":{"h":1}}'],
    ['/d.json?orderBy="$priority"&startAt=0&format=export', '{"c":{".priority":4,"h":1}}'],
    ['/v.json?orderBy="$value"&endAt=1', '{"y":1}'],
    ['/d.json?shallow=true', '{"a":true,"b":true,"c":true}'],
    ['/d.json?shallow=true&limitToLast=1', '{"c":true}'],
    ['/v/x.json?shallow=true', '2'],
    ['/d/c/.priority.json', '4'],
    ['/sparse.json?timeout=3s', '{"5":"x"}'],
    ['/v.json?print=pretty', '{\n  "x" : 2,\n  "y" : 1\n}\n'],
    ['/v.json?print=silent', ''],
    ['/v/x.json?callback=got', 'got(2);'],
  ])('GET %s', async (path, expected) => {
    const { call } = await startRest({
      data,
      rules: openRules({ d: { '.indexOn': 'h' }, v: { '.indexOn': '.value' } }),
    });
    expect((await call('GET', path)).text).toBe(expected);
  });

  test.each([
    ['GET', '/a', undefined, 400, 'Append .json'],
    ['GET', '/a.b.json', undefined, 400, 'Invalid path: Invalid token in path'],
    ['GET', '/a/../b.json', undefined, 400, 'Invalid token in path'],
    ['GET', '/a.json?limitToFirst=1', undefined, 400, 'orderBy must be defined'],
    ['GET', '/a.json?orderBy=h', undefined, 400, 'orderBy must be a valid JSON encoded path'],
    ['GET', '/a.json?orderBy="h"', undefined, 400, 'Index not defined'],
    ['GET', '/a.json?orderBy="$key"&startAt=1', undefined, 400, 'must be string'],
    ['GET', '/a.json?orderBy="$key"&limitToFirst=1&limitToLast=1', undefined, 400, 'Only one of'],
    ['GET', '/a.json?orderBy="$key"&shallow=true', undefined, 400, 'shallow'],
    ['GET', '/a.json?timeout=16min', undefined, 400, 'timeout'],
    ['PUT', '/a.json', '{bad', 400, "couldn't parse JSON"],
    ['PUT', '/a.json', '', 400, 'No data supplied'],
    ['PUT', '/a.json', '1e999', 400, 'finite'],
    ['PUT', '/a.json', '{"a/b":1}', 400, "couldn't parse key"],
    ['PUT', '/a.json?orderBy="$key"', '1', 400, 'not supported on this request type'],
    ['PATCH', '/a.json', '[1]', 400, "couldn't parse JSON object"],
    ['GET', '/a.json?ns=my_app', undefined, 403, 'Invalid Firebase database name'],
    ['TRACE', '/a.json', undefined, 405, 'Unsupported request type'],
    ['GET', '/.settings/rules.json', undefined, 403, 'Permission denied'],
  ])('%s %s with %s is refused', async (method, path, body, status, reason) => {
    const { call } = await startRest();
    expect(await call(method, path, body)).toMatchObject({ status, text: expect.stringContaining(reason) });
  });

  test('a body over 256 MiB is refused before it is sent', async () => {
    const { call } = await startRest();
    const reply = await call('PUT', '/a.json', undefined, { 'Content-Length': 2 ** 28 + 1 });
    expect(reply).toMatchObject({ status: 400, text: expect.stringContaining('exceeds the maximum size') });
  });

  test('an ETag makes a request conditional', async () => {
    const { call } = await startRest();
    expect((await call('GET', '/a.json', undefined, { 'X-Firebase-ETag': 'true' })).headers.etag).toBe('null_etag');
    const { etag } = (await call('PUT', '/a.json', '1', { 'if-match': 'null_etag' })).headers;
    expect(etag).toBe('YPVfR2bXt/lcDjiQZ8pOkAd3qkQ=');
    expect(await call('PUT', '/a.json', '2', { 'if-match': 'null_etag' })).toMatchObject({
      status: 412,
      text: '1',
      headers: { etag },
    });
    expect((await call('GET', '/a.json', undefined, { 'if-none-match': etag })).status).toBe(304);
    expect((await call('DELETE', '/a.json', undefined, { 'if-match': etag })).status).toBe(200);
  });

  test('a stream carries puts and patches until the rules cancel it', async () => {
    const { open, call } = await startRest({ data: { a: { b: 1 } } });
    const stream = await open('GET', '/a.json', undefined, { Accept: 'text/event-stream' });
    await call('PUT', '/a/c.json', '2');
    await call('PATCH', '/a/d.json', '{"e":3}');
    await call('PUT', '/.settings/rules.json', '{"rules":{}}', OWNER);
    expect((await stream.toArray()).join('').split('\n\n')).toEqual([
      'event: put\ndata: {"path":"/","data":{"b":1}}',
      'event: put\ndata: {"path":"/c","data":2}',
      'event: patch\ndata: {"path":"/d","data":{"e":3}}',
      'event: cancel\ndata: "Permission denied"',
      '',
    ]);
  });
});

describe('access', () => {
  const ada = unsignedToken({ sub: 'ada' });
  test.each([
    ['no one', '', {}, 401],
    ['a user', `auth=${ada}`, {}, 200],
    ['another user', `auth=${unsignedToken({ sub: 'bob' })}`, {}, 401],
    ['another user as a bearer', '', { Authorization: `Bearer ${unsignedToken({ sub: 'bob' })}` }, 401],
    ['a token that is no JWT', 'auth=owner', {}, 401],
    ['the owner', '', OWNER, 200],
    ['the owner by parameter', 'access_token=owner', {}, 200],
    ['the owner as the user', 'auth_variable_override={"uid":"ada"}', OWNER, 200],
    ['the owner as no one', 'auth_variable_override=null', OWNER, 401],
    ['an override without the owner', 'auth_variable_override={"uid":"ada"}', {}, 401],
  ])('of %s', async (_name, search, headers, status) => {
    const { call } = await startRest({
      rules: { rules: { '.read': "auth.uid === 'ada'", '.write': "auth.uid === 'ada'" } },
    });
    expect((await call('GET', `/a.json?${search}`, undefined, headers)).status).toBe(status);
    expect((await call('PUT', `/a.json?${search}`, '1', headers)).status).toBe(status);
  });

  test.each([
    ['auth=undefined', {}],
    ['auth=null', {}],
    ['auth=a.b.c', {}],
    ['auth=aDatabaseSecret', {}],
    ['access_token=undefined', {}],
    ['', { Authorization: 'Bearer undefined' }],
    ['', { Authorization: 'Bearer [object Promise]' }],
  ])('is refused for the unreadable token in %j %j, even where the rules are open', async (search, headers) => {
    const { host, port } = await start();
    for (const init of [{ method: 'GET' }, { method: 'PUT', body: '1' }]) {
      const response = await fetch(`http://${host}:${port}/a.json?${search}`, { ...init, headers });
      expect([response.status, await response.json()]).toEqual([401, { error: 'Could not parse auth token.' }]);
    }
    expect(await (await fetch(`http://${host}:${port}/a.json`)).json()).toBeNull();
  });

  test.each([
    [{ Host: 'localhost:9000', Origin: 'http://localhost:5173' }, true],
    [{ Host: '[::1]:9000', Origin: 'capacitor://localhost' }, true],
    [{ Host: 'device.test:9000', Origin: 'https://app.test' }, true],
    [{ Host: 'other.test' }, false],
    [{ Host: '127.0.0.1.other.test' }, false],
    [{ Origin: 'https://localhost.other.test' }, false],
    [{ Origin: 'null' }, false],
    [{ Referer: 'https://other.test/page' }, false],
    [{ 'Sec-Fetch-Site': 'cross-site' }, false],
  ])('with the headers %j is let in: %s', async (headers, welcome) => {
    const { firebase, call } = await startRest({ allowedHosts: ['device.test'], allowedOrigins: ['https://app.test'] });
    expect((await call('GET', '/.json', undefined, headers)).status).toBe(welcome ? 200 : 403);
    const socket = new WebSocket(`ws://${firebase.host}:${firebase.port}/.ws?v=5`, { headers });
    const outcome = await once(socket, 'message').then(
      () => 'welcome',
      (error: Error) => error.message,
    );
    expect(outcome).toBe(welcome ? 'welcome' : 'Unexpected server response: 403');
  });

  test('a local page passes its preflight', async () => {
    const { call } = await startRest();
    const { headers } = await call('OPTIONS', '/a.json', undefined, {
      Origin: 'http://localhost:3000',
      'Access-Control-Request-Headers': 'authorization',
    });
    expect(headers).toMatchObject({
      'access-control-allow-origin': 'http://localhost:3000',
      'access-control-allow-headers': 'authorization',
      'access-control-allow-methods': expect.stringContaining('PATCH'),
    });
  });
});
