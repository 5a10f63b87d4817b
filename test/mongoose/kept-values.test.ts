import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { modelsOn } from '../support/models.js';
import { useMongo } from '../support/servers.js';

const open = modelsOn(useMongo());

function hashPins() {
  const { auth, keys = [] } = this.getUpdate().$set;
  for (const each of [auth, ...keys]) if (each?.pin) each.pin = `hash(${each.pin})`;
}

test.for([
  ['select: false', { select: false }, undefined],
  ['the hidden option', {}, ['auth.pin', 'keys.pin']],
])('an update-query hook does not see the values that %s keeps, nor lose them', async ([, options, hidden]) => {
  const pin = { type: String, required: true, set: (text) => `<${text}>`, ...options };
  const secret = new mongoose.Schema({ name: String, pin }, { _id: false });
  const old = { name: 'k', pin: 'stored' };
  const { repo, stored } = await open(
    { auth: secret, keys: [secret] },
    {
      hidden,
      hooks: (schema) => schema.pre('findOneAndUpdate', hashPins),
      documents: [{ _id: 'a', auth: old, keys: [old] }],
    },
  );
  await repo.update('a', { auth: { name: 'new' } });
  await repo.modify('a', (record) => ({ ...record, keys: [{ name: 'j', pin: '2' }, ...record.keys] }));
  expect(await stored()).toMatchObject({
    auth: { name: 'new', pin: 'stored' },
    keys: [{ name: 'j', pin: '<hash(2)>' }, old],
  });
});
