import { deleteApp, getApps, initializeApp } from 'firebase-admin/app';
import { batch, one } from 'liverepo';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { failure } from '../support/consumers.js';
import { closing, OWNER, useFirebase } from '../support/servers.js';
import { EXPORTING, runPage } from './run-page.js';

const firebase = useFirebase({
  rules: { notes: { $uid: { '.read': "auth.uid === $uid && auth.token.plan === 'paid'" } } },
});
const instance = (name) => `http://127.0.0.1:${firebase.emulator.port}?ns=${name}`;
let app, samples;

beforeAll(async () => {
  // The SDK prefers this variable to any URL.
  vi.stubEnv('FIREBASE_DATABASE_EMULATOR_HOST', undefined);
  app = initializeApp({ credential: OWNER, databaseURL: firebase.emulator.url });
  samples = await runPage('production.md', {}, EXPORTING);
});
afterAll(() => deleteApp(app));

test('a request that acts as a user is judged by the rules, and leaves no app behind', async () => {
  await firebase.client.ref('notes/ada').set({ text: 'Hello' });
  const apps = getApps().length;

  expect(await samples.notesOf('ada', { plan: 'paid' })).toEqual([{ id: 'ada', text: 'Hello' }]);
  expect((await failure(samples.notesOf('ada'))).code).toBe('permission-denied');
  expect(getApps()).toHaveLength(apps);
});

test('two instances of one app keep their records apart, and share relations but no batch', async () => {
  const [eu, us] = ['eu', 'us'].map((name) => closing(samples.flightsAt(instance(name))));
  await Promise.all([eu.set('a', { origin: 'OSL', next: 'a' }), us.set('a', { origin: 'SFO' })]);

  const include = { onward: one(us, 'next') };
  expect(await eu.find({ include })).toMatchObject([{ origin: 'OSL', onward: { origin: 'SFO' } }]);
  const both = batch((b) => [eu, us].forEach((flights) => b.delete(flights, 'a')));
  expect((await failure(both)).code).toBe('invalid');
  expect([await eu.count(), await us.count()]).toEqual([1, 1]);
});
