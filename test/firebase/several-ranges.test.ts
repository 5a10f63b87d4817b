// A live query on several ranges has a listener for each, and they hear of one write at different moments.
import { oneOf } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { follow } from '../support/consumers.js';
import { uniqueName, useFirebase } from '../support/servers.js';
import { behindRefusingFront } from './busy-client.js';

const firebase = useFirebase({ rules: { '.read': true, '.write': true, $collection: { '.indexOn': 'group' } } });
const MOVES = [
  [1, 2],
  [2, 1],
];

/** Each range has a listener already, so a new query starts from the SDK's cache and a ping. */
async function scene(group, listenedTo) {
  const { front, client } = await behindRefusingFront(firebase.emulator);
  const raw = firebase.otherClient.ref(uniqueName());
  await raw.set({ a: { group } });
  const ref = client.ref(raw.key);
  const repo = new FirebaseRepository(ref, { indexes: ['group'] });
  for (const each of listenedTo) await follow(repo.live({ where: { group: each } })).until(true, Array.isArray);
  return { front, raw, ref, followBoth: () => follow(repo.live({ where: { group: oneOf([1, 2]) } })) };
}

const arrivalOf = ({ held }, pattern, count = 1) =>
  expect.poll(() => held.filter(({ text }) => pattern.test(text)).length).toBeGreaterThanOrEqual(count);

test.for(MOVES)('a record that moves from %i to %i as the query starts is not left behind', async ([from, to]) => {
  const { front, raw, followBoth } = await scene(from, [to, from]);
  const answers = front.holdAnswers();
  const both = followBoth();
  await arrivalOf(answers, /"ok"/);
  await raw.child('a/group').set(to);
  await arrivalOf(answers, /"p":/, 2);
  // The record has entered its new range, and has not yet left the old one.
  answers.pass(answers.held.findIndex(({ text }) => text.includes('"group"')) + 1);
  await both.until(1, (records) => records.length);
  answers.resume();
  await both.until([{ id: 'a', group: to }]);
});

test.for(MOVES)('nor is one that moved from %i to %i in an outage, if the app then listens', async ([from, to]) => {
  const { front, raw, ref, followBoth } = await scene(from, [1, 2]);
  ref.database.goOffline();
  void ref.child('other').remove();
  await raw.child('a/group').set(to);
  const both = followBoth();
  const answers = front.holdAnswers();
  ref.database.goOnline();
  await arrivalOf(answers, /"p":/, 2);
  const marker = await raw.root.push('the last answer');
  void ref.root.child(marker.key).get();
  await arrivalOf(answers, /the last answer/);
  // This takes the place of the listens that are under way, and the SDK then ignores that they were accepted.
  const before = answers.held.length;
  ref.on('value', () => {});
  answers.pass(before);
  await both.until(1, (records) => records.length);
  expect(both.values).toEqual([[{ id: 'a', group: to }]]);
  answers.resume();
  ref.off();
});
