import { append, batch, increment } from 'liverepo';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { failure, range } from '../support/consumers.js';
import { collectWarnings } from '../support/models.js';
import { closing } from '../support/servers.js';
import { gate, pass } from '../support/gate.js';

/** A schema that calls `check` for each record that it is given. */
const schemaWith = (check) =>
  z.object({ name: z.string().optional(), n: z.number().optional() }).refine(async (record) => {
    await check(record);
    return true;
  });

onEachDatabase((backend) => {
  async function scene(options = {}) {
    const { repo, other, collection } = await backend.seeded([{ id: 'a', name: 'start', n: 0 }], options);
    const sibling = (own = {}) => closing(backend.open(backend.server.client, collection, own));
    return { repo, other, sibling };
  }

  const WRITES = {
    set: (repo, name) => repo.set('a', { name }),
    update: (repo, name) => repo.update('a', { name }),
    merge: (repo, name) => repo.merge('a', { name }),
    'merge with an operator': (repo, name) => repo.merge('a', { name, tags: append(name) }),
    modify: (repo, name) => repo.modify('a', (record) => ({ ...record, name })),
    batch: (repo, name) => batch((b) => b.merge(repo, 'a', { name })),
  };

  test.each(Object.keys(WRITES))('after a %s, any later write through another repository wins', async (first) => {
    const { repo, other, sibling } = await scene();
    for (const [name, write] of Object.entries(WRITES)) {
      await Promise.all([WRITES[first](repo, 'earlier'), write(sibling(), name)]);
      expect(await other.get('a')).toMatchObject({ name });
    }
  });

  test.each(['set', 'update', 'merge', 'modify', 'batch'])(
    'a slow schema does not let a %s be overtaken',
    async (kind) => {
      const schema = schemaWith(({ name }) => name === 'slow' && pass(120));
      const { repo, other, sibling } = await scene({ schema });
      await Promise.all([WRITES[kind](repo, 'slow'), repo.update('a', { name: 'second' })]);
      expect(await other.get('a')).toMatchObject({ name: 'second' });
      await Promise.all([WRITES[kind](repo, 'slow'), sibling().set('a', { name: 'third' })]);
      expect(await other.get('a')).toMatchObject({ name: 'third' });
    },
  );

  test('the function of a modify can write to its own record, through any repository', async () => {
    const { repo, sibling } = await scene();
    const result = await repo.modify('a', async (record) => {
      await Promise.all([repo.update('a', { n: 1 }), sibling().merge('a', { group: 'g' })]);
      return { ...record, name: 'modified' };
    });
    expect(result).toEqual({ id: 'a', name: 'modified', n: 1, group: 'g' });
  });

  test('batches that name two records in opposite orders do not wait for each other for ever', async () => {
    const { repo, other, sibling } = await scene();
    const touch = (ids, name) => batch((b) => ids.forEach((id) => b.merge(sibling(), id, { name, n: increment(1) })));
    await Promise.all([
      repo.update('a', { n: 100 }),
      ...range(10).map((index) => touch(index % 2 ? ['a', 'b'] : ['b', 'a'], `batch ${index}`)),
    ]);
    expect(await other.find()).toEqual([
      { id: 'a', name: 'batch 9', n: 110 },
      { id: 'b', name: 'batch 9', n: 10 },
    ]);
  });

  test('a write that gives up in line is never sent, and holds up no other record', async () => {
    const held = gate();
    const { repo, other } = await scene({ schema: schemaWith(({ name }) => name === 'held' && held.wait()) });
    const first = repo.set('a', { name: 'held' });
    const controller = new AbortController();
    const both = batch((b) => ['a', 'b'].forEach((id) => b.set(repo, id, { name: 'batch' })), {
      signal: controller.signal,
    });
    const last = repo.merge('b', { n: 1 });
    await held.reached;
    controller.abort(new Error('gave up'));
    expect(await failure(both)).toMatchObject({ message: 'gave up' });
    await last;
    held.open();
    await first;
    expect(await other.find()).toEqual([
      { id: 'a', name: 'held' },
      { id: 'b', n: 1 },
    ]);
  });

  test('a schema that waits for a write of another repository holds up only its own, with a warning', async () => {
    const warnings = collectWarnings();
    const held = gate();
    const { repo, other, sibling } = await scene({ schema: schemaWith(({ name }) => name === 'held' && held.wait()) });
    const own = [repo.update('a', { name: 'held' }), repo.update('a', { name: 'last' })];
    await held.reached;
    const results = await Promise.all([1, 2].map((n) => sibling().update('a', { n })));
    expect(results.map(({ name }) => name)).toEqual(['start', 'start']);
    held.open();
    await Promise.all(own);
    expect(await other.get('a')).toEqual({ id: 'a', name: 'last', n: 2 });
    expect(warnings.map(({ code }) => code)).toEqual(['LIVEREPO_SLOW_HOOK']);
  });
});
