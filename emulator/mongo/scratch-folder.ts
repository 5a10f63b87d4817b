import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { join, resolve } from 'node:path';

/*
 * No exit handler runs after SIGKILL, but the system always closes a dead process's pipes. So a small detached process
 * waits for the end of its standard input, kills whatever the folder's *.pid files name, and removes the folder.
 * It is source text because it must run the same from dist, under a TypeScript loader and inside a bundle.
 */
const REAPER = `
const fs = require('node:fs');
const path = require('node:path');
const folder = process.argv[1];
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
function kill(file) {
  try {
    const pid = Number(fs.readFileSync(path.join(folder, file), 'utf8'));
    if (pid > 1) process.kill(pid, 'SIGKILL');
  } catch {}
}
function reap(triesLeft) {
  try {
    fs.readdirSync(folder).filter((file) => file.endsWith('.pid')).forEach(kill);
    fs.rmSync(folder, { recursive: true, force: true });
  } catch (error) {
    if (triesLeft > 0 && fs.existsSync(folder)) setTimeout(reap, 100, triesLeft - 1);
  }
}
process.stdin.on('close', () => reap(50)).resume();
`;

const SHELL = '/bin/sh';
/** Writes the shell's pid into the folder `$0`, and then becomes the command, which keeps that pid. */
const WRITE_PID_AND_RUN = 'echo $$ > "$0/$$.pid" && exec "$@"';

export interface ScratchFolder {
  readonly path: string;
  /** Kills the processes that the folder's `*.pid` files name, and removes it. */
  remove(): Promise<void>;
}

/** Starts a process, by way of `start`, that is killed when this scratch folder is removed. */
export function startInFolder<T extends { readonly child: ChildProcess }>(
  folder: string,
  [program, ...args]: readonly [string, ...string[]],
  start: (program: string, args: string[]) => T,
): T {
  // Where there is a shell, the child writes its own pid file: the parent could be killed between starting it and writing.
  const hasShell = existsSync(SHELL);
  const started = hasShell ? start(SHELL, ['-c', WRITE_PID_AND_RUN, folder, program, ...args]) : start(program, args);
  const { child } = started;
  if (child.pid === undefined) return started;
  const file = join(folder, `${child.pid}.pid`);
  if (!hasShell) writeFileSync(file, String(child.pid));
  // A pid file that outlived its process could get an unrelated process killed.
  child.once('exit', () => rmSync(file, { force: true }));
  return started;
}

/** Makes a temporary folder that is removed when this process ends, however it ends. */
export async function makeScratchFolder(prefix: string): Promise<ScratchFolder> {
  const path = resolve(await mkdtemp(prefix));
  const reaper = spawn(process.execPath, ['--input-type=commonjs', '--eval', REAPER, path], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
    windowsHide: true,
    // The caller's loaders and inspector flags have no business here.
    env: { ...process.env, NODE_OPTIONS: '', ELECTRON_RUN_AS_NODE: '1' },
  });
  // If the reaper cannot start, `remove` still does its work.
  const ended = once(reaper, 'exit').catch(() => undefined);
  reaper.stdin.on('error', () => undefined);
  reaper.unref();
  // Under Bun the pipe is no socket, and does not keep the process open.
  (reaper.stdin as Partial<Socket>).unref?.();

  async function remove(): Promise<void> {
    reaper.ref();
    reaper.stdin.end();
    await ended;
    await rm(path, { recursive: true, force: true, maxRetries: 5 });
  }
  return { path, remove };
}
