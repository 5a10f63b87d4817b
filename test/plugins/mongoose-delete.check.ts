import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import softDelete from 'mongoose-delete';
import { expect, test } from 'vitest';
import { failure, follow, ids } from '../support/consumers.js';
import { useMongo } from '../support/servers.js';
import { testEveryMethod } from './every-method.js';
import { ADA, BO, CY, FIELDS, twins } from './twins.js';
import { warningsOn } from './warnings.js';

const mongo = useMongo();
const subject = {
  build: () => mongo.model(new mongoose.Schema(FIELDS).plugin(softDelete, { overrideMethods: 'all', deletedAt: true })),
  options: { deletes: (document) => document.delete() },
  destroy: (document) => document.delete(),
  comparable: (stored) => ({ ...stored, deletedAt: stored.deletedAt instanceof Date }),
};

testEveryMethod(subject);

test('these tests run on Mongoose 8', () => {
  expect(mongo.client.base.version).toMatch(/^8\./);
});

test('no write reaches a deleted record, and a restored one comes back to a live query', async () => {
  const { repo, Model, Plain, expectSameState } = await twins(subject);
  const live = follow(repo.live());
  await repo.delete(ADA);
  await (await Plain.findById(ADA)).delete();
  await live.until([BO, CY], ids);
  expect(await failure(repo.update(ADA, { n: 9 }))).toMatchObject({ code: 'not-found' });
  for (const write of [() => repo.set(ADA, { n: 9 }), () => repo.merge(ADA, { n: 9 }), () => repo.create({ id: ADA })])
    expect(await failure(write())).toMatchObject({ code: 'conflict' });
  expect(await repo.updateMany({ where: { name: 'Ada' } }, { n: 9 })).toBe(0);
  expect(await repo.deleteMany({ where: { name: 'Ada' } })).toBe(0);
  await expectSameState();
  await Model.restore({ _id: ADA });
  await live.until([ADA, BO, CY], ids);
});

test('of racing callers, one takes the record', async () => {
  const { Model } = await twins(subject);
  const taken = await Promise.all([1, 2, 3, 4].map(() => new MongooseRepository(Model, subject.options).take(ADA)));
  expect(ids(taken.filter(Boolean))).toEqual([ADA]);
});

test('without the deletes option a delete destroys, and warns', async () => {
  const { repo, Model } = await twins({ ...subject, options: {} });
  const warnings = warningsOn(Model);
  await repo.delete(ADA);
  expect(await Model.collection.countDocuments()).toBe(2);
  await expect
    .poll(() => warnings)
    .toEqual([{ code: 'LIVEREPO_HOOKS_SKIPPED', message: expect.stringContaining('doc.delete()') }]);
});
