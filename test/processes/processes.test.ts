import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { onEachDatabase } from '../support/backends.js';
import { range } from '../support/consumers.js';

const MEGABYTE = 2 ** 20;
/** Code is on the heap too. Compiling hot paths would add a megabyte or two, and dropping cold ones could hide a leak. */
const FIXED_CODE = ['--max-opt=0', '--no-flush-bytecode'];

onEachDatabase((backend) => {
  /** Runs a program, which must exit by itself and print no warning. */
  async function run(program, collection, flags = []) {
    const path = fileURLToPath(new URL(`programs/${program}.ts`, import.meta.url));
    const url = backend.name === 'firebase' ? backend.server.emulator.url : backend.server.uri();
    const args = [...flags, '--expose-gc', '--import', 'tsx', path, url, collection];
    const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { timeout: 110_000 });
    expect(stderr).toBe('');
    return stdout && JSON.parse(stdout);
  }
  const options = { timeout: 120_000 };

  test('a script that closes its repositories and disconnects exits by itself', options, async () => {
    expect(await run('finish', (await backend.seeded()).collection)).toBe(true);
  });

  test('writes to one record from three processes all settle, and no increment is lost', options, async () => {
    const { repo, collection } = await backend.seeded(['start', 'counter', 'shared'].map((id) => ({ id, n: 0 })));
    await Promise.all(range(3).map(() => run('count', collection)));
    expect((await repo.get('counter')).n).toBe(3 * 15 * 2);
  });

  test('10,000 starts and stops leave no listener, timer, cursor or heap behind', options, async () => {
    const { collection } = await backend.seeded([{ id: 'a', n: 5 }]);
    const [before, after] = await run('cycle', collection, FIXED_CODE);
    expect(after.listeners).toBe(before.listeners);
    expect(after.timers).toBeLessThanOrEqual(before.timers + 1);
    expect(after.heap - before.heap).toBeLessThan(MEGABYTE / 2);
    if (backend.name === 'firebase') return;
    await expect.poll(() => backend.server.cursorsOn({ collection: { name: collection } })).toEqual([]);
  });

  test('ten times as many records take no more heap in stream and createMany', options, async () => {
    const [few, many] = await run('flow', (await backend.seeded()).collection, FIXED_CODE);
    expect([few.streamed, many.streamed]).toEqual([2500, 25_000]);
    // The records add up to 25 MB, and their ids to about 2.
    expect(many.createMany - few.createMany).toBeLessThan(5 * MEGABYTE);
    expect(many.stream - few.stream).toBeLessThan(3 * MEGABYTE);
  });
});
