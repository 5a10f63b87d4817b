import { batch } from 'liverepo';
import mongoose from 'mongoose';
import passportLocal from 'passport-local-mongoose';
import { expect, test } from 'vitest';
import { failure } from '../support/consumers.js';
import { useMongo } from '../support/servers.js';
import { testEveryMethod } from './every-method.js';
import { ADA, FIELDS, twins } from './twins.js';

const mongo = useMongo();
const plugin = passportLocal.default ?? passportLocal;
const subject = {
  build: () =>
    mongo.model(
      new mongoose.Schema(FIELDS).plugin(plugin, { usernameField: 'name', usernameLowerCase: true, iterations: 1 }),
    ),
  seed: (Model, fields) => Model.register(new Model(fields), 'sesame'),
  comparable: (stored) => ({ ...stored, hash: stored.hash?.length, salt: stored.salt?.length }),
};
const logsIn = async (Model, name, password) => Boolean((await Model.authenticate()(name, password)).user);

testEveryMethod(subject);

test('the password still works after every kind of change', async () => {
  const { repo, Model } = await twins(subject);
  for (const write of [
    () => repo.update(ADA, { name: 'EVE' }),
    () => repo.modify(ADA, (record) => ({ ...record, n: 2 })),
    () => repo.merge(ADA, { n: 3 }),
    () => repo.updateMany({ where: { team: 'red' } }, { n: 4 }),
    () => repo.set(ADA, { name: 'Eve' }),
    async () => repo.set(ADA, await repo.get(ADA, { reveal: ['hash', 'salt'] })),
    () => batch((writes) => writes.set(repo, ADA, { name: 'Eve', n: 5 })),
  ]) {
    await write();
    expect([await logsIn(Model, 'eve', 'sesame'), await logsIn(Model, 'eve', 'wrong')]).toEqual([true, false]);
  }
});

test('the hash and the salt are shown only by reveal, and can be written', async () => {
  const { repo, Model } = await twins(subject);
  const { hash, salt } = await new Model().setPassword('another');
  expect(await repo.update(ADA, { hash, salt })).not.toHaveProperty('hash');
  expect(await logsIn(Model, 'ada', 'another')).toBe(true);
  expect(await repo.get(ADA, { reveal: ['hash', 'salt'] })).toMatchObject({ hash, salt });
  expect(await failure(repo.aggregate({ groupBy: { hash: 'hash' } }))).toMatchObject({ code: 'invalid' });
  expect(await failure(repo.live({ reveal: ['hash'] }).next())).toMatchObject({ code: 'invalid' });
});
