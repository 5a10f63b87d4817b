// Servers that are not a plain mongod with the newest tables, and inputs at the edge of what a server takes.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { batch, byDate, count, countOf, increment, many, max, not, some, startsWith, sum } from 'liverepo';
import { toProblem } from 'liverepo/http';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Calendar } from '../../src/query/calendar.js';
import { failure, idOf, ids, next, numbered, range } from '../support/consumers.js';
import { closing, mongoClient, STRICT_API, uniqueName, useMongo } from '../support/servers.js';
import { FIELDS, seederOn } from './seeder.js';

const { Schema } = mongoose;
const mongo = useMongo();
const seeded = seederOn(mongo);

/** The messages of the warnings with this code from now on. */
function warningsOf(code) {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.filter(([, options]) => options?.code === code).map(([message]) => message);
}

async function holding(definition, documents) {
  const model = mongo.model(definition);
  await model.collection.insertMany(documents);
  return { model, repo: closing(new MongooseRepository(model)) };
}

describe('aggregate middleware', () => {
  const TOTAL = { compute: { total: sum('n') } };
  function onlyOnes() {
    if (this.pipeline) this.pipeline().unshift({ $match: { n: 1 } });
    else this.where({ n: 1 });
  }
  const replacing = (name) => (schema) =>
    schema.static(name, function (...args) {
      return mongoose.Model[name].apply(this, args);
    });
  const hooking = (names) => (schema) => schema.pre(names, onlyOnes);
  const withDeleted = (schema) => schema.static('aggregateWithDeleted', () => {});
  const repoWith = async (plugins) => {
    const schema = new Schema(FIELDS);
    for (const plugin of plugins) plugin(schema);
    return (await seeded(mongo.client, numbered(3), schema)).repo;
  };

  test.for([
    ['a pre hook', [hooking('aggregate')]],
    ['a post hook', [(schema) => schema.post('aggregate', () => {})]],
    ['a replaced aggregate', [replacing('aggregate')]],
    ['a hook beside a replaced find', [replacing('find'), hooking('aggregate')]],
    ['a hook beside a plugin that hides records', [replacing('find'), replacing('aggregate'), hooking('aggregate')]],
  ])('%s is skipped with one warning, by aggregate and by liveAggregate', async ([, plugins]) => {
    const warnings = warningsOf('LIVEREPO_HOOKS_SKIPPED');
    const [repo, other] = [await repoWith(plugins), await repoWith(plugins)];
    for (const query of [TOTAL, TOTAL]) expect(await repo.aggregate(query)).toEqual({ total: 3 });
    expect(warnings()).toEqual([expect.stringContaining("pre(['find', 'aggregate'], hook)")]);
    await next(closing(other.liveAggregate({ compute: { size: count() } })));
    expect(warnings()).toHaveLength(2);
  });

  test.for([
    ['one function for find and aggregate', [hooking(['find', 'aggregate'])], 1],
    ['a plugin that replaces both', [replacing('find'), replacing('aggregate')], 3],
    ['a plugin that replaces find and hooks aggregate', [replacing('find'), withDeleted, hooking('aggregate')], 3],
  ])('%s needs no warning', async ([, plugins, total]) => {
    const warnings = warningsOf('LIVEREPO_HOOKS_SKIPPED');
    expect(await (await repoWith(plugins)).aggregate(TOTAL)).toEqual({ total });
    expect(warnings()).toEqual([]);
  });

  test('counts give no warning, since they count what find gives', async () => {
    const warnings = warningsOf('LIVEREPO_HOOKS_SKIPPED');
    const repo = await repoWith([hooking('aggregate')]);
    expect(await repo.count()).toBe(3);
    expect(await next(closing(repo.liveCount()))).toBe(3);
    await repo.find({ include: { replies: countOf(repo, 'note') } });
    expect(warnings()).toEqual([]);
  });
});

// A proxy gives each client an address, and so warnings, of its own.
describe('under the strict Stable API', () => {
  const REFUSED = [expect.stringMatching(/killing abandoned work.*APIStrictError.*Leave "strict" out/)];

  test.for(['the first', 'a later'])('a transaction stuck in %s write is undone when it is aborted', async (place) => {
    const warnings = warningsOf('LIVEREPO_SERVER_REFUSED');
    const { client } = await mongo.viaProxy(STRICT_API);
    let release;
    const schema = new Schema(FIELDS).pre('save', async function () {
      if (this.note === 'stuck') await new Promise((resolve) => (release = resolve));
    });
    const { repo, other } = await seeded(client, numbered(1), schema);
    const controller = new AbortController();
    let session;
    async function work(own) {
      session = own;
      if (place === 'a later') await repo.update(idOf(0), { n: 100 });
      await repo.create({ id: 'late', note: 'stuck' });
    }
    const outcome = failure(transaction(client, work, { signal: controller.signal }));
    await expect.poll(() => release).toBeDefined();
    controller.abort();
    await outcome;
    await expect.poll(warnings).toEqual(REFUSED);
    expect(await other.update(idOf(0), { n: increment(1) }, { timeout: 20_000 })).toEqual({ id: idOf(0), n: 1 });
    release();
    await expect.poll(() => session.hasEnded).toBe(true);
    expect(await other.find()).toEqual([{ id: idOf(0), n: 1 }]);
  });

  test('a batch whose commit meets a silent socket lets go of its locks at the deadline', async () => {
    const { proxy, client } = await mongo.viaProxy(STRICT_API);
    const { repo, other } = await seeded(client, numbered(2));
    proxy.silenceAt((chunk) => chunk.includes('commitTransaction'));
    const both = (b) => range(2).forEach((n) => b.merge(repo, idOf(n), { n: 100 }));
    expect(await failure(batch(both, { timeout: 2000 }))).toMatchObject({ code: 'timeout', outcomeUnknown: true });
    expect(await other.update(idOf(0), { n: increment(1) }, { timeout: 20_000 })).toEqual({ id: idOf(0), n: 1 });
  });

  test('an aborted write that cannot be killed gives one warning', async () => {
    const warnings = warningsOf('LIVEREPO_SERVER_REFUSED');
    const { client } = await mongo.viaProxy({ ...STRICT_API, monitorCommands: true });
    const { repo, model } = await seeded(client, numbered(1));
    const session = await mongo.otherClient.startSession();
    onTestFinished(() => session.endSession());
    session.startTransaction();
    await mongo.otherClient.db.collection(model.collection.name).updateOne({}, { $set: { n: 1 } }, { session });
    const [controller, commands, refusals] = [new AbortController(), mongo.commandsOn(model, client), []];
    client.getClient().on('commandFailed', (event) => refusals.push(event));
    const outcome = failure(repo.update(idOf(0), { n: 5 }, { signal: controller.signal }));
    await expect.poll(() => commands.map(({ name }) => name)).toContain('findAndModify');
    controller.abort();
    await outcome;
    await expect.poll(() => refusals.length).toBeGreaterThan(1);
    expect(warnings()).toEqual(REFUSED);
  });

  test('a live query that is closed leaves no cursor, and needs no warning', async () => {
    const warnings = warningsOf('LIVEREPO_SERVER_REFUSED');
    const { client } = await mongo.viaProxy(STRICT_API);
    const { repo, model } = await seeded(client, numbered(1));
    const live = repo.live();
    await live.next();
    await live.return();
    await expect.poll(() => mongo.cursorsOn(model)).toEqual([]);
    expect(warnings()).toEqual([]);
  });
});

describe('a refusal that reaches no caller', () => {
  async function refusing(failCommands, errorCode, records) {
    const appName = uniqueName();
    const { client } = await mongo.viaProxy({ appName, monitorCommands: true });
    const refuse = (data) => mongo.failCommand(appName, 'alwaysOn', { failCommands, errorCode, ...data });
    return { refuse, client, ...(await seeded(client, numbered(records))) };
  }

  test('gives a warning for a unique index that cannot be built, and quotes no record', async () => {
    const warnings = warningsOf('LIVEREPO_SERVER_REFUSED');
    const twins = ['a', 'b'].map((id) => ({ id, note: 'secret' }));
    const { repo } = await seeded(mongo.client, twins, new Schema({ ...FIELDS, note: { type: String, unique: true } }));
    await repo.create({ id: 'c' });
    expect(warnings()).toEqual([expect.stringMatching(/code 11000.*may take duplicates/)]);
    expect(warnings()[0]).not.toContain('secret');
  });

  test.for([
    ['gives a warning for a cursor that cannot be killed', 13, 1],
    ['is told from an outage, which gives none', 262, 0],
  ])('%s', async ([, code, expected]) => {
    const warnings = warningsOf('LIVEREPO_SERVER_REFUSED');
    const { repo, refuse } = await refusing(['killCursors'], code, 3000);
    const stream = repo.stream();
    await stream.next();
    await refuse();
    await stream.return();
    expect(warnings()).toHaveLength(expected);
  });

  test('gives no warning for an operation that ends just before it is killed', async () => {
    const warnings = warningsOf('LIVEREPO_SERVER_REFUSED');
    const { repo, client, refuse } = await refusing(['find', 'killOp'], 13, 1);
    const answers = [];
    for (const event of ['commandSucceeded', 'commandFailed'])
      client.getClient().on(event, ({ commandName }) => answers.push(commandName));
    // Both are held equally long, so the refusal comes after the end of the read.
    await refuse({ blockConnection: true, blockTimeMS: 400 });
    await vi.waitFor(async () => {
      await failure(repo.find({}, { signal: AbortSignal.timeout(50) }));
      await expect.poll(() => answers.join(), { timeout: 2000 }).toMatch(/killOp.*aggregate/);
    }, 20_000);
    await client.db.command({ ping: 1 });
    expect(warnings()).toEqual([]);
  });

  test('gives a warning for the change stream by which a live query joins another', async () => {
    const warnings = warningsOf('LIVEREPO_SERVER_REFUSED');
    const { repo, refuse } = await refusing(['aggregate'], 8000, 1);
    await next(closing(repo.live()));
    await refuse();
    // The stream may have caught up by itself, and then nothing is asked.
    await vi.waitFor(async () => {
      expect(ids(await next(closing(repo.live())))).toEqual([idOf(0)]);
      expect(warnings()).toEqual([expect.stringContaining('a second change stream')]);
    }, 20_000);
  });
});

describe("Atlas's code 8000", () => {
  const OWN_WORDS = "Failing command via 'failCommand' failpoint";

  /** A client for which the server's fail point has other words. */
  async function hearing(words, appName) {
    const url = new URL(mongo.uri());
    const target = Number(url.port);
    const proxy = createServer((client) => {
      const server = connect(target, '127.0.0.1');
      client.on('error', () => server.destroy()).pipe(server);
      server.on('error', () => client.destroy()).on('close', () => client.destroy());
      server.on('data', (chunk) => {
        if (chunk.includes(OWN_WORDS)) chunk.write(words.padEnd(OWN_WORDS.length), chunk.indexOf(OWN_WORDS));
        client.write(chunk);
      });
    });
    await once(proxy.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void proxy.close());
    Object.assign(url, { port: proxy.address().port, search: 'directConnection=true' });
    return mongoClient(url.href, { appName }).asPromise();
  }

  test.for([
    ['you are over your space quota, using 513 MB', 'internal', 500],
    ['$where is not allowed in this atlas tier', 'internal', 500],
    ['bad auth : Authentication failed.', 'permission-denied', 403],
    ['user is not allowed to do action [insert]', 'permission-denied', 403],
    ['(Unauthorized) not authorized on admin', 'permission-denied', 403],
  ])('with "%s" is %s', async ([words, code, status]) => {
    const appName = uniqueName();
    const { repo } = await seeded(await hearing(words, appName), []);
    await mongo.failCommand(appName, 'alwaysOn', { failCommands: ['insert'], errorCode: 8000 });
    const error = await failure(repo.create({ id: 'a' }));
    expect([error.code, toProblem(error).status]).toEqual([code, status]);
  });
});

describe('byDate', () => {
  const UNITS = ['minute', 'hour', 'day', 'week', 'month', 'year'];
  // The last is newer than the tables of some releases of Node.
  const ZONES = ['America/Asuncion', 'Asia/Almaty', 'Australia/Lord_Howe', 'Pacific/Apia', 'America/Coyhaique'].filter(
    (zone) => Intl.supportedValuesOf('timeZone').includes(zone),
  );
  const grouped = (unit, zone) => ({ groupBy: { start: byDate('at', unit, zone) }, compute: { size: count() } });
  const dated = (times) =>
    holding(
      { at: Date },
      times.map((time) => ({ at: new Date(time) })),
    );

  test.for(ZONES)('in %s is one pipeline that names no zone, and agrees with the live answer', async (zone) => {
    const changes = Calendar.of(zone).spans.slice(1);
    const july = range(48).map((hour) => Date.UTC(2026, 6, 1, hour, 30));
    const { repo, model } = await dated([...july, ...changes.flatMap(({ start }) => [start - 1, start])]);
    const commands = mongo.commandsOn(model);
    for (const unit of UNITS) {
      const rows = await repo.aggregate(grouped(unit, zone));
      expect(rows, unit).toEqual(await next(closing(repo.liveAggregate(grouped(unit, zone)))));
    }
    const pipelines = commands.map(({ command }) => JSON.stringify(command.pipeline)).filter(Boolean);
    expect(pipelines.filter((text) => text.includes('$group'))).toHaveLength(UNITS.length);
    expect(pipelines.join()).not.toContain(zone);
  });

  test.for(['1850-07-01T05:30Z', '2300-07-01T05:30Z'])('agrees with it for %s, beyond the table', async (date) => {
    const { repo } = await dated([date, '2020-01-01', '2020-01-01']);
    for (const unit of UNITS) {
      const query = grouped(unit, 'America/Chicago');
      expect(await repo.aggregate(query), unit).toEqual(await next(closing(repo.liveAggregate(query))));
    }
  });
});

test.for([
  ['names', () => 'a'],
  ['indexes', () => '0'],
  ['both', (depth) => (depth % 3 ? 'a' : '0')],
])('a path of 60 %s is grouped by, filtered and sorted within the deadline', async ([, stepAt]) => {
  const steps = range(60).map(stepAt);
  const path = ['any', ...steps].join('.');
  const nested = (leaf) => steps.reduceRight((child, key) => (key === '0' ? [child] : { [key]: child }), leaf);
  const values = { a: nested(1), b: nested(2), c: nested([3]), d: [[nested(4)]], e: 5 };
  const { repo } = await holding(
    { _id: String, any: Schema.Types.Mixed },
    Object.entries(values).map(([_id, any]) => ({ _id, any })),
  );
  const query = { groupBy: { key: path, day: byDate(path, 'day') }, compute: { size: count(), most: max(path) } };
  const rows = await repo.aggregate(query);
  expect(rows.map(({ key, size }) => `${key}: ${size}`)).toEqual(['null: 3', '1: 1', '2: 1']);
  expect(ids(await repo.find({ where: { [path]: 2 } }))).toEqual(['b']);
  expect(ids(await repo.find({ where: { [path]: some(3) } }))).toEqual(['c']);
  const page = { where: { [path]: not(null) }, orderBy: { [path]: 'asc' }, limit: 1 };
  const first = await repo.page(page);
  expect(ids((await repo.page({ ...page, after: first.next })).items)).toEqual(['b']);
});

test('startsWith takes a text that is longer than any pattern', async () => {
  const long = '$é.😀'.repeat(10_000);
  const texts = { whole: long, more: `${long}x`, other: `${long.slice(0, -2)}x`, later: `x${long}` };
  const { repo } = await holding(
    { _id: String, text: String, tags: [String], any: Schema.Types.Mixed },
    Object.entries(texts).map(([_id, text]) => ({ _id, text, tags: [text], any: _id === 'whole' ? text : [text] })),
  );
  const found = async (where) => ids(await repo.find({ where }));
  expect(await found({ text: startsWith(long) })).toEqual(['more', 'whole']);
  expect(await found({ text: not(startsWith(long)) })).toEqual(['later', 'other']);
  expect(await found({ tags: some(startsWith(long)) })).toEqual(['more', 'whole']);
  expect(await found({ any: startsWith(long) })).toEqual(['whole']);
  await repo.createMany([{ id: long }, { id: texts.other }]);
  expect(await found({ id: startsWith(long) })).toEqual([long]);
});

test('many skips more children than the server can hold for one parent', async () => {
  const text = 'x'.repeat(2 ** 20);
  const children = range(107).map((n) => ({ _id: idOf(n), parent: idOf(0), text }));
  const { repo } = await holding({ _id: String, parent: String, text: String }, children);
  const parents = (await seeded(mongo.client, numbered(2))).repo;
  const find = (offset) => parents.find({ include: { children: many(repo, 'parent', { offset, limit: 1 }) } });
  const shown = (records) => records.map((parent) => ids(parent.children));
  for (const offset of [20, 70, 105]) expect(shown(await find(offset))).toEqual([[idOf(offset)], []]);
  expect(shown(await transaction(mongo.client, () => find(105)))).toEqual([[idOf(105)], []]);
});

test.for([
  ['capped', { capped: 4096 }],
  ['time series', { timeseries: { timeField: 'at' } }],
])('a batch refuses a %s collection by name', async ([kind, options]) => {
  const model = mongo.model({ _id: String, at: Date }, options);
  await model.init();
  const repo = closing(new MongooseRepository(model));
  const error = await failure(batch((b) => range(2).forEach((n) => b.set(repo, idOf(n), { at: new Date() }))));
  expect(error).toMatchObject({ code: 'unsupported', message: expect.stringContaining(kind) });
});

test('explain works on a connection with timeoutMS', async () => {
  const { repo } = await seeded(await mongoClient(mongo.uri(), { timeoutMS: 30_000 }).asPromise(), numbered(1));
  expect((await repo.explain({ where: { n: 1 } })).server).toContain('filter on n');
});

describe('a RangeError', () => {
  test('of a record that is too large is invalid, whatever its stack says', async () => {
    const { stackTraceLimit } = Error;
    onTestFinished(() => void (Error.stackTraceLimit = stackTraceLimit));
    Error.stackTraceLimit = 0;
    const { repo } = await seeded(mongo.client, numbered(1));
    const note = 'x'.repeat(18 * 2 ** 20);
    for (const write of [() => repo.create({ id: 'a', note }), () => repo.update(idOf(0), { note })]) {
      expect(await failure(write())).toMatchObject({ code: 'invalid', message: expect.stringContaining('16 MB') });
    }
  });

  test('of a hook comes back unchanged, whatever its stack says', async () => {
    const schema = new Schema(FIELDS).pre('save', function writeBson() {
      Buffer.alloc(4).write('text', 5);
    });
    const { repo } = await seeded(mongo.client, [], schema);
    expect(await failure(repo.create({ id: 'a' }))).toMatchObject({ name: 'RangeError', code: 'ERR_OUT_OF_RANGE' });
  });
});
