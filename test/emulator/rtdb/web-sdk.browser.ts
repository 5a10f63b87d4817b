import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { once } from 'node:events';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { launchChromium } from '../../../examples/flight-board/test/chromium.js';
import { ROOT } from '../../../scripts/checkout.js';
import { openRules, record, start } from './support.js';

// The compat builds are the same SDK as plain scripts, which need no bundler and import nothing from a CDN.
const SCRIPTS = ['firebase-app-compat.js', 'firebase-database-compat.js'];

let browser;
const site = createServer((_request, response) => response.setHeader('Content-Type', 'text/html').end('<body>'));

beforeAll(async () => {
  await once(site.listen(0, '127.0.0.1'), 'listening');
  browser = await launchChromium();
});

afterAll(async () => {
  await browser?.close();
  site.close();
});

/** A page whose `connect(user)` opens a new client, and the requests and sockets that it has made. */
async function openPage(emulator, transport) {
  const page = await browser.newPage();
  onTestFinished(() => page.close());
  const traffic = { polls: 0, sockets: 0 };
  page.on('request', (request) => (traffic.polls += Number(request.url().includes('/.lp?start'))));
  page.on('websocket', () => traffic.sockets++);
  await page.goto(`http://127.0.0.1:${site.address().port}`);
  for (const name of SCRIPTS) {
    await page.addScriptTag({ content: await readFile(join(ROOT, 'node_modules/firebase', name), 'utf8') });
  }
  await page.evaluate(
    ({ url, host, port, transport }) => {
      globalThis.connect = (mockUserToken) => {
        // The SDK starts by polling when it remembers that a WebSocket failed.
        if (transport === 'upgrade') localStorage.setItem('firebase:previous_websocket_failure', 'true');
        const options = { databaseURL: url, projectId: 'demo-test', apiKey: 'dummy' };
        const db = globalThis.firebase.initializeApp(options, crypto.randomUUID()).database();
        if (transport === 'polling') db.INTERNAL.forceLongPolling();
        db.useEmulator(host, port, { mockUserToken });
        return db;
      };
    },
    { url: emulator.url, host: emulator.host, port: emulator.port, transport },
  );
  return { page, traffic };
}

describe.for([
  ['websocket', { polls: 0, sockets: 1 }],
  ['polling', { polls: 1, sockets: 0 }],
  ['upgrade', { polls: 1, sockets: 1 }],
])('the web SDK in Chromium, by %s', ([transport, expectedTraffic]) => {
  test('writes, queries, transacts and follows, on one connection', async () => {
    const emulator = await start({ rules: openRules({ flights: { '.indexOn': 'delay' } }) });
    const { page, traffic } = await openPage(emulator, transport);
    const long = 'é😀'.repeat(10_000);
    const result = await page.evaluate(async (long) => {
      const db = globalThis.connect();
      await db.ref().update({ flights: { a: { delay: 5 }, b: { delay: 90 } }, long, count: 1 });
      globalThis.worst = [];
      const query = db.ref('flights').orderByChild('delay').limitToLast(1);
      await new Promise((resolve) => query.on('value', (found) => resolve(globalThis.worst.push(found.val()))));
      const { snapshot } = await db.ref('count').transaction((count) => count + 1);
      return { count: snapshot.val(), long: (await db.ref('long').get()).val() };
    }, long);
    expect(result).toEqual({ count: 2, long });

    await emulator.database().ref('flights/c').set({ delay: 120 });
    await expect
      .poll(() => page.evaluate(() => globalThis.worst))
      .toEqual([{ b: { delay: 90 } }, { c: { delay: 120 } }]);
    await expect.poll(() => traffic).toEqual(expectedTraffic);
  });

  test('is bound by the rules, and runs its onDisconnect when the page closes', { timeout: 90_000 }, async () => {
    const emulator = await start({ rules: { rules: { $uid: { '.write': 'auth.uid === $uid' } } } });
    const { values } = await record(emulator.database().ref('ada'));
    const { page } = await openPage(emulator, transport);
    const denial = await page.evaluate(async () => {
      const db = globalThis.connect({ sub: 'ada' });
      await db.ref('ada').onDisconnect().set('away');
      await db.ref('ada').set('here');
      return db
        .ref('bob')
        .set('here')
        .catch((error) => error.code);
    });
    expect(denial).toBe('PERMISSION_DENIED');
    await page.close();
    // A page that closes between two polls leaves no trace, and the server gives it up only after a minute.
    await expect.poll(() => values, { timeout: 70_000 }).toEqual([null, 'here', 'away']);
  });
});

test('a page can move more clients from polling to a WebSocket than the six requests that a browser allows', async () => {
  const emulator = await start();
  const { page, traffic } = await openPage(emulator, 'upgrade');
  for (let n = 1; n <= 8; n++) {
    await page.evaluate((n) => globalThis.connect().ref('last').set(n), n);
    // The SDK forgets the failure once the new WebSocket has proved healthy.
    await page.waitForFunction(() => localStorage.getItem('firebase:previous_websocket_failure') === null);
  }
  expect(traffic).toEqual({ polls: 8, sockets: 8 });
  expect((await emulator.database().ref('last').get()).val()).toBe(8);
});
