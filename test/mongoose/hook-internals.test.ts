import mongoose from 'mongoose';
import { describe, expect, test } from 'vitest';
import * as internals from '../../src/mongoose/connection/schema-internals.js';
import { useMongo } from '../support/servers.js';

const { Schema } = mongoose;
const mongo = useMongo();

describe('a schema', () => {
  test('keeps its hooks, with their options, in a registry that can be read', () => {
    const [before, after] = [() => {}, () => {}];
    const schema = new Schema({}).pre('deleteOne', { document: true, query: false }, before).post('find', after);
    expect(internals.userHooksOf(schema, 'pre', 'deleteOne')).toEqual([{ fn: before, document: true, query: false }]);
    expect(internals.userHooksOf(schema, 'post', 'find')).toEqual([{ fn: after }]);
  });

  test("tells Mongoose's own hooks from the user's", () => {
    const { schema } = mongo.model({ lines: [{ n: Number }] }, { timestamps: true });
    const names =
      'find findOne init validate save insertMany updateOne updateMany findOneAndUpdate deleteOne deleteMany';
    for (const name of names.split(' ')) {
      const hooks = ['pre', 'post'].flatMap((phase) => internals.userHooksOf(schema, phase, name));
      expect(hooks, name).toEqual([]);
    }
  });

  test("tells them apart in a discriminator and a clone, and from a hook of the user's that reads the same", () => {
    const base = mongo.model({}, { timestamps: true });
    const variant = base.discriminator(`${base.modelName}Click`, new Schema({}, { timestamps: true }));
    for (const { schema } of [variant, mongo.model(base.schema.clone())])
      expect(['pre', 'post'].flatMap((phase) => internals.userHooksOf(schema, phase, 'save'))).toEqual([]);
    const { schema } = mongo.model({});
    const lookAlike = Object.assign(() => {}, { toString: () => String(schema.s.hooks._posts.get('init')[0].fn) });
    expect(internals.userHooksOf(schema.post('init', lookAlike), 'post', 'init')).toHaveLength(1);
  });
});
