import { many, one } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import { collect, failure } from '../support/consumers.js';
import { closing, useMongo } from '../support/servers.js';

const { Schema } = mongoose;
const mongo = useMongo();
const secret = { type: String, select: false };
const SHOWN = { id: 'ada', name: 'Ada', boss: 'ada', bio: 'long', auth: { kind: 'pin' }, keys: [{ label: 'a' }] };

async function seeded(withHooks = (schema) => schema) {
  const schema = new Schema({
    ...{ _id: String, name: String, boss: String, bio: String, hash: secret, auth: { kind: String, salt: secret } },
    tries: { type: Number, select: false, default: 0 },
    keys: [new Schema({ label: String, code: secret }, { _id: false })],
    vault: { type: new Schema({ gold: Number }, { _id: false }), select: false },
  });
  const model = mongo.model(withHooks(schema));
  const { id: _id, ...shown } = SHOWN;
  const hidden = { hash: 'SECRET', auth: { kind: 'pin', salt: 'SALT' }, keys: [{ label: 'a', code: 'CODE' }] };
  await model.collection.insertMany([{ _id, ...shown, ...hidden }, { _id: 'bo' }]);
  return { model, repo: closing(new MongooseRepository(model)) };
}

describe.for([
  ['without middleware', undefined],
  ['with a pre hook', (schema) => schema.pre('find', () => {})],
  ['with post and init hooks', (schema) => schema.post(['find', 'init'], () => {}).post('findOne', () => {})],
])('reveal %s', ([, withHooks]) => {
  test('gives the named hidden fields, and no others, from every one-shot read', async () => {
    const { repo } = await seeded(withHooks);
    const shape = { reveal: ['hash', 'tries'] };
    const records = [
      await repo.get('ada', shape),
      (await repo.getMany(['ada', 'bo'], shape))[0],
      (await repo.find(shape))[0],
      await repo.findOne(shape),
      (await repo.page({ ...shape, limit: 1 })).items[0],
      (await collect(repo.stream(shape)))[0],
      (await repo.get('ada', { include: { it: one(repo, 'boss', shape) } })).it,
      (await repo.get('ada', { include: { it: many(repo, 'boss', { ...shape, limit: 1 }) } })).it[0],
    ];
    for (const record of records) expect(record).toStrictEqual({ ...SHOWN, hash: 'SECRET', tries: 0 });
    expect(await repo.get('ada', { reveal: ['auth.salt', 'keys.code'] })).toStrictEqual({
      ...SHOWN,
      auth: { kind: 'pin', salt: 'SALT' },
      keys: [{ label: 'a', code: 'CODE' }],
    });
    expect([await repo.get('ada', { reveal: ['name'] }), (await repo.find({ reveal: ['name'] }))[0]]).toEqual([
      SHOWN,
      SHOWN,
    ]);
    expect(await repo.get('ada', { select: ['hash'], reveal: ['hash'] })).toEqual({ id: 'ada', hash: 'SECRET' });
  });

  test('shows nothing to a read of the same turn, a cursor or an error', async () => {
    const { model, repo } = await seeded(withHooks);
    const [, plain] = await Promise.all([repo.get('ada', { reveal: ['hash'] }), repo.get('ada')]);
    expect(plain).toStrictEqual(SHOWN);
    const { next } = await repo.page({ reveal: ['hash'], limit: 1 });
    expect(Buffer.from(next, 'base64url').toString('latin1')).not.toContain('SECRET');
    await model.collection.updateOne({ _id: 'ada' }, { $set: { tries: 'SECRET' } });
    const error = await failure(repo.get('ada', { reveal: ['tries'] }));
    expect(error).toMatchObject({ code: 'invalid', issues: [{ path: 'tries' }] });
    expect(`${error.message} ${error.cause}`).not.toContain('SECRET');
  });
});

test.for([
  [{ reveal: ['hsah'] }, 'hsah'],
  [{ omit: ['keys.lable'] }, 'keys.lable'],
  [{ reveal: ['vault.gold'] }, 'vault.gold'],
  [{ reveal: ['hash'], orderBy: { hash: 'asc' } }, 'hash'],
  [{ reveal: ['hash'], select: ['tries'] }, 'tries'],
])('%j is invalid', async ([query, path]) => {
  const { repo } = await seeded();
  expect(await failure(repo.find(query))).toMatchObject({ code: 'invalid', issues: [{ path }] });
});

test('a hook that deselects a hidden field keeps it from reveal', async () => {
  const { repo } = await seeded((schema) =>
    schema.pre('find', function () {
      this.select('-hash');
    }),
  );
  for (const record of [await repo.get('ada', { reveal: ['hash'] }), (await repo.find({ reveal: ['hash'] }))[0]])
    expect(record).not.toHaveProperty('hash');
});

test('the server sends only the fields that a read, or any of several merged gets, will show', async () => {
  const { model, repo } = await seeded();
  const commands = mongo.commandsOn(model);
  const sent = async (...reads) => {
    await Promise.all(reads);
    expect(commands).toHaveLength(1);
    return commands.pop().command.projection;
  };
  const hidden = { hash: 0, tries: 0, vault: 0 };
  expect(await sent(repo.find({ omit: ['bio', 'auth.kind', 'hash'] }))).toEqual({ ...hidden, bio: 0, 'auth.kind': 0 });
  expect(await sent(repo.find({ omit: ['auth', 'auth.kind'] }))).toEqual({ ...hidden, auth: 0 });
  expect(await sent(repo.find({ omit: ['bio'], orderBy: { bio: 'asc' } }))).toEqual(hidden);
  const get = (shape) => repo.get('ada', shape);
  expect(await sent(get({ select: ['name'] }), get({ select: ['boss'] }))).toEqual({ _id: 1, name: 1, boss: 1 });
  expect(await sent(get({ omit: ['bio', 'name'] }), get({ omit: ['bio'] }))).toEqual({ ...hidden, bio: 0 });
  expect(await sent(get({ select: ['bio'] }), get({ omit: ['bio'] }))).toEqual(hidden);
  expect((await get({ omit: ['keys.label'] })).keys).toEqual([{}]);
});

test('a model with a pre hook is sent the projection too, unless the hook chooses fields itself', async () => {
  const hook = {};
  const { model, repo } = await seeded((schema) =>
    schema.pre('find', function () {
      if (hook.choice) this.select(hook.choice);
    }),
  );
  const commands = mongo.commandsOn(model);
  for (const read of [(shape) => repo.get('ada', shape), async (shape) => (await repo.find(shape))[0]]) {
    expect(await read({ select: ['auth'] })).toEqual({ id: 'ada', auth: SHOWN.auth });
    expect(commands.pop().command.projection).toEqual({ _id: 1, auth: 1 });
    expect(await read({ omit: ['auth', 'bio', 'keys'] })).toEqual({ id: 'ada', name: 'Ada', boss: 'ada' });
    expect(commands.pop().command.projection).toMatchObject({ auth: 0, bio: 0, keys: 0, hash: 0 });
  }
  hook.choice = '-bio';
  expect(await repo.get('ada', { select: ['bio', 'name'] })).toEqual({ id: 'ada', name: 'Ada' });
});

test('a default that looks at other fields gets them, and one that does not leaves the projection alone', async () => {
  const tag = function () {
    return this.parent().name;
  };
  const computed = mongo.model({ name: String, lines: [new Schema({ tag: { type: String, default: tag } })] });
  const plain = mongo.model({ name: String, at: { type: Date, default: Date.now } });
  await computed.collection.insertOne({ name: 'Ada', lines: [{}] });
  expect((await new MongooseRepository(computed).findOne({ select: ['lines'] })).lines).toEqual([{ tag: 'Ada' }]);
  const commands = mongo.commandsOn(plain);
  await new MongooseRepository(plain).find({ select: ['at'] });
  expect(commands.at(-1).command.projection).toEqual({ _id: 1, at: 1 });
});
