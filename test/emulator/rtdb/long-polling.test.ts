import { runInNewContext } from 'node:vm';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { WebSocket } from 'ws';
import type { FirebaseEmulator } from '../../../emulator/firebase-emulator.js';
import { type Message, record, start } from './support.js';

/** Stands in for a browser's page: only there does the SDK poll. */
async function openPage({ host, port }: FirebaseEmulator) {
  const messages: Message[] = [];
  const commands: unknown[][] = [];
  let credentials = '';
  let segments = 0;
  const parent = {
    pLPCommand7: (command: string, ...args: unknown[]) => {
      if (command === 'start') credentials = `id=${args[0]}&pw=${args[1]}`;
      else commands.push([command, ...args]);
    },
    pRTLPCB7: (_packet: number, received: Message[]) => messages.push(...received),
  };
  async function load(search: string, signal?: AbortSignal): Promise<void> {
    const response = await fetch(`http://${host}:${port}/.lp?${search}`, { signal });
    runInNewContext(await response.text(), { parent, JSON });
  }
  /** Sends a message in two segments, the second first. */
  function send(message: object, signal?: AbortSignal): Promise<void> {
    const text = Buffer.from(JSON.stringify(message))
      .toString('base64')
      .replaceAll('+', '-')
      .replaceAll('/', '_')
      .replaceAll('=', '.');
    const first = (segments += 2) - 2;
    return load(
      `${credentials}&seg0=${first + 1}&ts0=2&d0=${text.slice(9)}&seg1=${first}&ts1=2&d1=${text.slice(0, 9)}`,
      signal,
    );
  }
  await load('start=t&cb=7&v=5');
  return { messages, commands, send, poll: (signal?: AbortSignal) => load(credentials, signal) };
}

const request = (r: number, a: string, b: object) => ({ t: 'd', d: { r, a, b } });
const control = (t: string) => ({ t: 'c', d: { t, d: {} } });

test('a polling page writes, and its waiting request is answered by an event', async () => {
  const firebase = await start();
  const page = await openPage(firebase);
  await page.send(request(1, 'p', { p: '/a', d: 'é😀' }));
  await page.send(request(2, 'q', { p: '/a' }));
  await Promise.all([page.poll(), firebase.database().ref('a').set(2)]);
  expect(page.messages.slice(1).map(({ d }) => d.r ?? d.b?.d)).toEqual([1, 'é😀', 2, 2]);
});

test('a page that abandons its request has disconnected', async () => {
  const firebase = await start();
  const { values } = await record(firebase.database().ref('left'));
  const page = await openPage(firebase);
  await page.send(request(1, 'o', { p: '/left', d: true }));
  const leaving = new AbortController();
  const polls = [page.poll(leaving.signal), page.poll(leaving.signal)];
  // The later of two requests releases the earlier, so it is the one that waits.
  await Promise.race(polls);
  leaving.abort();
  await expect.poll(() => values).toEqual([null, true]);
});

test('a request on the upgraded WebSocket waits for those still coming by polling', async () => {
  const firebase = await start();
  const page = await openPage(firebase);
  const { s: sessionId } = page.messages[0]!.d.d as { s: string };
  const socket = new WebSocket(`ws://${firebase.host}:${firebase.port}/.ws?v=5&s=${sessionId}`);
  const received: Message[] = [];
  socket.on('message', (frame) => received.push(JSON.parse(String(frame))));
  await once(socket, 'message');
  for (const message of [control('a'), request(2, 'g', { p: '/a' }), control('p')])
    socket.send(JSON.stringify(message));
  await once(socket, 'message');

  await page.send(request(1, 'p', { p: '/a', d: 'first' }));
  void page.send(control('n')).catch(() => {});
  await expect.poll(() => received.map(({ d }) => d.t ?? d.b?.d)).toEqual(['a', 'o', '', 'first']);
  expect(page.messages.at(-1)).toEqual(control('n'));
});

test('polling is ended after its last packet once the page has moved to a WebSocket', async () => {
  const firebase = await start();
  const page = await openPage(firebase);
  const { s: sessionId } = page.messages[0]!.d.d as { s: string };
  const socket = new WebSocket(`ws://${firebase.host}:${firebase.port}/.ws?v=5&s=${sessionId}`);
  await once(socket, 'message');
  socket.send(JSON.stringify(control('a')));
  await page.send(control('n'));
  // A poll that was overtaken must not fail, or the SDK would drop the whole connection.
  await page.poll();
  expect(page.messages.at(-1)).toEqual(control('n'));
  expect(page.commands.at(-1)).toEqual(['close', 1]);

  socket.send(JSON.stringify(request(1, 'g', { p: '/a' })));
  expect(JSON.parse(String(await once(socket, 'message').then(([frame]) => frame))).d.b.s).toBe('ok');
});

test('a session that the server does not know fails to load, so that the SDK starts again', async () => {
  const { host, port } = await start();
  expect((await fetch(`http://${host}:${port}/.lp?id=1&pw=2`)).status).toBe(410);
});
