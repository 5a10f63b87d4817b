import { fromCallback } from 'liverepo';
import mongoose6 from 'mongoose6';
import { expect, onTestFinished, test } from 'vitest';
import { failure } from '../support/consumers.js';
import { useMongo } from '../support/servers.js';

const mongo = useMongo();
const error = new Error('broken');

test('the first outcome counts', async () => {
  expect(await fromCallback((done) => [done(null, 1), done(null, 2), done(error)])).toBe(1);
  expect(await failure(fromCallback((done) => setImmediate(() => [done(error), done(null, 1)])))).toBe(error);
  const throwing = (callsFirst) => (done) => {
    if (callsFirst) done(null, 1);
    setImmediate(done, null, 2);
    throw error;
  };
  expect(await fromCallback(throwing(true))).toBe(1);
  expect(await failure(fromCallback(throwing(false)))).toBe(error);
  expect(await failure(fromCallback(() => Promise.reject(error)))).toBe(error);
});

test('a callback that never comes ends by deadline or abort, and an aborted call is never started', async () => {
  expect(await failure(fromCallback(() => {}, { timeout: 10 }))).toMatchObject({ code: 'timeout' });
  const controller = new AbortController();
  const { signal } = controller;
  expect(await failure(fromCallback(() => controller.abort(error), { signal }))).toBe(error);
  expect(await failure(fromCallback(() => expect.unreachable(), { signal }))).toBe(error);
});

test('it takes the callbacks of Mongoose 6, and runs each query once', async () => {
  const connection = await mongoose6.createConnection(mongo.uri()).asPromise();
  onTestFinished(() => connection.close());
  const User = connection.model('User', new mongoose6.Schema({ name: { type: String, required: true }, n: Number }));
  const { _id } = await fromCallback((done) => User.create({ name: 'Ada', n: 0 }, done));
  await fromCallback((done) => User.updateOne({ _id }, { $inc: { n: 1 } }, done));
  expect(await fromCallback((done) => User.findById(_id, done))).toMatchObject({ name: 'Ada', n: 1 });
  expect(await failure(fromCallback((done) => new User({}).save(done)))).toMatchObject({ name: 'ValidationError' });
});
