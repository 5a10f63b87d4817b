import { mkdtemp, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { prepareExport } from '../../../emulator/cli/export-data.js';
import { importData } from '../../../emulator/cli/import-data.js';
import { createRtdbServer } from '../../../emulator/rtdb/server.js';
import { runs } from '../../support/model.js';
import { folderWith } from './harness.js';

const main = { names: ['shop-default-rtdb', 'shop'], others: ['logs'] };
const NAMES = [...main.names, ...main.others, 'unlisted'];
const contentOf = (server) => Object.fromEntries(NAMES.map((name) => [name, server.exportData(name)]));

test('each run imports what the one before exported, wherever that went', async () => {
  const quiet = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => quiet.mockRestore());
  const scratch = await folderWith({});
  const run = fc.record({
    to: fc.constantFrom('a.json', 'link/a.json', 'a.out.json', 'b.json.gz', 'folder/'),
    writes: fc.dictionary(fc.constantFrom(...NAMES), fc.constantFrom(null, 1, 2, 3), { maxKeys: 3 }),
  });

  const property = fc.asyncProperty(fc.array(run, { minLength: 2, maxLength: 5 }), async (steps) => {
    const folder = await mkdtemp(join(scratch, 'run-'));
    await symlink('.', join(folder, 'link'));
    let [from, last] = [join(folder, steps[0].to), undefined];
    for (const { to, writes } of steps) {
      const server = createRtdbServer();
      const path = join(folder, to);
      const imported = await importData(server, { path: from, exportPath: path, main, configFiles: [] });
      const before = contentOf(server);
      for (const name of last ? NAMES : []) {
        // A name of the main database that the app left alone may follow the one that it used.
        const mayFollow = main.names.includes(name) && !last.kept.includes(name);
        expect(mayFollow ? Object.values(last.after) : [last.after[name]], name).toContain(before[name]);
      }
      const save = await prepareExport(server, { path, main, imported, configFiles: [] });
      for (const [name, value] of Object.entries(writes)) server.setData(name, value);
      await save();

      const after = contentOf(server);
      const changed = NAMES.filter((name) => after[name] !== before[name]);
      const isAlike = before[main.names[0]] === before[main.names[1]];
      const isUsed = main.names.some((name) => changed.includes(name));
      const kept = NAMES.filter((name) => changed.includes(name) || (after[name] !== null && !(isAlike && isUsed)));
      [from, last] = [path, { after, kept }];
    }
  });
  await fc.assert(property, runs(200));
});
