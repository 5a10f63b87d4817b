import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { append, batch, gte, increment, unset, without } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { itemSchema, onEachDatabase } from '../support/backends.js';
import { runs } from '../support/model.js';
import { closing } from '../support/servers.js';

const SEEDS = [
  { id: 'a', name: 'a', n: 0, tags: ['x'] },
  { id: 'b', name: 'b', n: 5 },
];
const schema = z
  .object({ name: z.string(), n: z.number(), m: z.number(), tags: z.array(z.string()) })
  .partial()
  .refine(() => setImmediate(true));

const id = fc.constantFrom('a', 'a', 'b', 'c');
const via = fc.nat(4);
const n = fc.integer({ min: 0, max: 9 });
const data = fc.record({ name: fc.constantFrom('p', 'q', 'r'), n });
const plainPatch = fc.oneof(
  data,
  fc.constantFrom(1, 1, 2, -1).map((amount) => ({ n: increment(amount) })),
  n.map((m) => ({ m })),
);
const patch = fc.oneof(
  { weight: 4, arbitrary: plainPatch },
  fc.constantFrom('x', 'y').map((tag) => ({ tags: append(tag) })),
  fc.constantFrom({ name: 'cut', tags: without('x') }, { name: 'cut', m: unset() }),
);
const options = fc.oneof(
  fc.constant({}),
  fc.constant({}),
  n.map((least) => ({ where: { n: gte(least) } })),
);
const call = (method, ...args) => fc.record({ via, method: fc.constant(method), args: fc.tuple(...args) });
const inBatch = fc.oneof(call('set', id, data), call('merge', id, plainPatch), call('delete', id));
const doubled = (record) => ({ ...record, n: (record.n ?? 1) * 2 });
const singleWrites = [
  { weight: 5, arbitrary: call('update', id, patch, options) },
  { weight: 2, arbitrary: call('merge', id, patch) },
  { weight: 2, arbitrary: call('set', id, data) },
  { weight: 2, arbitrary: fc.record({ parts: fc.array(inBatch, { minLength: 1, maxLength: 3 }) }) },
  call('modify', id, fc.constant(doubled), options),
  call('delete', id, options),
  call('take', id, options),
];
const creating = call('create', fc.record({ id, name: fc.constant('new'), n }));
const matches = n.map((least) => ({ where: { n: gte(least) } }));
const bulkWrites = [call('updateMany', matches, patch), call('deleteMany', matches)];
const writesOf = (...kinds) => fc.array(fc.oneof(...kinds), { minLength: 4, maxLength: 16, size: 'max' });

/** Starts a write, and gives what came of it. */
function make(repos, write) {
  const repoOf = ({ via }) => repos[via % repos.length];
  const writing = write.parts
    ? batch((b) => write.parts.forEach((part) => b[part.method](repoOf(part), ...part.args)))
    : repoOf(write)[write.method](...write.args);
  return writing.catch((error) => error.code ?? Promise.reject(error));
}

const atOnce = (repos, writes) => Promise.all(writes.map((write) => make(repos, write)));

async function inTurn(repos, writes) {
  const outcomes = [];
  for (const write of writes) outcomes.push(await make(repos, write));
  return outcomes;
}

onEachDatabase((backend) => {
  const { server } = backend;

  /** Repositories of several kinds on one collection, and a way to run writes from its first state. */
  async function scene() {
    const { repo, other, collection } = await backend.seeded();
    const sibling = (own) => closing(backend.open(server.client, collection, own));
    const repos = [repo, sibling({}), sibling({ schema })];
    // Hooks count their runs in the database, where a batch that has to start again takes its count back.
    const log = (await backend.seeded()).repo;
    if (backend.name === 'mongodb') {
      const hook = async () => {
        await Promise.all([log.merge('log', { n: increment(1) }), setImmediate()]);
      };
      for (const name of ['save', 'findOneAndUpdate']) {
        const model = server.client.model(`${collection}${name}`, itemSchema().pre(name, hook), collection);
        repos.push(closing(new MongooseRepository(model)));
      }
    }
    return async (run) => {
      await batch((b) => [b.delete(other, 'c'), ...SEEDS.map((seed) => b.set(other, seed.id, seed))]);
      await log.set('log', { n: 0 });
      return { outcomes: await run(repos), stored: await other.find(), hookRuns: await log.get('log') };
    };
  }

  test('mixed writes that start at once give what making them in turn gives', async () => {
    const fromStart = await scene();
    const property = fc.asyncProperty(writesOf(...singleWrites, creating), async (writes) => {
      const expected = await fromStart((repos) => inTurn(repos, writes));
      expect(await fromStart((repos) => atOnce(repos, writes))).toEqual(expected);
    });
    await fc.assert(property, runs(40));
  });

  if (backend.name !== 'mongodb') return;
  test('so they do in a transaction, and there bulk writes keep their place too', async () => {
    const fromStart = await scene();
    const property = fc.asyncProperty(writesOf(...singleWrites, ...bulkWrites), async (writes) => {
      const expected = await fromStart((repos) => transaction(server.client, () => inTurn(repos, writes)));
      expect(await fromStart((repos) => transaction(server.client, () => atOnce(repos, writes)))).toEqual(expected);
    });
    await fc.assert(property, runs(30));
  });
});
