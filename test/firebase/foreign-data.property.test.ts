import fc from 'fast-check';
import { count, max, sum } from 'liverepo';
import { nested } from 'liverepo/firebase';
import { expect, test } from 'vitest';
import { collect, follow, ids } from '../support/consumers.js';
import { runs } from '../support/model.js';
import { uniqueName, useFirebase } from '../support/servers.js';
import * as foreign from './foreign-data.js';

const firebase = useFirebase({
  rules: { '.read': true, '.write': true, shops: { $shop: { '.indexOn': ['n', 'name', 'on', 'at', 'id'] } } },
});

const summary = { groupBy: { first: 'tags.0' }, compute: { size: count(), total: sum('n'), last: max('on') } };

function summarize(records) {
  return [null, 'x', 'y', 'z'].flatMap((first) => {
    const group = records.filter(({ tags }) => (tags[0] ?? null) === first);
    const total = group.reduce((sum, { n }) => sum + (typeof n === 'number' ? n : 0), 0);
    const [last = null] = group.flatMap(({ on }) => on ?? []).sort((a, b) => b - a);
    return group.length > 0 ? [{ first, size: group.length, total, last }] : [];
  });
}

async function pagesOf(repo, query) {
  const pages = [await repo.page({ ...query, total: true })];
  while (pages.at(-1).next) pages.push(await repo.page({ ...query, after: pages.at(-1).next }));
  return { total: pages[0].total, ids: pages.flatMap(({ items }) => ids(items)) };
}

const toQuery = ({ filter, sortBy, direction, limit }) => ({
  where: filter.where,
  orderBy: { [sortBy]: direction },
  limit,
});

async function checkReads(repo, stored, described) {
  const query = toQuery(described);
  const matches = foreign.matchesIn(stored, described);
  const first = matches.slice(0, query.limit);
  const answers = await Promise.all([
    repo.find(query),
    collect(repo.stream(query)),
    repo.count({ where: query.where }),
    pagesOf(repo, { ...query, limit: query.limit ?? 2 }),
    repo.aggregate({ ...summary, where: query.where }),
  ]);
  const pages = { total: matches.length, ids: ids(matches) };
  expect(answers, described.filter.label).toEqual([first, first, matches.length, pages, summarize(matches)]);
}

/** Starts the live forms of a query, and gives the function that waits until they show what is stored. */
function followAll(repo, described) {
  const query = toQuery(described);
  const { where } = query;
  const [records, size, rows] = [
    repo.live(query),
    repo.liveCount({ where }),
    repo.liveAggregate({ ...summary, where }),
  ].map(follow);
  return async (stored) => {
    const matches = foreign.matchesIn(stored, described);
    await records.until(matches.slice(0, query.limit));
    await size.until(matches.length);
    await rows.until(summarize(matches));
  };
}

test('what other programs write is read as a plain model reads it', { timeout: 600_000 }, async () => {
  const scenario = [
    fc.subarray(foreign.INDEXES),
    foreign.children,
    fc.array(foreign.write, { minLength: 4, maxLength: 8 }),
    fc.array(foreign.query, { minLength: 10, maxLength: 10 }),
  ];
  const property = fc.asyncProperty(...scenario, async (indexes, children, writes, queries) => {
    const shop = uniqueName();
    const raw = firebase.otherClient.ref(`shops/${shop}`);
    const readRaw = async () => (await raw.get()).val();
    await raw.set(Object.fromEntries(children));
    await using repo = nested(firebase.client, 'shops/$shop', { ...foreign.OPTIONS, indexes }).of({ shop });

    const before = await readRaw();
    for (const query of queries) await checkReads(repo, before, query);
    const followed = queries.slice(0, 4).map((query) => followAll(repo, query));
    for (const shows of followed) await shows(before);

    for (const [path, value] of writes) await raw.update({ [path]: value });
    const after = await readRaw();
    for (const shows of followed) await shows(after);
    for (const query of queries.slice(2, 6)) await checkReads(repo, after, query);
  });
  await fc.assert(property, runs(20));
});
