import { sendEvents } from 'liverepo/http';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { onEachDatabase } from '../support/backends.js';
import { failure, next, readyWatch } from '../support/consumers.js';

const previous = true;

onEachDatabase((backend) => {
  test('changed and removed have the record as it was last given, in a copy of its own', async () => {
    const { repo, other } = await backend.seeded([], { hidden: ['note'] });
    const watch = await readyWatch(repo, { omit: ['m'] }, { previous });
    await other.set('a', { n: 1, m: 1, note: 'secret', tags: ['x'] });
    const added = await next(watch);
    expect(added).toStrictEqual({ type: 'added', id: 'a', record: { id: 'a', n: 1, tags: ['x'] } });
    added.record.tags.push('mine');
    await other.update('a', { m: 2, note: 'another' });
    await other.update('a', { n: 2 });
    const changed = await next(watch);
    const [first, second] = [1, 2].map((n) => ({ id: 'a', n, tags: ['x'] }));
    expect(changed).toEqual({ type: 'changed', id: 'a', record: second, previous: first });
    changed.record.tags.push('mine');
    await other.delete('a');
    expect(await next(watch)).toEqual({ type: 'removed', id: 'a', previous: second });
  });

  test('with initial: false it is the state at the start, whatever a slow consumer has missed', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 1, m: 1 }]);
    const watch = await readyWatch(repo, { select: ['n'] }, { previous, initial: false });
    const plain = await readyWatch(repo, { select: ['n'] });
    for (const n of [2, 3]) {
      await other.update('a', { n });
      expect(await next(plain)).toStrictEqual({ type: 'changed', id: 'a', record: { id: 'a', n } });
    }
    expect(await next(watch)).toMatchObject({ record: { n: 3 }, previous: { id: 'a', n: 1 } });
  });

  test('it is what was given, also where a second read would differ', async () => {
    let reads = 0;
    const schema = z.object({ n: z.number(), m: z.number().default(() => ++reads) });
    const { repo, other } = await backend.seeded([], { schema });
    const watch = await readyWatch(repo, {}, { previous });
    await other.set('a', { n: 1 });
    const { record } = await next(watch);
    await other.delete('a');
    expect((await next(watch)).previous).toEqual(record);
  });

  test('a state that cannot be read is never given: it is left out, or fails the watch', async () => {
    const schema = z.object({ n: z.number() });
    const reported = [];
    const onUnreadable = (error) => reported.push(error.code);
    const { repo, other, collection } = await backend.seeded([{ id: 'a', m: 1 }], { schema, onUnreadable });
    const options = { previous, initial: false };
    const lenient = await readyWatch(repo, {}, options);
    const strict = await readyWatch(backend.open(backend.server.client, collection, { schema }), {}, options);
    await other.update('a', { n: 1 });
    expect(await next(lenient)).toEqual({ type: 'added', id: 'a', record: { id: 'a', n: 1 } });
    expect((await failure(strict.next())).message).toMatch(/stored record "a"/);
    await other.set('a', { m: 2 });
    expect(await next(lenient)).toEqual({ type: 'removed', id: 'a', previous: { id: 'a', n: 1 } });
    expect(reported).toEqual(['invalid', 'invalid']);
    expect(await failure(repo.watch({}, { previous: 'yes' }).next())).toMatchObject({ code: 'invalid' });
  });

  test('an event stream sends it', async () => {
    const { repo, other } = await backend.seeded([{ id: 'a', n: 1 }]);
    const sources = (options) => ({ item: repo.watch({}, { ...options, previous }) });
    const server = createServer((_, response) => void sendEvents(response, sources)).listen(0, '127.0.0.1');
    onTestFinished(() => server.close().closeAllConnections());
    await once(server, 'listening');
    const { body } = await fetch(`http://127.0.0.1:${server.address().port}`);
    await other.delete('a');
    let text = '';
    for await (const chunk of body.pipeThrough(new TextDecoderStream()))
      if (/"removed".*\n/.test((text += chunk))) break;
    expect(text).toContain('data: {"type":"removed","id":"a","previous":{"id":"a","n":1}}\n');
  });
});
