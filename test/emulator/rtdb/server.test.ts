import { expect, onTestFinished, test } from 'vitest';
import { createRtdbServer } from '../../../emulator/rtdb/server.js';

test('default rules reach every namespace that has none of its own', async () => {
  const server = createRtdbServer();
  const port = await server.listen(0);
  onTestFinished(() => server.stop());
  const statusOf = async (ns: string) => (await fetch(`http://127.0.0.1:${port}/.json?ns=${ns}`)).status;
  expect(await statusOf('old')).toBe(200);
  server.setRules('own', { rules: { '.read': true } });
  server.setDefaultRules('{ "rules": {} }');
  expect(() => server.setDefaultRules('{ "rules": 1 }')).toThrow('Invalid rules');
  expect([await statusOf('old'), await statusOf('own'), await statusOf('new')]).toEqual([401, 200, 401]);
  expect(server.namespaces()).toEqual(['old', 'own', 'new']);
});

test('an export gives back what was imported, also after the server has stopped', async () => {
  const server = createRtdbServer();
  const data = { list: ['a', null, 'c'], ranked: { '.priority': 1, x: { '.value': true, '.priority': 'p' } } };
  server.setData('app', data);
  await server.stop();
  expect([server.exportData('app'), server.exportData('other')]).toEqual([data, null]);
});
