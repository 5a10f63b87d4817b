import { append, appendUnique, batch, count, countOf, gt, increment, many, max, sum, unset, without } from 'liverepo';
import { MongooseRepository, transaction } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect, test } from 'vitest';
import { byId, collect, fold, follow } from '../support/consumers.js';
import { uniqueName } from '../support/servers.js';
import { ADA, BO, CY, NEW, OTHER, recordsOf, saving, twins, type Subject } from './twins.js';

const DEE = { name: 'Dee', team: 'blue', n: 8, tags: ['z'], note: 'new', extra: { city: 'Oslo' } };
const ED = { name: 'Ed', note: 'newer' };

/** Each write through a repository, beside the Mongoose code that it replaces. */
function writesOf({ destroy = (document) => document.deleteOne() }: Subject) {
  const destroying = async (Model, ...ids) => {
    for (const id of ids) await destroy(await Model.findById(id));
  };
  const setting = (id, fields) => (Model) => saving(Model, id, (document) => document.set(fields));
  const creating = (Model) => Model.create({ _id: NEW, ...DEE });
  const three = async (Model) => {
    await creating(Model);
    await setting(ADA, { note: 'third' })(Model);
    await destroying(Model, BO);
  };
  return {
    create: [(repo) => repo.create({ id: NEW, ...DEE }), creating],
    createMany: [
      (repo) =>
        repo.createMany([
          { id: NEW, ...DEE },
          { id: OTHER, ...ED },
        ]),
      async (Model) => [await creating(Model), await Model.create({ _id: OTHER, ...ED })],
    ],
    'set of a new record': [(repo) => repo.set(NEW, DEE), creating],
    'set of a record that was read': [
      async (repo) => repo.set(ADA, { ...(await repo.get(ADA)), name: 'Eve', note: 'third' }),
      setting(ADA, { name: 'Eve', note: 'third' }),
    ],
    update: [(repo) => repo.update(ADA, { name: 'Eve' }), setting(ADA, { name: 'Eve' })],
    'update that changes nothing': [(repo) => repo.update(ADA, { name: 'Ada' }), setting(ADA, { name: 'Ada' })],
    'update of text and an object': [
      (repo) => repo.update(ADA, { note: 'third', extra: { zip: 1 } }, { where: { team: 'red' } }),
      setting(ADA, { note: 'third', extra: { zip: 1 } }),
    ],
    'update with increment and unset': [
      (repo) => repo.update(ADA, { n: increment(2), note: unset() }),
      setting(ADA, { n: 3, note: undefined }),
    ],
    'update of arrays': [
      async (repo) => {
        await repo.update(ADA, { tags: append('y') });
        await repo.update(BO, { tags: appendUnique('x') });
        await repo.update(CY, { tags: without('x') });
      },
      async (Model) => {
        await saving(Model, ADA, ({ tags }) => tags.push('y'));
        await saving(Model, BO, ({ tags }) => tags.addToSet('x'));
        await saving(Model, CY, ({ tags }) => tags.pull('x'));
      },
    ],
    modify: [
      (repo) => repo.modify(ADA, (record) => ({ ...record, note: `${record.note}!` })),
      setting(ADA, { note: 'first!' }),
    ],
    merge: [(repo) => repo.merge(CY, { note: 'third' }), setting(CY, { note: 'third' })],
    'merge of a new record': [(repo) => repo.merge(NEW, ED), (Model) => Model.create({ _id: NEW, ...ED })],
    updateMany: [
      (repo) => repo.updateMany({ where: { team: 'red' } }, { note: 'all' }),
      async (Model) => [await setting(ADA, { note: 'all' })(Model), await setting(BO, { note: 'all' })(Model)],
    ],
    delete: [(repo) => repo.delete(ADA), (Model) => destroying(Model, ADA)],
    take: [(repo) => repo.take(ADA), (Model) => destroying(Model, ADA)],
    deleteMany: [(repo) => repo.deleteMany({ where: { team: 'red' } }), (Model) => destroying(Model, ADA, BO)],
    batch: [
      (repo) =>
        batch((writes) => {
          writes.set(repo, NEW, DEE);
          writes.merge(repo, ADA, { note: 'third' });
          writes.delete(repo, BO);
        }),
      three,
    ],
    transaction: [
      (repo, { db }) =>
        transaction(db, async () => {
          await repo.create({ id: NEW, ...DEE });
          await repo.update(ADA, { note: 'third' });
          await repo.delete(BO);
        }),
      three,
    ],
  };
}

/** Runs a model through every method of a repository, and judges each by what plain Mongoose code does. */
export function testEveryMethod(subject: Subject) {
  const writes = writesOf(subject);

  test.for(Object.keys(writes))('%s leaves what Mongoose would', async (name) => {
    const { repo, Model, Plain, expectSameState } = await twins(subject);
    const [viaRepository, viaMongoose] = writes[name];
    await viaRepository(repo, Model);
    await viaMongoose(Plain);
    await expectSameState();
  });

  test('a write gives the record that the model then reads, and take the one that it read before', async () => {
    const { repo, Model } = await twins(subject);
    const [ada] = await recordsOf(Model);
    expect(await repo.take(ADA)).toEqual(ada);
    expect(await repo.take(ADA)).toBeNull();
    for (const write of [
      () => repo.create({ id: NEW, ...DEE }),
      () => repo.update(NEW, { note: 'third' }),
      () => repo.modify(NEW, (record) => ({ ...record, extra: { zip: 1 } })),
      () => repo.set(NEW, ED),
    ])
      expect([await write()]).toEqual(await recordsOf(Model, { _id: NEW }));
  });

  test('racing updates all count', async () => {
    const { repo, Model } = await twins(subject);
    const repos = [repo, new MongooseRepository(Model, subject.options)];
    await Promise.all([...repos, ...repos].map((each) => each.update(ADA, { n: increment(1) })));
    expect(await Model.findById(ADA)).toMatchObject({ n: 5, note: 'first' });
  });

  test('every read gives what the model finds', async () => {
    const { repo, Model } = await twins(subject);
    await writes.delete[1](Model);
    const all = await recordsOf(Model);
    const [bo, cy] = all;
    expect(await repo.find()).toEqual(all);
    expect(await collect(repo.stream())).toEqual(all);
    const visited = [];
    await repo.forEach({}, (record) => void visited.push(record));
    expect(visited).toEqual(all);
    expect([await repo.get(ADA), await repo.getOrThrow(BO)]).toEqual([null, bo]);
    expect(await repo.getMany([CY, ADA, BO])).toEqual([cy, null, bo]);
    expect(await repo.findOne({ where: { team: 'red' } })).toEqual(bo);
    expect(await repo.find({ select: ['note'] })).toEqual([{ id: BO, note: 'second' }, { id: CY }]);
    expect(await repo.get(BO, { omit: ['note'] })).toEqual({ ...bo, note: undefined });
    expect(await repo.count({ where: { n: gt(0) } })).toBe(await Model.countDocuments({ n: { $gt: 0 } }));
    const paging = { orderBy: { n: 'desc' }, limit: 1, total: true };
    const first = await repo.page(paging);
    expect(first).toMatchObject({ items: [cy], total: 2 });
    expect((await repo.page({ ...paging, after: first.next })).items).toEqual([bo]);
    expect((await repo.explain({ where: { team: 'red' } })).server).toContain('filter on team');

    const teams = await teamsBeside(Model);
    const include = { size: countOf(repo, 'team'), best: many(repo, 'team', { orderBy: { n: 'asc' }, limit: 1 }) };
    expect(await teams.find({ include })).toEqual([
      { id: 'blue', size: 1, best: [cy] },
      { id: 'red', size: 1, best: [bo] },
    ]);
  });

  test('live queries and aggregates follow what Mongoose code writes', async () => {
    const { repo, Model } = await twins(subject);
    const byTeam = { groupBy: { team: 'team' }, compute: { size: count(), total: sum('n'), top: max('n') } };
    const teams = await teamsBeside(Model);
    const [list, bo, events, size, rows, counted] = [
      ...[repo.live(), repo.liveOne(BO), repo.watch(), repo.liveCount(), repo.liveAggregate(byTeam)],
      teams.live({ include: { size: countOf(repo, 'team') } }),
    ].map(follow);

    async function expectCaughtUp() {
      const all = await recordsOf(Model);
      const groups = await Model.aggregate([
        { $group: { _id: '$team', size: { $sum: 1 }, total: { $sum: '$n' }, top: { $max: '$n' } } },
        { $sort: { _id: 1 } },
      ]);
      const expected = groups.map(({ _id, ...measures }) => ({ team: _id, ...measures }));
      expect(await repo.aggregate(byTeam)).toEqual(expected);
      await rows.until(expected);
      await counted.until(groups.map((group) => ({ id: group._id, size: group.size })));
      await list.until(all);
      await bo.until(byId(all)[BO] ?? null);
      await events.until(byId(all), () => fold(events.values));
      await size.until(all.length);
    }
    await expectCaughtUp();
    const waiting = repo.waitFor({ where: { id: NEW } });
    await writes.batch[1](Model);
    expect([await waiting]).toEqual(await recordsOf(Model, { _id: NEW }));
    await expectCaughtUp();
  });
}

async function teamsBeside({ db }) {
  const Team = db.model(uniqueName(), new mongoose.Schema({ _id: String }, { versionKey: false }));
  await Team.create([{ _id: 'blue' }, { _id: 'red' }]);
  return new MongooseRepository(Team);
}
