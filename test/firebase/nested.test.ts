import { increment, one } from 'liverepo';
import { FirebaseRepository, indexRules, nested } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { failure, follow, ids, range } from '../support/consumers.js';
import { closing, uniqueName, useFirebase } from '../support/servers.js';
import { tappedClient } from './wiretap.js';

const firebase = useFirebase({
  rules: { '.read': true, '.write': true, rooms: { $room: { messages: { '.indexOn': ['at'] } } } },
});
const PATH = 'rooms/$room/messages';
const invalid = expect.objectContaining({ name: 'RepositoryError', code: 'invalid' });

test('each collection is a repository of its own, with the options of all', async () => {
  const messages = nested(firebase.client, PATH, { indexes: ['at'], fields: { at: 'date' } });
  const [room, other] = [uniqueName(), uniqueName()];
  const here = closing(messages.of({ room }));
  expect(here).toBeInstanceOf(FirebaseRepository);
  const latest = follow(here.live({ orderBy: { at: 'desc' }, limit: 1, include: { to: one(here, 'replyTo') } }));
  await messages.of({ room: other }).set('c', { at: new Date(3) });
  await here.set('a', { at: new Date(1) });
  // Closing another repository of the same collection leaves this one running.
  await messages.of({ room }).close();
  await messages.of({ room }).set('b', { at: new Date(2), replyTo: 'a' });
  await latest.until([{ id: 'b', at: new Date(2), replyTo: 'a', to: { id: 'a', at: new Date(1) } }]);
  expect((await firebase.otherClient.ref(`rooms/${other}`).get()).val()).toEqual({ messages: { c: { at: 3 } } });
});

test('an index is tried once for all the collections', async () => {
  const tap = await tappedClient(firebase);
  const messages = nested(tap.db, PATH, { indexes: ['at'] });
  const latest = (room) => messages.of({ room }).find({ orderBy: { at: 'desc' }, limit: 20 });
  await Promise.all(['a', 'b', 'c'].map(latest));
  await latest('d');
  expect(tap.reads.map(({ path }) => path.split('/')[2])).toEqual(['a', 'a', 'b', 'c', 'd']);
});

test('repositories that are made for each request lose no increment', async () => {
  const messages = nested(firebase.client, PATH);
  const room = uniqueName();
  await messages.of({ room }).set('a', { likes: 0 });
  const liked = await Promise.all(range(40).map(() => messages.of({ room }).update('a', { likes: increment(1) })));
  expect(liked.map(({ likes }) => likes - 1).sort((a, b) => a - b)).toEqual(range(40));
});

test('a value that is not one key is refused', () => {
  const messages = nested(firebase.client, PATH);
  for (const room of ['', 'a/b', '/', '..', '$room', 'a#', '\ud800', 'x'.repeat(800), 7, ['a'], null, undefined]) {
    expect(() => messages.of({ room })).toThrow(invalid);
  }
  expect(() => messages.of()).toThrow(invalid);
  expect(() => messages.of({ rom: 'a' })).toThrow(/rooms\/\$room\/messages.of: "room" must be a string/);
});

test('a bad path, database or option is refused at once', () => {
  for (const path of ['rooms', 'a//$b', 'a/$', 'a/$b/$b', 'a.b/$c', 'a/x$b', 5]) {
    expect(() => nested(firebase.client, path)).toThrow(invalid);
  }
  expect(() => nested(firebase.client.ref('a'), PATH)).toThrow(invalid);
  for (const options of [{ index: [] }, { timeout: -1 }, { schema: {} }, { fields: { at: 'time' } }]) {
    expect(() => nested(firebase.client, PATH, options)).toThrow(invalid);
  }
});

test('a missing index names the wildcard rule', async () => {
  const here = nested(firebase.client, PATH, { maxScan: 0 }).of({ room: uniqueName() });
  await here.createMany([{ n: 1 }, { n: 2 }]);
  expect((await failure(here.find({ where: { n: 2 } }))).message).toContain(`to the rules at /${PATH}`);
});

test('indexRules writes one wildcard for each level, and the server takes it', async () => {
  const db = firebase.client;
  const messages = nested(db, `/${PATH}`, { indexes: ['at', 'n'], maxScan: 0 });
  const scores = nested(db, 'rooms/$id/scores/$day', { valueField: 'score', indexes: ['score'] });
  const lobby = new FirebaseRepository(db.ref('rooms/lobby/messages'), { indexes: ['pinned'] });
  const perDay = { $day: { '.indexOn': ['.value'] } };
  const { rules } = indexRules(messages, scores, lobby, messages.of({ room: 'a' }));
  expect(rules).toEqual({
    rooms: {
      $room: { messages: { '.indexOn': ['at', 'n'] }, scores: perDay },
      lobby: { messages: { '.indexOn': ['at', 'n', 'pinned'] }, scores: perDay },
    },
  });
  await db.setRules({ rules: { '.read': true, '.write': true, ...rules } });
  await messages.of({ room: 'lobby' }).createMany(['a', 'b'].map((id, n) => ({ id, n })));
  expect(ids(await messages.of({ room: 'lobby' }).find({ where: { n: 1 } }))).toEqual(['b']);
});
