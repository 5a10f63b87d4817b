import { createHash } from 'node:crypto';
import { append, count, increment } from 'liverepo';
import mongoose from 'mongoose';
import { decrypt, fieldEncryption } from 'mongoose-field-encryption';
import { expect, test } from 'vitest';
import { useMongo } from '../support/servers.js';
import { testEveryMethod } from './every-method.js';
import { ADA, CY, FIELDS, saving, twins } from './twins.js';

const mongo = useMongo();
const secret = 'for these tests only';
const key = createHash('sha256').update(secret).digest('hex').slice(0, 32);

/** Each encryption has a new salt. A value that was encrypted twice, or not at all, still differs after this. */
const opened = (value) =>
  /^[0-9a-f]{32}:/.test(value) ? { encrypted: decrypt(value, key, { notifyDecryptFails: true }) } : value;

const encrypting = (fields, types = {}) => ({
  build: () => mongo.model(new mongoose.Schema({ ...FIELDS, ...types }).plugin(fieldEncryption, { fields, secret })),
  options: { updates: 'save' },
  comparable: (stored) => Object.fromEntries(Object.entries(stored).map(([name, value]) => [name, opened(value)])),
});
const subject = encrypting(['note', 'extra']);

testEveryMethod(subject);

test('a patch reaches into an encrypted object, and adds to an encrypted number', async () => {
  const { repo, Plain, expectSameState } = await twins(encrypting(['extra', 'n']));
  expect(await repo.update(ADA, { 'extra.zip': 1, n: increment(2) })).toMatchObject({
    extra: { city: 'Rome', zip: 1 },
    n: 3,
  });
  await saving(Plain, ADA, (document) => document.set({ extra: { city: 'Rome', zip: 1 }, n: 3 }));
  await expectSameState();
});

test.for([
  ['a nested object', { city: String, zip: Number }],
  ['a subdocument', new mongoose.Schema({ city: String, zip: Number }, { _id: false })],
  ['a map', { type: Map, of: {} }],
])('%s and an array stay encrypted when they are replaced or edited', async ([, extra]) => {
  const { repo, Model } = await twins(encrypting(['extra', 'tags'], { extra }));
  for (const [write, expected] of [
    [() => repo.update(ADA, { extra: { zip: 1 }, tags: ['y'] }), { extra: { zip: 1 }, tags: ['y'] }],
    [
      () => repo.update(ADA, { 'extra.city': 'Oslo', tags: append('z') }),
      { extra: { zip: 1, city: 'Oslo' }, tags: ['y', 'z'] },
    ],
    [
      () => repo.modify(ADA, (record) => ({ ...record, extra: { zip: 2 }, tags: ['z'] })),
      { extra: { zip: 2 }, tags: ['z'] },
    ],
    [() => repo.set(ADA, { extra: { city: 'Oslo' }, tags: ['z', 'x'] }), { extra: { city: 'Oslo' }, tags: ['z', 'x'] }],
  ]) {
    await write();
    const { extra, tags } = (await Model.findById(ADA)).toObject({ flattenMaps: true });
    expect({ extra, tags }).toEqual(expected);
    expect(await repo.get(ADA, { select: ['extra', 'tags'] })).toEqual({ id: ADA, ...expected });
    expect(JSON.stringify(await Model.collection.findOne({}, { sort: { _id: 1 } }))).not.toMatch(/zip|city|"[xyz]"/);
  }
});

test('no clear text is stored when set leaves the markers out, or brings those of another record', async () => {
  const { repo, Model } = await twins(subject);
  await repo.set(ADA, { note: 'first', extra: { city: 'Oslo' } });
  await repo.set(CY, { ...(await repo.get(ADA)), id: CY });
  expect(JSON.stringify(await Model.collection.find().toArray())).not.toMatch(/first|Oslo/);
  for (const id of [ADA, CY]) {
    const { note, extra } = await Model.findById(id);
    expect({ note, extra }).toEqual({ note: 'first', extra: { city: 'Oslo' } });
  }
});

test("with updates: 'query', the plugin's update hook encrypts", async () => {
  const { repo, Plain, expectSameState } = await twins({ ...subject, options: { updates: 'query' } });
  expect(await repo.update(ADA, { note: 'third' })).toMatchObject({ note: 'third' });
  await Plain.findByIdAndUpdate(ADA, { $set: { note: 'third' } });
  expect(await repo.updateMany({ where: { team: 'blue' } }, { note: 'all' })).toBe(1);
  await Plain.findByIdAndUpdate(CY, { $set: { note: 'all' } });
  await repo.modify(ADA, (record) => ({ ...record, extra: { city: 'Oslo' } }));
  await Plain.findByIdAndUpdate(ADA, { $set: { extra: { city: 'Oslo' } } });
  await expectSameState();
});

test('filters and aggregates see the encrypted values, as those of Mongoose do', async () => {
  const { repo, Model } = await twins(subject);
  expect([await repo.find({ where: { note: 'first' } }), await Model.find({ note: 'first' })]).toEqual([[], []]);
  const rows = await repo.aggregate({ groupBy: { note: 'note' }, compute: { size: count() } });
  expect(rows.flatMap(({ note }) => note ?? [])).toEqual((await Model.distinct('note')).sort());
});
