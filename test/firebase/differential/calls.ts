// Each call of a repository, beside the SDK code that it replaces. Both give the same form.
import fc from 'fast-check';
import { ServerValue } from 'firebase-admin/database';
import { append, batch, contains, count, eachOf, increment, not, unset } from 'liverepo';
import { vi } from 'vitest';
import { collect } from '../../support/consumers.js';
import { FIELDS, IDS, PAGE } from './world.js';

const id = fc.constantFrom(...IDS);
const OWN = { owner: 'ada' };
const NEW = { owner: 'ada', n: 1, secret: true };

export const isDenied = (error) => /permission.denied/i.test(`${error.code} ${error.message}`);
export const shown = (id, stored) => stored && { id, ...stored, log: Object.values(stored.log ?? {}) };
const read = async (ref) => (await ref.get()).val();
const canRead = (ref) =>
  read(ref).then(
    () => true,
    (error) => (isDenied(error) ? false : Promise.reject(error)),
  );
const byId = (a, b) => (a.id < b.id ? -1 : 1);

async function firstAllowed([attempt, ...others]) {
  try {
    return await attempt();
  } catch (error) {
    if (!isDenied(error) || others.length === 0) throw error;
    return firstAllowed(others);
  }
}

async function recordsOf(query) {
  const records = [];
  (await query.get()).forEach((child) => void records.push(shown(child.key, child.val())));
  return records;
}

/** `queryFrom(key)` gives the page that starts or ends at a key. */
async function inPages(queryFrom, edge) {
  const found = new Map();
  for (let page = await recordsOf(queryFrom()); ; page = await recordsOf(queryFrom(page.at(edge).id))) {
    for (const record of page) found.set(record.id, record);
    if (page.length < PAGE) return [...found.values()].sort(byId);
  }
}

/** Whoever writes this by hand knows the rules, and so picks a query that they allow. */
const waysToAll = (ref) => [
  () => recordsOf(ref.orderByKey()),
  () => inPages((key) => (key ? ref.orderByKey().startAt(key) : ref.orderByKey()).limitToFirst(PAGE), -1),
  () => inPages((key) => (key ? ref.orderByKey().endAt(key) : ref.orderByKey()).limitToLast(PAGE), 0),
];
const all = (ref) => firstAllowed(waysToAll(ref));

export async function own(ref) {
  const from = (key) => ref.orderByChild('owner').startAt('ada', key).endAt('ada');
  const ways = [() => recordsOf(from()), () => inPages((key) => from(key).limitToFirst(PAGE), -1), ...waysToAll(ref)];
  return (await firstAllowed(ways)).filter(({ owner }) => owner === 'ada');
}

export const TOP = { where: OWN, orderBy: { n: 'desc', id: 'asc' }, limit: 3 };
export const topOf = (records) => records.toSorted((a, b) => b.n - a.n || byId(a, b)).slice(0, 3);

/** Each is a patch, and what the SDK's `update` of the record takes for it. */
const PATCHES = {
  bio: [{ bio: 'z' }, () => ({ bio: 'z' })],
  unset: [{ bio: unset() }, () => ({ bio: null })],
  increment: [{ n: increment(2) }, () => ({ n: ServerValue.increment(2) })],
  tooLarge: [{ n: 70 }, () => ({ n: 70 })],
  two: [{ bio: unset(), n: increment(1) }, () => ({ bio: null, n: ServerValue.increment(1) })],
  giveAway: [{ owner: 'bo', n: increment(1) }, () => ({ owner: 'bo', n: ServerValue.increment(1) })],
  append: [{ log: append('new') }, (ref) => ({ [`log/${ref.push().key}`]: 'new' })],
};
const patch = fc.constantFrom(...Object.keys(PATCHES));
const patchBy = (ref, name) => ref.update(PATCHES[name][1](ref));

/** The SDK has no update that needs a record, so the admin stands in for that check. */
async function ifExists({ admin }, id, write) {
  return (await read(admin.child(id))) === null ? 'not-found' : write();
}

/**
 * `ours` gets the repository. `plain` gets `ref`, which the rules bind, and `admin`, which they do not. Where one of
 * our promises can need a grant more, `hasGrants` tells whether the rules give it.
 */
export const CALLS = {
  get: {
    input: [id],
    ours: (repo, id) => repo.get(id),
    plain: async ({ ref }, id) => shown(id, await read(ref.child(id))),
  },
  'get of some fields': {
    input: [id, fc.subarray(FIELDS.slice(0, 3), { minLength: 1 })],
    ours: (repo, id, select) => repo.get(id, { select }),
    async plain({ ref, admin }, id, select) {
      const values = await Promise.all(select.map(async (field) => [field, await read(ref.child(id).child(field))]));
      return (
        (await read(admin.child(id))) && { id, ...Object.fromEntries(values.filter(([, value]) => value !== null)) }
      );
    },
    hasGrants: async ({ ref, admin }, id, select) =>
      (await canRead(ref.child(id))) ||
      select.some(
        (
          (stored) => (field) =>
            field in stored
        )((await read(admin.child(id))) ?? {}),
      ),
  },
  getMany: {
    input: [],
    ours: (repo) => repo.getMany(IDS),
    plain: ({ ref }) => Promise.all(IDS.map(async (id) => shown(id, await read(ref.child(id)).catch(() => null)))),
  },
  find: { input: [], ours: (repo) => repo.find(TOP), plain: async ({ ref }) => topOf(await own(ref)) },
  stream: { input: [], ours: (repo) => collect(repo.stream()), plain: ({ ref }) => all(ref) },
  'page there and back': {
    input: [],
    async ours(repo) {
      const query = { ...TOP, previous: true };
      const first = await repo.page(query);
      const second = first.next && (await repo.page({ ...query, after: first.next }));
      return (second ? await repo.page({ ...query, before: second.previous }) : first).items;
    },
    plain: async ({ ref }) => topOf(await own(ref)),
  },
  'aggregate by eachOf': {
    input: [],
    ours: (repo) => repo.aggregate({ where: OWN, groupBy: { line: eachOf('log') }, compute: { size: count() } }),
    async plain({ ref }) {
      const lines = (await own(ref)).flatMap(({ log }) => [...new Set(log)]).sort();
      return [...new Set(lines)].map((line) => ({ line, size: lines.filter((each) => each === line).length }));
    },
  },
  count: {
    input: [],
    ours: (repo) => repo.count({ where: { log: not(contains('two')), ...OWN } }),
    plain: async ({ ref }) => (await own(ref)).filter(({ log }) => !log.includes('two')).length,
  },
  create: {
    input: [],
    ours: async (repo) => void (await repo.create(NEW)),
    plain: async ({ ref }) => void (await ref.push(NEW)),
  },
  'create with an id': {
    input: [id],
    ours: (repo, id) => repo.create({ id, ...NEW }),
    plain: async ({ ref, admin }, id) =>
      (await read(admin.child(id)))
        ? 'conflict'
        : ref
            .child(id)
            .set(NEW)
            .then(() => shown(id, NEW)),
    hasGrants: ({ ref }, id) => canRead(ref.child(id)),
  },
  set: {
    input: [id],
    ours: (repo, id) => repo.set(id, NEW),
    plain: ({ ref }, id) =>
      ref
        .child(id)
        .set(NEW)
        .then(() => shown(id, NEW)),
  },
  delete: { input: [id], ours: (repo, id) => repo.delete(id), plain: ({ ref }, id) => ref.child(id).remove() },
  merge: {
    input: [id, patch],
    ours: (repo, id, name) => repo.merge(id, PATCHES[name][0]),
    plain: ({ ref }, id, name) => patchBy(ref.child(id), name),
  },
  update: {
    input: [id, patch],
    ours: (repo, id, name) => repo.update(id, PATCHES[name][0]),
    plain: (scene, id, name) =>
      ifExists(scene, id, () =>
        patchBy(scene.ref.child(id), name).then(async () => shown(id, await read(scene.admin.child(id)))),
      ),
    hasGrants: ({ ref }, id) => canRead(ref.child(id)),
  },
  upsert: {
    input: [id, patch],
    ours: (repo, id, name) => repo.upsert({ id }, PATCHES[name][0], { onCreate: NEW }),
    async plain({ ref, admin }, id, name) {
      const [created, values] = [!(await read(admin.child(id))), PATCHES[name][1](ref)];
      const { log, ...fields } = name === 'append' ? { log: ['new'] } : values;
      const whole = {
        ...NEW,
        ...fields,
        ...(log && { log }),
        ...(values.n?.['.sv'] && { n: NEW.n + values.n['.sv'].increment }),
      };
      await (created ? ref.child(id).set(whole) : ref.child(id).update(values));
      return { created, record: shown(id, await read(admin.child(id))) };
    },
    hasGrants: ({ ref }, id) => canRead(ref.child(id)),
  },
  'update with no result': {
    input: [id, patch],
    ours: (repo, id, name) => repo.update(id, PATCHES[name][0], { select: [] }),
    plain: (scene, id, name) => ifExists(scene, id, () => patchBy(scene.ref.child(id), name).then(() => ({ id }))),
    async hasGrants({ ref, admin }, id, name) {
      const [fields, stored] = [Object.keys(PATCHES[name][0]), (await read(admin.child(id))) ?? {}];
      const readable = await Promise.all(fields.map((field) => canRead(ref.child(id).child(field))));
      return (await canRead(ref.child(id))) || (!readable.includes(false) && fields.some((field) => field in stored));
    },
  },
  modify: {
    input: [id],
    ours: (repo, id) => repo.modify(id, (record) => ({ ...record, bio: 'm' })),
    async plain({ ref }, id) {
      const stored = await read(ref.child(id));
      if (!stored) return 'not-found';
      return shown(id, (await ref.child(id).transaction((now) => ({ ...(now ?? stored), bio: 'm' }))).snapshot.val());
    },
  },
  take: {
    input: [id],
    ours: (repo, id) => repo.take(id),
    async plain({ ref }, id) {
      const stored = await read(ref.child(id));
      if (stored) await ref.child(id).transaction(() => null);
      return shown(id, stored);
    },
  },
  batch: {
    input: [],
    ours: (repo) => batch((b) => (b.merge(repo, 'a', { n: increment(1) }), b.merge(repo, 'b', { bio: 'b' }))),
    plain: ({ ref }) => ref.update({ 'a/n': ServerValue.increment(1), 'b/bio': 'b' }),
  },
  updateMany: {
    input: [],
    ours: (repo) => repo.updateMany({ where: { ...OWN, n: 3 } }, { bio: 'many' }),
    async plain({ ref }) {
      const matches = (await own(ref)).filter(({ n }) => n === 3);
      await ref.update(Object.fromEntries(matches.map(({ id }) => [`${id}/bio`, 'many'])));
      return matches.length;
    },
    async hasGrants({ ref }) {
      const matches = (await own(ref).catch(() => [])).filter(({ n }) => n === 3);
      return !(await Promise.all(matches.map(({ id }) => canRead(ref.child(id))))).includes(false);
    },
  },
  deleteMany: {
    input: [],
    ours: (repo) => repo.deleteMany({ where: { ...OWN, n: 4 } }),
    async plain({ ref }) {
      const matches = (await own(ref)).filter(({ n }) => n === 4);
      await ref.update(Object.fromEntries(matches.map(({ id }) => [id, null])));
      return matches.length;
    },
  },
};

export const call = fc.oneof(
  ...Object.entries(CALLS).map(([name, { input }]) => ({
    weight: input.includes(patch) ? 4 : 1,
    arbitrary: fc.tuple(fc.constant(name), ...input),
  })),
);

const TARGETS = {
  collection: (ref) => ref,
  record: (ref) => ref.child('a'),
  field: (ref) => ref.child('b/n'),
  query: (ref) => ref.orderByChild('owner').equalTo('ada'),
  connected: (ref) => ref.root.child('.info/connected'),
};

/** What the app does with the SDK itself. `heard` has the last value of each of its listeners. */
export const APP_CALLS = {
  on({ ref, heard }, target) {
    return new Promise((resolve, reject) => {
      const onValue = (snapshot) => resolve(void heard.set(target, snapshot));
      TARGETS[target](ref).on('value', onValue, (error) => (heard.delete(target), reject(error)));
    });
  },
  off({ ref, heard }, target, event) {
    TARGETS[target](ref).off(...(event ? [event] : []));
    for (const ended of target === 'collection' ? [target, 'query'] : [target]) heard.delete(ended);
  },
  get: async ({ ref }, target) => void (await TARGETS[target === 'connected' ? 'record' : target](ref).get()),
  transaction: async ({ ref }) => (await ref.child('a/n').transaction((n) => n + 1)).snapshot.val(),
  increment: ({ ref }) => ref.child('b/n').set(ServerValue.increment(1)),
  onDisconnect: ({ ref }) => ref.child('c').onDisconnect().update({ bio: 'gone' }),
  async reconnect({ ref, admin }) {
    const socket = ref.root.child('sockets').child(ref.key);
    await Promise.all([socket.onDisconnect().remove(), socket.set(true)]);
    ref.database.goOffline();
    ref.database.goOnline();
    await vi.waitUntil(async () => !(await read(admin.root.child('sockets').child(ref.key))), { interval: 1 });
    // The answer comes behind those to the app's listeners.
    await socket.remove();
  },
};

export const appCall = fc.tuple(
  fc.constantFrom(...Object.keys(APP_CALLS), 'on', 'off'),
  fc.constantFrom(...Object.keys(TARGETS)),
  fc.constantFrom(undefined, 'value'),
);
