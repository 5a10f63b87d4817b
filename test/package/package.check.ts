import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { extname, join, posix } from 'node:path';
import { afterAll, describe, test } from 'vitest';
import { installedVersion } from '../../scripts/checkout.js';
import { BOARDS, compile, install, JEST, jest, MONGO, packCopy, run, tool } from './project.js';

const FIREBASE = ['firebase-admin'];
const TYPES = ['@types/node'];
const NODENEXT = { module: 'nodenext' };

const HOOKED = {
  pin: 'hash(1234)',
  secret: 'sealed(b)',
  plainUpdate: ['findAndModify'],
  range: ['done', 'invalid'],
  stillThere: ['a (deleted)', 'b'],
  tooLarge: 'invalid',
  duplicate: 'conflict',
  warnings: [],
};

const scratch = mkdtempSync(join(tmpdir(), 'liverepo-package-'));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

/** Work that several tests share, and that the first of them starts. */
function shared(make) {
  let made;
  return () => (made ??= make());
}

const packed = shared(() => packCopy(join(scratch, 'packed')));
const projectWith = (name, packages) =>
  shared(async () => install(join(scratch, name), (await packed()).tarball, [...packages, ...TYPES]));
const node = (project, ...args) => run(project, process.execPath, ...args);
const installedIn = (project) => readdirSync(join(project, 'node_modules'));

describe.concurrent('the package', () => {
  const both = projectWith('both', [...FIREBASE, ...MONGO, ...JEST, 'typescript', 'esbuild']);
  const mongoOnly = projectWith('mongo-only', MONGO);
  const firebaseOnly = projectWith('firebase-only', FIREBASE);

  test('works from ESM', async ({ expect }) => {
    expect(await node(await both(), 'esm.js')).toBe(`${BOARDS}\n${BOARDS}`);
  });

  test("serves the emulator's page from its own files", async ({ expect }) => {
    expect(await node(await firebaseOnly(), 'inspect.js')).toBe('200 200 200 200');
  });

  test('works in a Mongo-only project, types included', async ({ expect }) => {
    const project = await mongoOnly();
    expect(installedIn(project).filter((name) => name.includes('firebase'))).toEqual([]);
    await compile(project, 'out', ['mongo.ts'], { ...NODENEXT, skipLibCheck: false });
    expect(await node(project, 'out/mongo.js')).toBe(BOARDS);
  });

  test('works in a Firebase-only project, types included', async ({ expect }) => {
    const project = await firebaseOnly();
    expect(installedIn(project).filter((name) => /mongo|bson/.test(name))).toEqual([]);
    // From TypeScript 6 on, a project gets Node's types only if it or a library asks for them.
    await compile(project, 'out', ['firebase.ts'], { ...NODENEXT, skipLibCheck: false, types: [] });
    expect(await node(project, 'out/firebase.js')).toBe(BOARDS);
  });

  test('works from CommonJS, with the same classes as from ESM', async ({ expect }) => {
    expect(await node(await both(), 'commonjs.cjs')).toBe(`${BOARDS}\n${BOARDS}\none copy: true`);
  });

  test('gives import and require the same exports, in Node, Jest and Vitest', async ({ expect }) => {
    const project = await both();
    expect(await node(project, 'one-copy.js')).toBe('one copy: true');
    expect(await jest(project, project, ['one-copy'], ['--experimental-vm-modules'])).toEqual({ passed: 1, failed: 0 });
    expect(await tool(project, 'vitest', 'run', '--globals', 'one-copy')).toContain('one copy: true');
  });

  test('works in Vitest when the timers were faked before it was loaded', async ({ expect }) => {
    const flags = ['--globals', '--testTimeout=60000', 'jest/faked-first'];
    expect(await tool(await both(), 'vitest', 'run', ...flags)).toMatch(/Tests .*1 passed/);
  });

  test('works in a bundle, in ES module format', async ({ expect }) => {
    const project = await both();
    // These are CommonJS themselves, so such a bundle cannot hold them.
    const external = [...FIREBASE, ...MONGO, 'ws', 'jsonc-parser'].map((name) => `--external:${name}`);
    const flags = ['--bundle', '--platform=node', '--format=esm', '--outfile=bundle.js', ...external];
    await run(project, join(project, 'node_modules/.bin/esbuild'), 'bundled.js', ...flags);
    expect(await node(project, 'bundle.js')).toBe(`one copy: true\n${BOARDS}\n${BOARDS}`);
  });

  test.for(['8.9.0', '8', '9.0.0', installedVersion('mongoose')])(
    'runs the hooks of a model in a plain and in a minified bundle with Mongoose %s',
    async (version, { expect }) => {
      const [tools, project] = await Promise.all([both(), projectWith(`hooked-${version}`, [`mongoose@${version}`])()]);
      const esbuild = (...args) => run(project, join(tools, 'node_modules/.bin/esbuild'), '--log-level=error', ...args);
      // An old target turns the service's async functions into ordinary ones.
      await esbuild('hooked.cjs', '--target=es2016', '--outfile=old.cjs');
      const builds = { plain: ['hooked.cjs'], minified: ['hooked.cjs', '--minify'], lowered: ['old.cjs', '--minify'] };
      for (const [name, args] of Object.entries(builds))
        await esbuild(...args, '--bundle', '--platform=node', `--outfile=${name}.cjs`);
      const programs = ['hooked', ...Object.keys(builds)].map((name) => join(project, `${name}.cjs`));
      const outputs = (await node(tools, 'with-mongo.js', ...programs)).split('\n').map((line) => JSON.parse(line));
      expect(outputs).toEqual(programs.map(() => HOOKED));
    },
  );

  test.for([
    ['jest', 7],
    ['ts-jest', 1],
  ])('works from %s with no configuration for it', async ([folder, passed], { expect }) => {
    const project = await both();
    expect(await jest(project, join(project, folder))).toEqual({ passed, failed: 0 });
  });

  test.for([
    ['nodenext', NODENEXT, ['required.cts']],
    ['bundler', { module: 'esnext', moduleResolution: 'bundler' }, []],
  ])('works from TypeScript under %s', async ([name, options, more], { expect }) => {
    const project = await both();
    await compile(project, name, ['both.ts', ...more], { ...options, skipLibCheck: true });
    expect(await node(project, `${name}/both.js`)).toBe(`${BOARDS}\n${BOARDS}`);
    if (more.length > 0) expect(await node(project, `${name}/required.cjs`)).toBe(BOARDS);
  });

  test('has a command that runs a program against both emulators', async ({ expect }) => {
    const command = ['exec', '--no', '--', 'liverepo', 'emulators', '--', process.execPath, 'under-command.js'];
    expect(await run(await both(), 'npm', ...command)).toContain(`${BOARDS}\n${BOARDS}`);
  });

  test('names the peer that is missing', async ({ expect }) => {
    await expect(node(await mongoOnly(), 'missing.js', 'firebase')).rejects.toThrow(
      'Run: npm install --save-dev firebase-admin',
    );
    await expect(node(await firebaseOnly(), 'missing.js', 'mongo')).rejects.toThrow(
      'Run: npm install --save-dev mongodb-memory-server',
    );
  });

  test('passes publint', async ({ expect }) => {
    expect(await tool(scratch, 'publint', 'run', (await packed()).tarball, '--strict')).toContain('All good');
  });

  test('has types that resolve in every mode', async ({ expect }) => {
    expect(await tool(scratch, 'attw', (await packed()).tarball, '--no-definitely-typed')).toContain(
      'No problems found',
    );
  });

  test('holds the build of the present source, the licence, the manual and the examples, and no more', async ({
    expect,
  }) => {
    const { files } = await packed();
    const source = join(scratch, 'packed');
    const built = ['src', 'emulator'].flatMap((folder) =>
      readdirSync(join(source, folder), { recursive: true })
        .filter((name) => name.endsWith('.ts'))
        .flatMap((name) => {
          const stem = `${folder}/${name.replace(/\.ts$/, '')}`;
          return [`dist/${stem}.js`, `dist/${stem}.d.ts`, `dist/esm/${stem}.js`];
        }),
    );
    const manifests = ['package.json', 'dist/package.json', 'dist/esm/package.json'];
    const manual = ['docs', 'examples'].flatMap((folder) =>
      readdirSync(join(source, folder), { recursive: true })
        .filter((name) => extname(name))
        .map((name) => `${folder}/${name}`),
    );
    const page = readdirSync(join(source, 'emulator/inspect/page'))
      .filter((name) => name !== 'tsconfig.json')
      .flatMap((name) => ['dist', 'dist/esm'].map((copy) => `${copy}/emulator/inspect/page/${name}`));
    expect(files.toSorted()).toEqual([...built, ...page, ...manifests, ...manual, 'LICENSE', 'README.md'].sort());
  });

  test('holds every file that its README and its manual link to', async ({ expect }) => {
    const { files } = await packed();
    const pages = files.filter((name) => name.endsWith('.md'));
    const broken = pages.flatMap((page) =>
      [...readFileSync(join(scratch, 'packed', page), 'utf8').matchAll(/\]\((?!\w+:)([^)#\s]+)[^)\s]*\)/g)]
        .map(([, target]) => posix.join(posix.dirname(page), target))
        .filter((target) => !files.some((name) => name === target || name.startsWith(posix.join(target, '/'))))
        .map((target) => `${page}: ${target}`),
    );
    expect(broken).toEqual([]);
  });
});
