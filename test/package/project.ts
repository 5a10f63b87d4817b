import { execFile } from 'node:child_process';
import { cp, mkdir, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { copyCheckout, installedVersion, ROOT, userEnvironment } from '../../scripts/checkout.js';

export const MONGO = ['mongoose', 'mongodb-memory-server'];
export const JEST = ['jest@30.5.2', 'ts-jest@29.4.15', '@types/jest@30'];
/** What each fixture prints for each database: the first result of a live query, and the result after a write. */
export const BOARDS = 'SFO\nLAX,SFO';

/** What a program prints. If it fails, so does this, with all of its output. */
export async function run(cwd: string, program: string, ...args: string[]) {
  // The tests read the output, in which colour codes would split the words.
  const plain = { NO_COLOR: '1', FORCE_COLOR: undefined };
  const env = { ...userEnvironment(), ...plain, FIREBASE_DATABASE_EMULATOR_HOST: undefined };
  const { stdout } = await promisify(execFile)(program, args, { cwd, env, timeout: 580_000 }).catch((error) => {
    throw new Error(`${program} ${args.join(' ')} failed:\n${error.stdout}${error.stderr}`);
  });
  return stdout.trim();
}

/** Runs one of the checkout's own tools. */
export const tool = (cwd: string, name: string, ...args: string[]) =>
  run(cwd, join(ROOT, 'node_modules/.bin', name), ...args);

/** Runs a project's Jest in a folder. It is not forced to exit, so a handle that is left open fails the test. */
export async function jest(project: string, cwd: string, args: string[] = [], nodeFlags: string[] = []) {
  const program = join(project, 'node_modules/jest/bin/jest.js');
  const flags = ['--json', '--silent', '--runInBand', `--cacheDirectory=${join(project, '.cache')}`];
  const result = JSON.parse(await run(cwd, process.execPath, ...nodeFlags, program, ...flags, ...args));
  return { passed: result.numPassedTests, failed: result.numFailedTests };
}

/** Commits a copy of the working tree, and gives its git URL. */
export async function commitCopy(folder: string) {
  copyCheckout(folder);
  const settings = ['user.name=test', 'user.email=test@example.invalid', 'commit.gpgsign=false'];
  await run(folder, 'git', 'init');
  await run(folder, 'git', 'add', '.');
  await run(folder, 'git', ...settings.flatMap((setting) => ['-c', setting]), 'commit', '--no-verify', '-m', 'Copy');
  return `git+${pathToFileURL(folder)}`;
}

/** Builds and packs a copy of the working tree, over the remains of an older build. */
export async function packCopy(folder: string) {
  copyCheckout(folder);
  await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  await mkdir(join(folder, 'dist/src'), { recursive: true });
  await writeFile(join(folder, 'dist/src/stale.js'), '');
  const [{ filename, files }] = JSON.parse(await run(folder, 'npm', 'pack', '--json', '--foreground-scripts=false'));
  return { tarball: join(folder, filename), files: files.map(({ path }) => path) };
}

/** A new project that holds the fixtures, with liverepo and some packages. One without a version gets the checkout's. */
export async function install(folder: string, liverepo: string, packages: string[], fixtures = 'fixtures') {
  await cp(join(import.meta.dirname, fixtures), folder, { recursive: true });
  const specs = packages.map((name) => (name.includes('@', 1) ? name : `${name}@${installedVersion(name)}`));
  await run(folder, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', liverepo, ...specs);
  return folder;
}

/** Compiles files of a project into its folder `outDir`, with their declarations, as a library would. */
export async function compile(project: string, outDir: string, files: string[], options: object) {
  const strict = { strict: true, exactOptionalPropertyTypes: true, declaration: true };
  const compilerOptions = { ...strict, target: 'es2022', lib: ['es2022'], types: ['node'], outDir, ...options };
  await writeFile(join(project, `tsconfig.${outDir}.json`), JSON.stringify({ compilerOptions, files }));
  await tool(project, 'tsc', '--project', `tsconfig.${outDir}.json`);
}
