import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import patchHistory from 'mongoose-patch-history';
import { expect, test } from 'vitest';
import { uniqueName, useMongo } from '../support/servers.js';
import { testEveryMethod } from './every-method.js';
import { ADA, BO, FIELDS, twins } from './twins.js';
import { warningsOn } from './warnings.js';

const mongo = useMongo();
const plugin = patchHistory.default ?? patchHistory;

/** The patches of each record, oldest first. */
async function historyOf({ Patches }) {
  const patches = await Patches.find().sort({ ref: 1, _id: 1 }).lean();
  return patches.map(({ ref, ops }) => ({ ref, ops: ops.toSorted((a, b) => a.path.localeCompare(b.path)) }));
}

const subject = {
  build: () => mongo.model(new mongoose.Schema(FIELDS).plugin(plugin, { mongoose: mongo.client, name: uniqueName() })),
  options: { updates: 'save' },
  elsewhere: historyOf,
};

testEveryMethod(subject);

test('a record rolls back to a patch that a repository has made', async () => {
  const { repo, Model } = await twins(subject);
  await repo.update(ADA, { name: 'Eve' });
  await repo.update(ADA, { name: 'Flo' });
  const [, second] = await Model.Patches.find({ ref: ADA }).sort({ _id: 1 });
  await (await Model.findById(ADA)).rollback(second.id);
  expect(await repo.get(ADA)).toMatchObject({ name: 'Eve' });
});

test("with updates: 'query', the plugin's update hooks write the same history", async () => {
  const { repo, Plain, expectSameState } = await twins({ ...subject, options: { updates: 'query' } });
  await repo.update(ADA, { name: 'Eve' });
  await Plain.findByIdAndUpdate(ADA, { name: 'Eve' }, { new: true });
  await repo.merge(BO, { n: 7 });
  await Plain.findByIdAndUpdate(BO, { n: 7 }, { new: true });
  await repo.updateMany({ where: { team: 'red' } }, { note: 'all' });
  await Plain.updateMany({ team: 'red' }, { note: 'all' });
  await expectSameState();
});

test("with updates: 'query', a write that loses a race and runs again leaves one patch", async () => {
  const { Model } = await twins(subject);
  const adding = () =>
    new MongooseRepository(Model, { updates: 'query' }).modify(ADA, (record) => ({ ...record, n: record.n + 1 }));
  await Promise.all([adding(), adding(), adding(), adding()]);
  const [, ...patches] = await Model.Patches.find({ ref: ADA }).sort({ _id: 1 });
  expect(patches.map(({ ops }) => ops[0].value).sort()).toEqual([2, 3, 4, 5]);
});

test('without the updates option a change is saved, with a warning that names the option', async () => {
  const { repo, Model } = await twins({ ...subject, options: {} });
  const warnings = warningsOn(Model);
  await repo.update(ADA, { name: 'Eve' });
  expect((await historyOf(Model))[1].ops).toEqual([{ op: 'replace', path: '/name', value: 'Eve' }]);
  await expect
    .poll(() => warnings)
    .toEqual([{ code: 'LIVEREPO_HOOKS_SKIPPED', message: expect.stringContaining("updates: 'save'") }]);
});
