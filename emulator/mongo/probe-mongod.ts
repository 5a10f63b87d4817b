import { run } from './run.js';

export interface Mongod {
  readonly path: string;
  readonly version: string;
}

/** Checks that a binary runs on this machine, and learns its version. */
export async function probeMongod(path: string): Promise<Mongod> {
  const output = await run(path, ['--version'], 60_000);
  const version = /^db version v?(\d+\.\d+\.\d+)/m.exec(output)?.[1];
  if (version === undefined) throw new Error(`${path} is not a mongod: its --version names no "db version"`);
  return { path, version };
}
