import { increment, serverTime, unset, type Patch, type Repository, type WithId } from 'liverepo';
import { FirebaseRepository, nested } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import { consume, consumerStatus, forgetConsumer, work } from 'liverepo/workers';
import type { ConsumeOptions, ConsumerStatus, WorkOptions } from 'liverepo/workers';
import type { Model } from 'mongoose';
import { z } from 'zod';
import { db, typeOf } from './support.js';

const schema = z.object({
  tenant: z.string(),
  status: z.enum(['queued', 'done', 'failed']),
  tries: z.number(),
  token: z.string(),
  doneAt: z.date().optional(),
  mail: z.object({ to: z.string() }),
});
type Job = z.infer<typeof schema>;
type Row = WithId<Job>;
declare const Jobs: Model<Job>;
declare const signal: AbortSignal;
declare const flag: boolean;
const name = 'search';
const queued = { where: { status: 'queued' } } as const;

const rtdb = new FirebaseRepository<Job>(db.ref('jobs'));
const mongo = new MongooseRepository(Jobs);
const hiddenRtdb = new FirebaseRepository(db.ref('jobs'), { schema, hidden: ['token'] });
const hiddenMongo = new MongooseRepository(Jobs, { hidden: ['token'] });

// Events.
typeOf(consume(rtdb, undefined, () => {}, { name })).is<Promise<void>>();
consume(rtdb, {}, (event) => typeOf(event.type).is<'added' | 'changed' | 'removed'>(), { name });
consume(rtdb, queued, (event) => event.type !== 'removed' && typeOf(event.record).is<Row>(), { name });
consume(mongo, queued, (event) => event.type !== 'removed' && typeOf(event.record).is<Row>(), { name });
consume(mongo, {}, (_, { signal }) => typeOf(signal).is<AbortSignal>(), { name });
consume(
  mongo,
  {},
  (_, { key, attempt, term }) => typeOf([key, attempt, term] as const).is<readonly [string, number, number]>(),
  { name },
);
// @ts-expect-error Property 'record' does not exist
consume(rtdb, {}, (event) => event.record, { name });
// @ts-expect-error 'name' is missing
consume(rtdb, {}, () => {}, { signal });
// @ts-expect-error 'orderBy' does not exist
consume(mongo, { orderBy: { tries: 'asc' } }, () => {}, { name });
// @ts-expect-error "qeued"
consume(mongo, { where: { status: 'qeued' } }, () => {}, { name });

// `select`, `omit` and `previous`.
type Tries = { id: string; tries: number };
const withPrevious = { name, previous: true } as const;
consume(rtdb, { select: ['tries'] }, (e) => e.type === 'added' && typeOf(e.record).is<Tries>(), { name });
consume(rtdb, { select: ['tries'] }, (e) => e.type !== 'added' && typeOf(e.previous).is<Tries>(), withPrevious);
consume(mongo, { select: ['tries'] }, (e) => e.type !== 'added' && typeOf(e.previous).is<Tries>(), {
  name,
  previous: true,
});
// @ts-expect-error Property 'mail' does not exist
consume(mongo, { omit: ['mail'] }, (event) => event.type === 'added' && event.record.mail, { name });
// @ts-expect-error Property 'previous' does not exist
consume(rtdb, {}, (event) => event.type === 'added' && event.previous, withPrevious);
// @ts-expect-error Property 'previous' does not exist
consume(rtdb, {}, (event) => event.type === 'changed' && event.previous, { name });
// @ts-expect-error Property 'previous' does not exist
consume(mongo, {}, (event) => event.type === 'changed' && event.previous, { name, previous: flag });

// Hidden fields can be filtered by and written, and are not given.
consume(hiddenRtdb, { where: { token: 'a' } }, (e) => e.type === 'added' && typeOf(e.record.tries).is<number>(), {
  name,
});
consume(hiddenMongo, { where: { token: 'a' } }, (e) => e.type === 'added' && typeOf(e.record.tries).is<number>(), {
  name,
});
work(hiddenRtdb, { where: { token: 'a' } }, () => ({ token: 'b' }));
work(hiddenMongo, { where: { token: 'a' } }, () => ({ token: 'b' }));
// @ts-expect-error Property 'token' does not exist
consume(hiddenRtdb, {}, (event) => event.type === 'added' && event.record.token, { name });
// @ts-expect-error Property 'token' does not exist
consume(hiddenMongo, {}, (event) => event.type === 'removed' && event.previous.token, withPrevious);
// @ts-expect-error Property 'token' does not exist
work(hiddenRtdb, queued, (job) => (void job.token, null));
// @ts-expect-error Property 'token' does not exist
work(hiddenMongo, queued, (job) => (void job.token, null));

// Scopes and views.
const [ourRtdb, ourMongo] = [rtdb.scope({ tenant: 'a' }), mongo.scope({ tenant: 'a' })];
const everywhere = nested<{ text: string }>(db, 'rooms/$room/messages').all<'room'>();
type Message = { id: string; text: string; room: string };
consume(ourRtdb, {}, (event) => event.type === 'added' && typeOf(event.record).is<Row>(), { name });
consume(ourMongo, {}, (event) => event.type === 'added' && typeOf(event.record).is<Row>(), { name });
work(ourRtdb, queued, (job) => (typeOf(job).is<Row>(), { status: 'done' }));
work(ourMongo, queued, (job) => (typeOf(job).is<Row>(), { status: 'done' }));
consume(everywhere, { where: { room: 'a' } }, (e) => e.type === 'added' && typeOf(e.record).is<Message>(), { name });
typeOf(await consumerStatus(everywhere, name)).is<ConsumerStatus>();
typeOf(forgetConsumer(ourMongo, name, { signal })).is<Promise<void>>();
// @ts-expect-error is not assignable to parameter of type 'Repository
work(everywhere, {}, () => null);

// Jobs and patches.
typeOf(work(rtdb, { ...queued, orderBy: { tries: 'asc' } }, () => null)).is<Promise<void>>();
work(rtdb, { select: ['tries'] }, (job, { attempt }) => (typeOf(job).is<Tries>(), { tries: attempt }));
work(rtdb, queued, async () => ({ status: 'done' }));
work(mongo, queued, async () => ({ status: 'done' }));
work(rtdb, queued, async ({ tries }) => (tries > 1 ? null : { status: flag ? 'done' : 'failed', tries: increment(1) }));
work(mongo, queued, async () => ({ status: 'done', doneAt: serverTime(), 'mail.to': 'a' }));
work(mongo, queued, async (job, { signal }) => {
  signal.throwIfAborted();
  if (job.tries > 1) return { status: 'failed', doneAt: unset() };
  return { status: 'done' };
});
work(rtdb, queued, () => null, { attempts: 3, onGiveUp: () => ({ status: 'failed' }) });
work(mongo, { select: ['tries'] }, () => null, {
  attempts: 3,
  onGiveUp: async (job, error) => (typeOf(job).is<Tries>(), typeOf(error).is<unknown>(), { status: 'failed' }),
});
// @ts-expect-error "finished"
work(rtdb, queued, async () => ({ status: 'finished' }));
// @ts-expect-error "finished"
work(mongo, queued, () => null, { attempts: 3, onGiveUp: () => ({ status: 'finished' }) });
// @ts-expect-error state
work(rtdb, queued, async () => ({ state: 'done' }));
// @ts-expect-error state
work(mongo, queued, () => ({ state: 'done' }));
// @ts-expect-error is not assignable
work(mongo, queued, () => ({ status: increment(1) }));
// @ts-expect-error void
work(rtdb, queued, async () => {});
// @ts-expect-error undefined
work(mongo, queued, () => (flag ? null : undefined));
// @ts-expect-error 'limit' does not exist
work(mongo, { limit: 1 }, () => null);

// Options that were typed apart, and code that is generic.
declare const consuming: ConsumeOptions;
declare const working: WorkOptions<Row, { status: 'failed' }>;
declare const plain: WorkOptions;
consume(rtdb, {}, () => {}, consuming);
work(mongo, queued, () => null, working);
work(mongo, queued, () => null, plain);
export function drain<T extends object>(repository: Repository<T>): Promise<void>[] {
  return [consume(repository, {}, ({ id }) => id, { name }), work(repository, {}, () => null)];
}
export function finish<T extends Job>(repository: Repository<T>, patch: Patch<T>): Promise<void>[] {
  return [work(repository, queued, async () => ({ status: 'done' })), work(repository, queued, () => patch)];
}
declare const patch: Patch<Job>;
declare const lists: Repository<{ items: { qty: number }[] }>;
work(mongo, queued, async () => patch);
work(lists, {}, (job) => ({ [`items.${job.items.length}.qty`]: 1 }));
work(new FirebaseRepository(db.ref('untyped')), queued, () => ({ status: 'done', anything: 1 }));
work(lists, {}, async () => ({ items: [{ qty: 1 }] }));
