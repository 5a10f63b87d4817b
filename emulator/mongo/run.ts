import { execFile, type PromiseWithChild } from 'node:child_process';
import { promisify } from 'node:util';
import { startInFolder } from './scratch-folder.js';

interface ExecFailure extends Error {
  code?: string | number;
  killed?: boolean;
  signal?: string | null;
  stderr?: string;
}

interface RunOptions {
  /** Variables to add to the environment. */
  readonly env?: NodeJS.ProcessEnv;
  /** The scratch folder that the program writes to, and must not outlive. */
  readonly scratch?: string;
}

type Command = readonly [program: string, ...args: string[]];

/** Runs a program to its end and gives its output. A failure has a one-line message, fit for a list of attempts. */
export async function run(
  program: string,
  args: readonly string[],
  timeout: number,
  { env, scratch }: RunOptions = {},
): Promise<string> {
  const start = (file: string, all: readonly string[]): PromiseWithChild<{ stdout: string }> =>
    promisify(execFile)(file, all, { timeout, windowsHide: true, env: { ...process.env, ...env } });
  try {
    const running = scratch === undefined ? start(program, args) : startInFolder(scratch, [program, ...args], start);
    return (await running).stdout;
  } catch (error) {
    throw new Error(`${program} ${describe(error as ExecFailure, timeout)}`, { cause: error });
  }
}

/** The first of these commands that answers `--version`. */
export async function firstThatRuns(commands: readonly Command[]): Promise<Command | undefined> {
  for (const command of commands) {
    const [program, ...args] = command;
    const version = await run(program, [...args, '--version'], 30_000).catch(() => undefined);
    if (version !== undefined) return command;
  }
  return undefined;
}

function describe(failure: ExecFailure, timeout: number): string {
  if (failure.code === 'ENOENT') return 'does not exist';
  if (failure.code === 'EACCES') return 'is not executable';
  if (failure.killed) return `did not finish in ${timeout / 1000} s`;
  if (failure.signal === 'SIGILL') return 'uses instructions that this processor lacks (MongoDB 5 and later need AVX)';
  const lastLine = failure.stderr?.trim().split('\n').at(-1);
  // An index URL in an installer's output can hold a password.
  return `failed: ${lastLine?.replace(/\/\/[^/\s@]+@/g, '//') || (failure.signal ?? `exit code ${failure.code}`)}`;
}
