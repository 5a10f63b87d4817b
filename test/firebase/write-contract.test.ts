// Runs the write contract once more, as a user whose rules validate every field and grant each by itself.
import { beforeAll, beforeEach, vi } from 'vitest';
import { INDEXED } from '../support/servers.js';

const text = 'newData.isString()';
const number = 'newData.isNumber()';
const field = (validate, children = {}) => ({ '.write': 'auth !== null', '.validate': validate, ...children });
const closed = (fields) => ({ ...fields, $other: { '.validate': false } });

const record = closed({
  '.write': "!data.exists() || !newData.exists() || root.child('mayReplace').val() === true",
  ...{ name: field(text), note: field(text), n: field(number), m: field(number), at: field(number), any: field(true) },
  author: field('newData.hasChildren()', closed({ name: { '.validate': text }, city: { '.validate': text } })),
  tags: field('newData.hasChildren()', { $index: { '.validate': text } }),
  lines: field('newData.hasChildren()', { $index: { '.validate': "newData.hasChildren(['sku', 'count'])" } }),
});
const indexes = INDEXED.map((name) => name.replace('.', '/'));
const rules = { rules: { $collection: { '.read': 'auth !== null', '.indexOn': indexes, $id: record } } };

/** `set`, `modify` and a patch under a schema replace a record whole, which no grant on a field allows. */
const REPLACES_RECORDS = /\bset\b|modif|schema|keeps its place/;

// Another file in this process may have loaded the contract already.
vi.resetModules();
vi.doMock('../support/backends.js', async (importOriginal) => {
  const { firebaseBackend } = await importOriginal();
  return {
    onEachDatabase(declare) {
      const backend = firebaseBackend();
      const { server } = backend;
      let admin;
      beforeAll(async () => {
        admin = server.client;
        await admin.setRules(rules);
        server.client = server.emulator.database({ uid: 'ada' });
        server.otherClient = server.emulator.database({ uid: 'bob' });
      });
      beforeEach(({ task }) => admin.ref('mayReplace').set(REPLACES_RECORDS.test(task.name)));
      declare(backend);
    },
  };
});
await import('../contract/writes.test.js');
// The files that follow in this process get the real one.
vi.doUnmock('../support/backends.js');
vi.resetModules();
