import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { startServer } from '../http/server.js';
import { launchChromium } from './chromium.js';
import { countLiveQueries } from './live-queries.js';
import { flight, useService, type Service } from './service.js';

const startService = useService();
let browser: Browser;

beforeAll(async () => {
  browser = await launchChromium();
});
afterAll(() => browser?.close());

async function visit({ server }: Service): Promise<Page> {
  const page = await browser.newPage();
  const errors: Error[] = [];
  page.on('pageerror', (error) => errors.push(error));
  onTestFinished(async () => {
    await page.close();
    expect(errors).toEqual([]);
  });
  await page.goto(server.url);
  await page.getByText('Live', { exact: true }).waitFor();
  return page;
}

const times = (page: Page): Promise<string[]> => page.locator('#departures [data-text=time]').allTextContents();

async function report(page: Page, time: string, delay: number, note: string): Promise<void> {
  await page.getByRole('row', { name: time }).getByRole('button', { name: 'Report' }).click();
  await page.getByLabel('Minutes late').fill(String(delay));
  await page.getByLabel('What happened?').fill(note);
  await page.getByRole('button', { name: 'Send report' }).click();
}

test('the board moves as flights leave and airports change', async () => {
  const service = await startService();
  const page = await visit(service);
  await page.getByText('No flights match yet.').waitFor();

  await service.flights.createMany([flight(1), flight(3)]);
  await expect.poll(() => times(page)).toEqual(['08:03', '08:01']);
  await service.flights.create(flight(2, { origin: 'LAX' }));
  await service.flights.delete('f1');
  await expect.poll(() => times(page)).toEqual(['08:03', '08:02']);

  await service.airports.update('LAX', { name: 'Mines Field' });
  await expect.poll(() => page.getByRole('row', { name: '08:02' }).textContent()).toContain('Mines Field');
});

test('a filter narrows the board, and no query outlives its filter or the page', async () => {
  const liveQueries = countLiveQueries();
  const service = await startService();
  await service.flights.createMany([flight(1, { delay: 70 }), flight(2), flight(3, { origin: 'LAX', delay: 70 })]);
  const page = await visit(service);

  await page.getByLabel('From').selectOption('SFO');
  await expect.poll(() => times(page)).toEqual(['08:02', '08:01']);
  await page.getByLabel('Show').selectOption('60+ min late');
  await expect.poll(() => times(page)).toEqual(['08:01']);

  await expect.poll(liveQueries).toBe(4);
  await page.close();
  await expect.poll(liveQueries).toBe(0);
});

test('a report reaches another viewer, and its text stays text', async () => {
  const service = await startService();
  await service.flights.createMany([flight(1), flight(2)]);
  const [reporter, viewer] = await Promise.all([visit(service), visit(service)]);
  const note = '<img src="x"> <i>Fog</i> &amp; "ice"';

  await report(reporter, '08:01', 45, note);

  await expect.poll(() => viewer.locator('#reports q').allTextContents()).toEqual([note]);
  expect(await viewer.locator('#reports img, #reports i').count()).toBe(0);
  await expect.poll(() => viewer.getByRole('row', { name: '08:01' }).textContent()).toContain('45 min late');
});

test('the busiest airports show their flights and mean delay, and follow a report', async () => {
  const service = await startService();
  const page = await visit(service);
  await page.getByText('No flight has left yet.').waitFor();
  const shown = (): Promise<string[]> => page.locator('#totals [data-text]').allTextContents();

  await service.flights.createMany([flight(1), flight(2, { delay: -5 }), flight(3, { origin: 'LAX' })]);
  await report(page, '08:03', 45, 'Fog');

  await expect
    .poll(shown)
    .toEqual(['SFO', '2 flights', 'mean delay -2.5 min', 'LAX', '1 flight', 'mean delay 45.0 min']);
});

test('a report of an hour brings its airport into the long delays', async () => {
  const service = await startService();
  await service.flights.createMany([flight(1), flight(2, { origin: 'LAX', delay: 59 })]);
  const page = await visit(service);

  await report(page, '08:01', 60, 'Fog');

  await expect
    .poll(() => page.locator('#long-delays [data-text]').allTextContents())
    .toEqual(['SFO', '1 flight', 'mean delay 60.0 min']);
});

test('a refused report says why, and keeps what was typed', async () => {
  const service = await startService();
  await service.flights.create(flight(1));
  const page = await visit(service);

  await report(page, '08:01', 45, '   ');

  expect(await page.getByRole('alert').textContent()).toBe('Say what happened');
  expect(await page.getByLabel('Minutes late').inputValue()).toBe('45');
});

test.each([320, 375, 600, 920])('every part of a flight is on a screen of %i px', async (width) => {
  const service = await startService();
  await service.flights.create(flight(1, { delay: 1440 }));
  const page = await visit(service);
  await page.setViewportSize({ width, height: 700 });

  const row = page.getByRole('row', { name: '08:01' });
  const board = await page.locator('.board').boundingBox();
  for (const part of [/^SFO/, /^SEA/, '1440 min late', 'Report']) {
    const box = await row.getByText(part).boundingBox();
    expect(box!.x + box!.width).toBeLessThanOrEqual(board!.x + board!.width);
  }
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(width);
});

test('the page catches up after the service restarts', async () => {
  const service = await startService();
  const page = await visit(service);

  await service.server.stop();
  await page.getByText('Reconnecting').waitFor();
  await service.flights.create(flight(1));
  const restarted = await startServer(service, { port: Number(new URL(service.server.url).port) });
  onTestFinished(() => restarted.stop());

  await expect.poll(() => times(page)).toEqual(['08:01']);
  expect(await page.getByRole('status').textContent()).toBe('Live');
});
