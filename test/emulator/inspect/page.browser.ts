import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { launchChromium } from '../../../examples/flight-board/test/chromium.js';
import { record, start } from '../rtdb/support.js';

let browser;
beforeAll(async () => void (browser = await launchChromium()));
afterAll(() => browser?.close());

const CLOSED = { rules: {} };

/** A page that fails its test if it throws, breaks its own policy, or asks another server for anything. */
async function visit({ port }, search = '', options = {}) {
  const page = await browser.newPage(options);
  const faults = [];
  page.on('pageerror', (error) => faults.push(error));
  page.on('console', (message) => message.text().includes('Content Security Policy') && faults.push(message.text()));
  page.on('request', (request) => new URL(request.url()).port !== String(port) && faults.push(request.url()));
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(`http://127.0.0.1:${port}/.inspect/${search}`);
  return page;
}

const keysOn = (page) => expect.poll(() => page.locator('.key').allTextContents());
const button = (page, name) => page.getByRole('button', { name, exact: true });
const valueAt = async (firebase, path) => (await firebase.database().ref(path).get()).exportVal();
const focused = (page) =>
  expect.poll(() => page.locator(':focus').evaluate((element) => element.ariaLabel ?? element.textContent));

async function enter(page, submit, fields) {
  for (const [label, text] of Object.entries(fields)) await page.getByLabel(label, { exact: true }).fill(text);
  await button(page, submit).click();
}

test('the tree follows writes, marks only what changed, and has an address for each node', async () => {
  const firebase = await start({ rules: CLOSED, data: { users: { ada: { n: 1 }, bob: { n: 1 } } } });
  const page = await visit(firebase);
  await button(page, 'Children of /users').click();
  await keysOn(page).toEqual(['/', 'users', 'ada', 'bob']);
  await firebase
    .database()
    .ref('users')
    .set({ ada: { n: 2 }, bob: { n: 1 }, cy: 3 });
  const marked = () => page.locator('.changed .key').allTextContents();
  await expect.poll(marked).toEqual(['/', 'users', 'ada', 'cy']);
  await expect.poll(marked).toEqual([]);

  await page.getByRole('link', { name: 'ada' }).click();
  await keysOn(await visit(firebase, new URL(page.url()).search)).toEqual(['ada', 'n']);
  await enter(page, 'Go', { Path: 'a.b' });
  await page.getByText('Invalid token in path').waitFor();
  await page.goBack();
  await keysOn(page).toEqual(['ada', 'n']);

  await fetch(`http://127.0.0.1:${firebase.port}/x.json?ns=other&access_token=owner`, { method: 'PUT', body: '1' });
  await page.getByRole('combobox').selectOption('other');
  await keysOn(page).toEqual(['/', 'x']);
  const lost = await visit(firebase, '?ns=typo');
  await lost.getByText('No client has opened "typo"').waitFor();
  expect(await lost.getByRole('option').allTextContents()).toEqual([firebase.namespace, 'other']);
});

test('a node of 200,000 children is sent a page at a time', async () => {
  const firebase = await start({ data: { list: Array(200_000).fill(true) } });
  const page = await visit(firebase, '?path=/list');
  const pageFrom = (first) => ['list', ...Array.from({ length: 50 }, (_, n) => String(first + n))];
  await keysOn(page).toEqual(pageFrom(0));
  for (const [name, first] of [
    ['Next', 50],
    ['Last', 199_950],
    ['Previous', 199_900],
    ['First', 0],
  ]) {
    await button(page, `${name} page of /list`).click();
    await keysOn(page).toEqual(pageFrom(first));
  }
});

test('values are added, changed and deleted, and nothing is lost unasked', async () => {
  const firebase = await start({ rules: CLOSED, data: { a: { '.value': 1, '.priority': 5 }, b: 2 } });
  const page = await visit(firebase);
  await button(page, 'Add to /').click();
  for (const [Key, json, problem] of [
    ['b', '3', 'That key exists'],
    ['b/c', '3', 'Give one key'],
    ['c', 'text', 'not JSON'],
    ['c', '{"x.y":1}', "couldn't parse key"],
  ]) {
    await enter(page, 'Add', { Key, 'Value, as JSON': json });
    await page.getByText(problem).waitFor();
  }
  await enter(page, 'Add', { Key: 'c %?é', 'Value, as JSON': '{ "d": [1] }' });
  await keysOn(page).toEqual(['/', 'a', 'b', 'c %?é']);

  await button(page, 'Edit /a').click();
  await page.getByText('Edit /a').waitFor();
  const edited = (await page.getByLabel('Value, as JSON').inputValue()).replace('1', '7');
  await enter(page, 'Save', { 'Value, as JSON': '{ "x": null }' });
  await page.getByText('use Delete').waitFor();
  await firebase.database().ref('a').set(9);
  await enter(page, 'Save', { 'Value, as JSON': edited });
  await page.getByText('changed since you opened it').waitFor();
  expect(await valueAt(firebase, 'a')).toBe(9);
  await firebase.database().ref('a').set(10);
  await button(page, 'Save').click();

  await button(page, 'Delete /c %?é').click();
  await button(page, 'Cancel').click();
  await button(page, 'Delete /b').click();
  await firebase.database().ref('b').set({ x: 1, y: 2 });
  await page.getByText('2 children').waitFor();
  await button(page, 'Delete').click();
  await page.getByText('Delete again to remove its 2 children').waitFor();
  await button(page, 'Cancel').click();
  await button(page, 'Add to /b').click();
  await firebase.database().ref('b').set('precious');
  await page.getByText('"precious"').waitFor();
  await enter(page, 'Add', { Key: 'k', 'Value, as JSON': '1' });
  await page.getByText('now holds a value').waitFor();
  await button(page, 'Cancel').click();
  await button(page, 'Delete /b').click();
  await button(page, 'Delete').click();
  await keysOn(page).toEqual(['/', 'a', 'c %?é']);
  expect(await valueAt(firebase, '/')).toEqual({ a: { '.value': 7, '.priority': 5 }, 'c %?é': { d: { 0: 1 } } });
});

test('the keyboard alone moves, opens, edits and deletes, and the focus outlasts a change', async () => {
  const firebase = await start({ data: { a: { x: 1, y: 2 }, b: 3 } });
  const page = await visit(firebase);
  async function press(keys, expected) {
    for (const key of keys.split(' ')) await page.keyboard.press(key);
    await focused(page).toBe(expected);
  }
  await keysOn(page).toEqual(['/', 'a', 'b']);
  await press('Tab Tab Tab Tab Tab Tab Tab', '/');
  await press('ArrowDown ArrowRight', 'a');
  await keysOn(page).toEqual(['/', 'a', 'x', 'y', 'b']);
  await press('ArrowRight Tab', 'Edit /a/x');
  await firebase.database().ref('a/w').set(0);
  await keysOn(page).toContain('w');
  await page.keyboard.press('Enter');
  await page.getByText('Edit /a/x').waitFor();
  await press('ControlOrMeta+a 8 Control+Enter', 'Edit /a/x');
  await press('ArrowDown Tab Tab Enter', 'Cancel');
  await press('Tab Enter', 'a');
  expect(await valueAt(firebase, 'a')).toEqual({ w: 0, x: 8 });
  await press('ArrowLeft End', 'b');
  await keysOn(page).toEqual(['/', 'a', 'b']);
});

test.for(['light', 'dark'])('whatever clients send stays text, and fits 375 px, in %s', async (colorScheme) => {
  const nasty = `"'><img src=x onerror=alert(1)>&amp;${'w'.repeat(60)}`;
  const rule = `auth.uid === ${JSON.stringify(nasty)} && $key === ''`;
  const firebase = await start({
    rules: { rules: { $key: { '.read': rule } } },
    data: { [nasty]: { [nasty]: nasty } },
  });
  await record(firebase.database({ uid: nasty }).ref(nasty));
  await record(firebase.database().ref(nasty).orderByKey().startAt(nasty));
  const page = await visit(firebase, `?${new URLSearchParams({ path: `${nasty}/${nasty}` })}`, {
    colorScheme,
    viewport: { width: 375, height: 700 },
  });

  for (const [view, texts] of [
    ['Data', ['.key', '.value', '#above']],
    [
      'Requests',
      [
        '#request-rows tr:last-child .user',
        '#request-rows tr:last-child .reason',
        '#listener-rows .path',
        '#listener-rows .detail',
      ],
    ],
    ['Rules', ['.line:has(mark)', '.counts']],
  ]) {
    await page.getByRole('link', { name: view }).click();
    for (const selector of texts)
      expect(await page.locator(selector).textContent()).toContain('<img src=x onerror=alert(1)>&amp;');
    expect(await page.locator('img').count()).toBe(0);
    expect(await page.locator('html').evaluate((html) => html.scrollWidth)).toBe(375);
  }
  const background = await page.locator('body').evaluate((body) => globalThis.getComputedStyle(body).backgroundColor);
  expect(Number(/\d+/.exec(background)) > 128 ? 'light' : 'dark').toBe(colorScheme);
});

test('requests and rules update as clients work, and the page comes back after a restart', async () => {
  const firebase = await start({ rules: { rules: { $uid: { '.read': 'auth !== null && auth.uid === $uid' } } } });
  const [requests, rules] = [await visit(firebase, '?view=requests'), await visit(firebase, '?view=rules')];
  await rules.getByText('0 of 3 expressions ran').waitFor();
  await record(firebase.database(null).ref('ada'));
  await rules.getByRole('listitem').filter({ hasText: 'never ran auth.uid === $uid' }).waitFor();
  await record(firebase.database().ref('bob').orderByValue().limitToLast(1));
  await requests.getByText('`auth !== null` is false (auth is null)').waitFor();
  await requests.locator('#listener-rows').getByText('Add ".indexOn": [".value"] at /$uid').waitFor();
  await requests.getByLabel('Filter').fill('no index');
  await expect.poll(() => requests.locator('.path').allTextContents()).toEqual(['/bob', '/bob']);
  await requests.getByLabel('Filter').fill('denied');
  await expect.poll(() => requests.locator('.path').allTextContents()).toEqual(['/ada']);

  await firebase.stop();
  await rules.getByText('Reconnecting').waitFor();
  await start({ port: firebase.port });
  await rules.getByText('0 of 2 expressions ran').waitFor();
});
