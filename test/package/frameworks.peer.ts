import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { BOARDS, commitCopy, install, JEST, jest, MONGO, packCopy, run } from './project.js';

const NEST = [
  ...['common', 'core', 'platform-express', 'testing', 'mongoose'].map((name) => `@nestjs/${name}@11`),
  ...['class-transformer@0.5', 'class-validator@0.14', 'reflect-metadata@0.2', 'rxjs', 'typescript@5', '@types/node'],
];

const scratch = mkdtempSync(join(tmpdir(), 'liverepo-frameworks-'));
let tarball: string;

beforeAll(async () => void ({ tarball } = await packCopy(join(scratch, 'packed'))));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

test('the package builds itself when installed from a git URL', async () => {
  const url = await commitCopy(join(scratch, 'repository'));
  const project = await install(join(scratch, 'from-git'), url, ['firebase-admin', ...MONGO]);
  expect(await run(project, process.execPath, 'esm.js')).toBe(`${BOARDS}\n${BOARDS}`);
  expect(await run(project, 'npm', 'exec', '--no', '--', 'liverepo', '--version')).toContain(manifest.version);
});

test('a Nest service compiles, and passes its own Jest tests', async () => {
  const project = await install(join(scratch, 'nest'), tarball, [...NEST, ...JEST, ...MONGO], 'nest/fixtures');
  await run(project, process.execPath, 'node_modules/typescript/bin/tsc');
  expect(await jest(project, project)).toEqual({ passed: 3, failed: 0 });
});

test('Bun runs both emulators and both repositories', async () => {
  const project = await install(join(scratch, 'bun'), tarball, ['bun@1', 'firebase-admin', ...MONGO]);
  const bun = (file: string) => run(project, join(project, 'node_modules/.bin/bun'), file);
  expect(await bun('esm.js')).toBe(`${BOARDS}\n${BOARDS}`);
  expect(await bun('one-copy.js')).toBe('one copy: true');
  expect(await bun('reset.js')).toBe('1\n0');
});

describe('the testing guide, as installed', () => {
  let project: string;
  /** The samples that open with a comment that names their file. */
  let samples: Map<string, string>;

  const save = (...names: string[]) => names.forEach((name) => writeFileSync(join(project, name), samples.get(name)!));
  const npx = (...args: string[]) => run(project, 'npm', 'exec', '--no', '--', ...args);

  beforeAll(async () => {
    const packages = ['vitest', 'firebase', 'firebase-admin', ...JEST, ...MONGO];
    project = await install(join(scratch, 'guide'), tarball, packages, 'guide/fixtures');
    const guide = readFileSync(join(project, 'node_modules/liverepo/docs/testing.md'), 'utf8');
    samples = new Map(
      [...guide.matchAll(/```[jt]s\r?\n\/\/ (\S+)\r?\n([^]*?)```/g)].map(([, name, code]) => [name, code]),
    );
  });

  test('works with Vitest, under the command and with a global set-up', async () => {
    save('flights.test.ts', 'orders.test.ts', 'rules.test.ts', 'claims.test.ts');
    const vitest = ['vitest', 'run', '.test.ts', '--maxWorkers=3', '--testTimeout=60000'];
    expect(await npx('liverepo', 'emulators', '--', ...vitest)).toMatch(/Tests .*6 passed/);
    save('vitest.config.ts', 'start-mongo.ts');
    expect(await npx(...vitest)).toMatch(/Tests .*6 passed/);
  });

  test('checks the coverage of the rules', async () => {
    save('check-rules.mjs', 'rules.test.ts');
    const rules = { rules: { notes: { $uid: { '.read': 'auth.uid === $uid' } } } };
    writeFileSync(join(project, 'database.rules.json'), JSON.stringify(rules, null, 2));
    writeFileSync(join(project, 'firebase.json'), JSON.stringify({ database: { rules: 'database.rules.json' } }));
    const under = (line: string) => npx('liverepo', 'emulators', '--only', 'firebase', '--port', '0', '--', line);
    await expect(under('node check-rules.mjs')).rejects.toThrow('Never ran: auth.uid === $uid, in /notes/$uid/.read');
    expect(await under('vitest run rules.test.ts && node check-rules.mjs')).toMatch(/Tests .*1 passed/);
  });

  test('works with Jest, with no configuration and with a global set-up', async () => {
    save('users.spec.js', 'clock.spec.js');
    expect(await jest(project, project, ['users', 'clock', '--testTimeout=60000'])).toEqual({ passed: 2, failed: 0 });
    save('jest.config.cjs', 'start-mongo.cjs', 'stop-mongo.cjs');
    expect(await jest(project, project, ['shared-server', '--testTimeout=60000'])).toEqual({ passed: 1, failed: 0 });
  });
});
