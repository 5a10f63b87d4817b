import { setTimeout as delay } from 'node:timers/promises';
import { countOf, many, type ClosableIterator, type WithId } from 'liverepo';
import { MongooseRepository } from 'liverepo/mongoose';
import { Schema, type Connection, type Model } from 'mongoose';
import { loadEarlierBuild } from '../fixtures/earlier-build.js';
import { together } from '../fixtures/watches.js';
import type { Bench } from '../harness/bench.js';
import { checkSameAnswer, timed, type Trial } from '../harness/trial.js';
import { figure } from '../support/format.js';
import { liveHeap, settledHeap } from '../support/heap.js';
import { times } from '../support/lists.js';

interface Post {
  author: string;
  rank: number;
}

type Posts = Pick<MongooseRepository<Post>, 'live'>;

/** Live queries that have not started, and the way to their first results: a line for each author. */
interface Start extends AsyncDisposable {
  firstResults(): Promise<string[]>;
}

const AUTHORS = 5000;
const RANKS = [0, 1, 2];
const TOP_TWO = { orderBy: { rank: 'desc' }, limit: 2 } as const;
const PATIENT = { timeout: Infinity };
/** A commit in which each live query had a read of its own. */
const EARLIER = '10861a4';

export async function mongoStartCommands(bench: Bench): Promise<void> {
  const size = bench.scaled(AUTHORS);
  await seedPosts(bench, size, RANKS);
  const connection = await bench.connectMongo({ monitorCommands: true });
  const authorModel = connection.model('authors', new Schema({ _id: String }), 'authors');
  await authorModel.insertMany(times(size, (index) => ({ _id: authorOf(index) })));
  const [authors, posts] = [new MongooseRepository(authorModel), new MongooseRepository(await postModel(connection))];
  let commands = 0;
  connection.getClient().on('commandStarted', () => commands++);

  async function count(label: string, each: string, start: Start): Promise<void> {
    commands = 0;
    await using started = start;
    const { answer, durations } = await timeStart(started);
    checkSameAnswer('liverepo', linesFor(size, each), answer);
    const [work, context] = [`Mongo, commands to start ${label}`, `in ${figure(durations[0] ?? NaN)} ms`];
    bench.results.push({ kind: 'count', work, unit: 'commands', count: commands, target: 50, context });
  }

  const parents = `of ${figure(size)} parents`;
  const withPosts = (query: Partial<typeof TOP_TWO>): Start =>
    startOne(authors.live({ include: { posts: many(posts, 'author', query) } }, PATIENT), (row) => ranksOf(row.posts));
  await count(`a live \`many\` ${parents}`, '0,1,2', withPosts({}));
  await count(`a live \`many\` ${parents}, with \`orderBy\` and \`limit\``, '2,1', withPosts(TOP_TWO));
  const counts = authors.live({ include: { posts: countOf(posts, 'author') } }, PATIENT);
  await count(
    `a live \`countOf\` ${parents}`,
    '3',
    startOne(counts, (row) => String(row.posts)),
  );
  const queries = `${figure(size)} queries that differ in one value`;
  await count(queries, '0,1,2', startEach(posts, size));
  await count(`${queries}, with \`orderBy\` and \`limit\``, '2,1', startEach(posts, size, TOP_TWO));
}

/** The database is far, so that the inserts are sure to arrive while the first reads are under way. */
export async function mongoStartHeap(bench: Bench): Promise<void> {
  const [size, inserts] = [bench.scaled(AUTHORS), bench.scaled(2000)];
  const writer = await seedPosts(bench, size, [0]);
  const posts = new MongooseRepository(
    await postModel((await bench.connectFarMongo({ maxConnecting: 100 })).connection),
  );
  // It keeps the change stream open, as the other queries of a running service would.
  await using resident = posts.live({ where: { author: 'resident' } });
  await resident.next();

  async function peakBeside(write: () => Promise<unknown>): Promise<number> {
    await using start = startEach(posts, size);
    const work = Promise.all([start.firstResults(), write()]);
    const peak = await peakHeapDuring(work);
    checkSameAnswer('liverepo', linesFor(size, '0'), (await work)[0]);
    return peak;
  }
  const quiet = (): Promise<void> => Promise.resolve();
  // The first pass compiles the code and fills the connection pool.
  await peakBeside(quiet);
  const idle = await settledHeap();
  const small = await peakBeside(quiet);
  const large = await peakBeside(() =>
    writer.collection.insertMany(times(inserts, (rank) => ({ author: 'nobody', rank }))),
  );
  const work = `Mongo, what ${figure(size)} starting queries add, beside no and ${figure(inserts)} irrelevant inserts`;
  bench.results.push({ kind: 'growth', work, idle, small: small - idle, large: large - idle, target: 1.2 });
}

export async function mongoStartDistinct(bench: Bench): Promise<void> {
  const size = bench.scaled(100_000);
  await seedPosts(bench, size, [0]);

  async function startWith(Repository: typeof MongooseRepository): Promise<Trial> {
    const posts = new Repository(await postModel(await bench.connectMongo()));
    await settledHeap();
    await using start = startEach(posts, size);
    const trial = await timeStart(start);
    checkSameAnswer('A side', linesFor(size, '0'), trial.answer);
    return trial;
  }
  let earlier: typeof MongooseRepository | undefined;
  const run = async (): Promise<Trial> => startWith((earlier ??= (await loadEarlierBuild(EARLIER)).MongooseRepository));
  await bench.compare({
    work: `Mongo, ${figure(size)} distinct live queries, to their first results`,
    liverepo: () => startWith(MongooseRepository),
    baselines: [{ name: `liverepo at \`${EARLIER}\``, target: 5, run }],
    warmUp: 0,
    rounds: 1,
  });
}

function timeStart(start: Start): Promise<Trial> {
  return timed(
    () => start.firstResults(),
    (lines) => lines,
  )();
}

function startOne<Row extends { id: string }>(live: ClosableIterator<Row[]>, show: (row: Row) => string): Start {
  return {
    ...together([live]),
    firstResults: async () => ((await live.next()).value ?? []).map((row) => `${row.id} ${show(row)}`),
  };
}

/** A query for each author. Making them is part of the start. */
function startEach(posts: Posts, size: number, query: Partial<typeof TOP_TWO> = {}): Start {
  const all: ClosableIterator<WithId<Post>[]>[] = [];
  return {
    ...together(all),
    async firstResults() {
      for (let index = 0; index < size; index++)
        all.push(posts.live({ where: { author: authorOf(index) }, ...query }, PATIENT));
      const results = await Promise.all(all.map((live) => live.next()));
      return results.map(({ value = [] }) => `${value[0]?.author} ${ranksOf(value)}`);
    },
  };
}

async function peakHeapDuring(work: Promise<unknown>): Promise<number> {
  const isDone = work.then(() => true);
  let [peak, pause] = [0, 50];
  while (!(await Promise.race([isDone, delay(pause, false)]))) {
    const start = performance.now();
    peak = Math.max(peak, liveHeap());
    // A large heap is slow to collect, and the work must get its share of the time.
    pause = Math.max(50, performance.now() - start);
  }
  return Math.max(peak, liveHeap());
}

function authorOf(index: number): string {
  return `author-${String(index).padStart(6, '0')}`;
}

function ranksOf(posts: readonly Post[]): string {
  return posts.map(({ rank }) => rank).join();
}

function linesFor(size: number, each: string): string[] {
  return times(size, (index) => `${authorOf(index)} ${each}`);
}

async function postModel(connection: Connection): Promise<Model<Post>> {
  const schema = new Schema<Post>({ author: String, rank: Number }).index({ author: 1, rank: -1 });
  const model = connection.model('posts', schema, 'posts');
  await model.init();
  return model;
}

/** Gives each author a post of each rank. Their ids are in the order of the ranks. */
async function seedPosts(bench: Bench, authors: number, ranks: readonly number[]): Promise<Model<Post>> {
  const model = await postModel(await bench.connectMongo());
  await model.collection.insertMany(
    ranks.flatMap((rank) => times(authors, (index) => ({ author: authorOf(index), rank }))),
  );
  return model;
}
