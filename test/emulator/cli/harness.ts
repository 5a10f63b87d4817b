import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, readFile, realpath, rm, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { expect, onTestFinished } from 'vitest';

const MAIN = fileURLToPath(new URL('../../../emulator/cli/main.ts', import.meta.url));
const TSX = pathToFileURL(createRequire(import.meta.url).resolve('tsx')).href;

/** The part of firebase.json that keeps parallel tests off each other's ports. */
export const FREE_PORT = { emulators: { database: { port: 0 } } };

export const FIREBASE = ['emulators', '--only', 'firebase'];

/** Makes a folder of files. Whatever is not text or bytes is written as JSON. */
export async function folderWith(files: Record<string, unknown>): Promise<string> {
  const folder = await realpath(await mkdtemp(join(tmpdir(), 'liverepo-cli-')));
  onTestFinished(() => rm(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    await mkdir(dirname(join(folder, name)), { recursive: true });
    const isRaw = typeof content === 'string' || Buffer.isBuffer(content);
    await writeFile(join(folder, name), isRaw ? content : JSON.stringify(content, null, 2));
  }
  return folder;
}

export const openProject = (files = {}) => folderWith({ 'firebase.json': FREE_PORT, ...files });

export async function readJson(...path: string[]): Promise<unknown> {
  return JSON.parse(await readFile(join(...path), 'utf8'));
}

/** Runs the command line from its source, free of the Firebase settings of whoever runs the tests. */
export function liverepo(cwd: string, ...args: string[]) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(FIREBASE_|GCLOUD_|GOOGLE_|MONGODB_)/.test(name));
  const child = spawn(process.execPath, ['--import', TSX, MAIN, ...args], { cwd, env: Object.fromEntries(inherited) });
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  const finished = once(child, 'close').then(([code]) => ({ code, ...output }));
  onTestFinished(() => void child.kill('SIGKILL'));

  async function variable(name: string): Promise<string> {
    const find = () => new RegExp(`^${name}=(.+)\n`, 'm').exec(output.stdout + output.stderr)?.[1];
    await expect.poll(() => find() ?? child.exitCode, { timeout: 55_000 }).not.toBeNull();
    if (find() === undefined) throw new Error(`It ended without ${name}: ${output.stderr}`);
    return find()!;
  }

  async function rest(namespace: string, path: string, init?: RequestInit): Promise<unknown> {
    const host = await variable('FIREBASE_DATABASE_EMULATOR_HOST');
    const response = await fetch(`http://${host}/${path}.json?ns=${namespace}`, init);
    return response.ok ? response.json() : response.status;
  }

  return {
    output,
    finished,
    variable,
    /** The value, or the HTTP status of a refusal. */
    get: (namespace: string, path = '') => rest(namespace, path),
    put: (namespace: string, path: string, value: unknown) =>
      rest(namespace, path, { method: 'PUT', body: JSON.stringify(value) }),
    stop: (signal: NodeJS.Signals = 'SIGINT') => (child.kill(signal), finished),
  };
}
