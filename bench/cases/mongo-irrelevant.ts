import { randomBytes } from 'node:crypto';
import { MongooseRepository } from 'liverepo/mongoose';
import { Schema, type Connection, type Model } from 'mongoose';
import { during, followLookUps } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { checkSameAnswer, type Side, type Trial } from '../harness/trial.js';
import { bytes, figure } from '../support/format.js';
import { times } from '../support/lists.js';

interface Article {
  _id: string;
  tenant: string;
  views: number;
  body: string;
}

/** Turns some work into a side, which says what the work cost. */
type Meter = (work: () => Promise<string[]>) => Side;
/** Makes the updates, and gives the views of our one article once a last update of it has been heard. */
type Follow = (meter: Meter, update: () => Promise<unknown>) => Promise<Trial>;

const BODY_BYTES = 50_000;
const OTHERS = 200;
const OURS = { _id: 'ours', tenant: 'ours', views: 0, body: '' };
const RAW = 'a raw stream with look-ups';

export async function mongoIrrelevantBytes(bench: Bench): Promise<void> {
  const writer = await seedArticles(bench);
  const { link, connection } = await bench.connectFarMongo({});
  const { live, raw } = await followers(articleModel(connection), writer);
  const meter: Meter = (work) => link.timed(work, (answer) => answer);
  const patches = { 'a small field': smallChange, 'its large field': () => ({ body: newBody() }) };

  for (const [label, patch] of Object.entries(patches)) {
    const update = (): Promise<unknown> => updateOthers(writer, OTHERS, patch);
    const [ours, theirs] = [await live(meter, update), await raw(meter, update)];
    checkSameAnswer('liverepo', theirs.answer, ours.answer);
    bench.results.push({
      kind: 'count',
      work: `Mongo, bytes for an irrelevant update of a 50 kB document, ${label}`,
      unit: 'bytes',
      count: bytesEach(ours),
      target: 599,
      context: `${bytes(bytesEach(theirs))} for ${RAW}`,
    });
  }
}

export async function mongoIrrelevantCpu(bench: Bench): Promise<void> {
  const updates = bench.scaled(5000);
  const writer = await seedArticles(bench);
  const { live, raw, nobody } = await followers(articleModel(await bench.connectMongo()), writer);
  const meter: Meter = (work) => async () => {
    const before = await serverCpu(writer.db);
    const answer = await work();
    return { durations: [(await serverCpu(writer.db)) - before], answer };
  };
  const update = (): Promise<unknown> => updateOthers(writer, updates, smallChange);
  await bench.compare({
    work: `Mongo, server CPU added to ${figure(updates)} irrelevant updates of 50 kB documents`,
    liverepo: () => live(meter, update),
    baselines: [{ name: RAW, target: 4, run: () => raw(meter, update) }],
    common: { name: 'the updates with no stream', run: () => nobody(meter, update) },
    warmUp: 1,
    rounds: 5,
  });
}

/** Changes come in order, so a side that has heard the last update has dealt with all the others. */
async function followers(
  model: Model<Article>,
  writer: Model<Article>,
): Promise<Record<'live' | 'raw' | 'nobody', Follow>> {
  await model.init();
  const articles = new MongooseRepository(model);
  const setViews = (views: number): Promise<unknown> => writer.updateOne({ _id: OURS._id }, { views });
  const untilHeard = (update: () => Promise<unknown>, hear: () => Promise<number | undefined>) => async () => {
    await update();
    await setViews(1);
    return [`${await hear()} views`];
  };
  return {
    async live(meter, update) {
      await setViews(0);
      await using results = articles.live({ where: { tenant: OURS.tenant } });
      await results.next();
      return await meter(untilHeard(update, async () => (await results.next()).value?.[0]?.views))();
    },
    async raw(meter, update) {
      await setViews(0);
      let onViews: (views: number) => void;
      const heard = new Promise<number>((resolve) => (onViews = resolve));
      const stream = await followLookUps<Article>(
        model,
        ({ tenant, views }) => tenant === OURS.tenant && onViews(views),
      );
      return during(stream, meter(untilHeard(update, () => heard)));
    },
    async nobody(meter, update) {
      await setViews(0);
      return meter(untilHeard(update, async () => (await writer.findById(OURS._id).lean())?.views))();
    },
  };
}

function articleModel(connection: Connection): Model<Article> {
  const schema = new Schema<Article>({
    _id: String,
    tenant: { type: String, index: true },
    views: Number,
    body: String,
  });
  return connection.model('articles', schema, 'articles');
}

async function seedArticles(bench: Bench): Promise<Model<Article>> {
  const writer = articleModel(await bench.connectMongo());
  await writer.init();
  const others = times(OTHERS, (index) => ({
    _id: `other-${index}`,
    tenant: `tenant-${index}`,
    views: 0,
    body: newBody(),
  }));
  await writer.insertMany([OURS, ...others]);
  return writer;
}

function newBody(): string {
  return randomBytes(BODY_BYTES / 2).toString('hex');
}

let lastViews = 0;

/** Never the value that is stored, since an update that changes nothing makes no event. */
function smallChange(): Partial<Article> {
  return { views: ++lastViews };
}

async function updateOthers(writer: Model<Article>, count: number, patch: () => Partial<Article>): Promise<void> {
  const updates = times(count, (index) => ({
    updateOne: { filter: { _id: `other-${index % OTHERS}` }, update: { $set: patch() } },
  }));
  const { modifiedCount } = await writer.db.collection<Article>('articles').bulkWrite(updates);
  if (modifiedCount !== count) throw new Error(`Only ${modifiedCount} of ${count} updates changed a document.`);
}

function bytesEach({ traffic }: Trial): number {
  return (traffic?.bytes ?? NaN) / OTHERS;
}

/** The milliseconds of CPU that the mongod process has used, by its own count. */
async function serverCpu(connection: Connection): Promise<number> {
  const status = await connection.getClient().db().admin().serverStatus();
  const { user_time_us: user, system_time_us: system } = status.extra_info as Record<string, number | undefined>;
  if (user === undefined || system === undefined) throw new Error('This mongod does not report its CPU time.');
  return (user + system) / 1000;
}
