// Callers repeat a write whose error has neither `outcomeUnknown` nor `written`, so such a write must not have landed.
import { append, batch, increment } from 'liverepo';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { itemSchema, onEachDatabase } from '../support/backends.js';
import { failure } from '../support/consumers.js';
import { frameText } from '../support/proxy.js';
import { closing } from '../support/servers.js';

const RECORDS = [
  { id: 'a', group: 'g', n: 1 },
  { id: 'b', group: 'g', n: 2 },
];
const where = { group: 'g' };
const WRITES = {
  create: (repo, options) => repo.create({ id: 'c', n: 3 }, options),
  createMany: (repo, options) => repo.createMany([{ id: 'c', n: 3 }, { n: 4 }], options),
  set: (repo, options) => repo.set('a', { n: 3 }, options),
  increment: (repo, options) => repo.update('a', { n: increment(1) }, options),
  update: (repo, options) => repo.update('a', { name: 'x', tags: append('t') }, options),
  modify: (repo, options) => repo.modify('a', ({ n }) => ({ n: n + 1 }), options),
  merge: (repo, options) => repo.merge('c', { n: increment(1) }, options),
  updateMany: (repo, options) => repo.updateMany({ where }, { n: increment(1) }, options),
  delete: (repo, options) => repo.delete('a', options),
  take: (repo, options) => repo.take('a', options),
  deleteMany: (repo, options) => repo.deleteMany({ where }, options),
  batch: (repo, options) => batch((writes) => writes.merge(repo, 'a', { n: increment(1) }), options),
};

/** What becomes of each request, from the first that is not answered. The last fate is that of all the rest. */
const BREAKDOWNS = [
  ['answer lost', 'answered'],
  ['answer lost', 'silent'],
  ['answer lost', 'refused'],
  ['silent', 'answer lost', 'silent'],
  ['silent'],
  ['refused'],
];

/** Gives a function that mends the relay, and tells whether any request was harmed. */
function breakDown(proxy, answered, fates) {
  let [requests, fate] = [0];
  const isSilent = () => fate === 'silent' && (queueMicrotask(() => proxy.silenceAt(isSilent)), true);
  const losesAnswer = () => {
    fate = fates[Math.min(requests++ - answered, fates.length - 1)];
    if (fate === 'refused') proxy.down();
    return fate === 'answer lost' && (queueMicrotask(() => proxy.loseAnswerTo(losesAnswer)), true);
  };
  proxy.loseAnswerTo(losesAnswer);
  proxy.silenceAt(isSilent);
  return () => {
    proxy.loseAnswerTo(() => false);
    proxy.silenceAt(undefined);
    proxy.cut();
    proxy.restore();
    return requests > answered;
  };
}

onEachDatabase((backend) => {
  const hooked = () =>
    itemSchema()
      .pre(['find', 'findOne', 'save'], () => {})
      .pre('deleteOne', { document: true }, () => {});
  const models = [['a plain collection'], ...(backend.name === 'mongodb' ? [['a model with hooks', hooked]] : [])];

  describe.for(models)('on %s, an error that admits no write has made none', ([, schema]) => {
    async function attempt(write, answered, fates) {
      const { other, collection } = await backend.seeded(RECORDS);
      const { proxy, client } = await backend.server.viaProxy();
      if (schema) client.model(collection, schema(), collection);
      const repo = closing(backend.open(client, collection, {}));
      // Opens two connections, and asks the server what is asked only once.
      await Promise.all([repo.find(), repo.count(), repo.set('b', { group: 'g', n: 2 })]);
      const mend = breakDown(proxy, answered, fates);
      const error = await write(repo, { timeout: 400 }).then(
        () => undefined,
        (thrown) => thrown,
      );
      const wasHarmed = mend();
      if (error) expect(['unavailable', 'timeout'], error.message).toContain(error.code);
      if (error && !error.outcomeUnknown && !error.written) {
        const story = `${answered} answered, then ${fates.join(', ')}: ${error.message}`;
        expect.soft(await other.find(), story).toEqual(RECORDS);
      }
      return wasHarmed;
    }

    test.for(Object.keys(WRITES))('%s', { timeout: 120_000 }, async (name) => {
      let answered = 0;
      const breakAfterThose = () => Promise.all(BREAKDOWNS.map((fates) => attempt(WRITES[name], answered, fates)));
      while ((await breakAfterThose()).includes(true)) answered++;
      expect(answered).toBeGreaterThan(0);
    });
  });

  test("one record's refusal does not hide that the write of another is in doubt", async () => {
    const schema = z.looseObject({ n: z.number().min(2) });
    const { proxy, repo, other } = await backend.viaProxy(RECORDS, { schema });
    proxy.loseAnswerTo((chunk) => chunk.includes('tripwire') || frameText(chunk).includes('tripwire'));
    const error = await failure(repo.updateMany({ where }, { note: 'tripwire' }));
    expect((await other.find()).map(({ note }) => note)).toEqual([undefined, 'tripwire']);
    expect(error).toMatchObject({ outcomeUnknown: true, written: 0 });
  });
});
