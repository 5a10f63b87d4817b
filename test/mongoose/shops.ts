import { and, count, increment } from 'liverepo';
import { native } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { expect } from 'vitest';
import { collect, failure, ids, idOf, range } from '../support/consumers.js';

export const point = (longitude) => ({ type: 'Point', coordinates: [longitude, 0] });
export const TEA = { $text: { $search: 'tea' } };
export const NEAR = { at: { $near: { $geometry: point(90) } } };
export const FIELDS = {
  tenant: String,
  name: { type: String, lowercase: true },
  n: Number,
  owner: mongoose.Schema.Types.ObjectId,
  items: [new mongoose.Schema({ qty: Number }, { _id: false })],
  at: {},
};
export const withIndexes = (schema) => schema.index({ name: 'text' }).index({ at: '2dsphere' });
/** The later, the nearer. Every third is another tenant's. */
export const shops = (length) =>
  range(length).map((n) => ({ _id: idOf(n), tenant: n % 3 === 2 ? 'y' : 'x', name: 'tea', n, at: point(n / 100) }));

export async function expectFailure(promise, code, words) {
  expect(await failure(promise)).toMatchObject({ code, message: expect.stringContaining(words) });
}

/** Of six shops, `filter` matches all, and the tenant leaves four. */
export async function checkEveryCall(repo, filter) {
  const where = and({ tenant: 'x' }, native(filter));
  const own = [0, 1, 3, 4].map(idOf);
  const [mine, theirs] = [idOf(0), idOf(2)];
  expect(ids(await repo.find({ where })).sort()).toEqual(own);
  expect(ids(await repo.find({ where, orderBy: { n: 'desc' }, limit: 2 }))).toEqual([idOf(4), idOf(3)]);
  expect(ids(await collect(repo.stream({ where }))).sort()).toEqual(own);
  expect(await repo.forEach({ where }, () => {})).toBe(4);
  expect(ids(await repo.getMany([mine, theirs], { where }))).toEqual([mine, null]);
  expect((await repo.explain({ where })).server).toContain('apply a native filter');
  if (filter !== NEAR) {
    expect(await repo.count({ where })).toBe(4);
    expect(await repo.aggregate({ where, compute: { all: count() } })).toEqual({ all: 4 });
  }
  await expectFailure(repo.update(theirs, { n: 9 }, { where }), 'not-found', 'matches "where"');
  expect(await repo.take(theirs, { where })).toBe(null);
  expect(await repo.update(mine, { n: 9 }, { where })).toMatchObject({ n: 9 });
  expect(await repo.updateMany({ where }, { n: increment(1) })).toBe(4);
  expect(await repo.modify(mine, (shop) => ({ ...shop, n: shop.n + 1 }), { where })).toMatchObject({ n: 11 });
  expect(await repo.take(mine, { where })).toMatchObject({ n: 11 });
  expect(await repo.deleteMany({ where })).toBe(3);
}

export async function idsByPages(repo, query) {
  const all = [];
  for (let after; after !== null;) {
    const page = await repo.page({ ...query, after });
    all.push(...ids(page.items));
    after = page.next;
  }
  return all;
}
