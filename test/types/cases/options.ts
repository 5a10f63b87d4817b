import { batch, everything, fromCallback, fromListener, gather, gt } from 'liverepo';
import type { ClientSession } from 'mongoose';
import { flights, typeOf } from './support.js';

const where = { delay: gt(0) };
typeOf(await flights.get('a', { where, select: ['delay'] })).is<{ id: string; delay: number } | null>();
flights.getOrThrow('a', { where });
flights.getMany(['a'], { where });
flights.liveOne('a', { where });
// @ts-expect-error 'dealy' does not exist
flights.get('a', { where: { dealy: 1 } });
// @ts-expect-error is not assignable
flights.liveOne('a', { where: { delay: 'long' } });

declare const session: ClientSession;
const flight = await flights.getOrThrow('a', { session });
flights.find({}, { session });
flights.count({}, { session: null });
flights.stream({}, { session });
flights.forEach({}, () => {}, { session });
flights.aggregate({}, { session });
flights.create(flight, { session });
flights.set('a', flight, { session, select: ['delay'] });
flights.update('a', {}, { session, where });
flights.modify('a', (old) => old, { session });
flights.merge('a', {}, { session });
flights.take('a', { session });
flights.delete('a', { session });
flights.createMany([], { session });
flights.deleteMany({ where: everything() }, { session });
batch(() => {}, { session });
// @ts-expect-error is not assignable
flights.find({}, { session: 'abc' });
// @ts-expect-error Promise<ClientSession>
flights.find({}, { session: Promise.resolve(session) });
// @ts-expect-error 'session' does not exist
flights.live({}, { session });
// @ts-expect-error 'session' does not exist
flights.liveOne('a', { session });
// @ts-expect-error 'session' does not exist
flights.watch({}, { session });
// @ts-expect-error 'session' does not exist
flights.liveAggregate({}, { session });
// @ts-expect-error 'session' does not exist
flights.waitFor({}, { session });
// @ts-expect-error 'session' does not exist
gather({}, { session });
// @ts-expect-error 'session' does not exist
fromCallback(() => {}, { session });
// @ts-expect-error 'session' does not exist
fromListener(() => () => {}, { session });
