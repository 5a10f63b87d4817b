import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import { messageOf } from '../show.js';
import { report } from './report.js';
import { onStopSignal } from './signals.js';

/** npm and other wrappers pass on a Ctrl-C that the terminal has delivered already. */
const ECHO_MS = 1_000;

/** Runs the user's command, and gives its exit code as a shell would. */
export async function runCommand(
  command: readonly [string, ...string[]],
  variables: Readonly<Record<string, string>>,
): Promise<number> {
  const child = start(command, { ...process.env, ...variables });
  const release = onStopSignal(forwardTo(child));
  try {
    const [code, signal] = (await once(child, 'exit')) as [number, null] | [null, NodeJS.Signals];
    return signal === null ? code : 128 + constants.signals[signal];
  } catch (error) {
    const missing = (error as NodeJS.ErrnoException).code === 'ENOENT';
    report(`Cannot run "${command[0]}": ${missing ? 'there is no such command' : messageOf(error)}.`);
    return missing ? 127 : 126;
  } finally {
    release();
  }
}

function start(command: readonly [string, ...string[]], env: NodeJS.ProcessEnv): ChildProcess {
  const [program, ...args] = command;
  const options = { env, stdio: 'inherit' } as const;
  // A whole command line in quotes, as `firebase emulators:exec` takes it.
  const isLine = args.length === 0 && /\s/.test(program) && !existsSync(program);
  if (isLine) return spawn(program, { ...options, shell: true });
  // On Windows npm and its kin are batch files, which only the shell can start.
  if (process.platform === 'win32') return spawn(command.map(quoteForCmd).join(' '), { ...options, shell: true });
  return spawn(program, args, options);
}

function quoteForCmd(word: string): string {
  return /^[\w./\\:=@-]+$/.test(word) ? word : `"${word.replace(/(\\*)("|$)/g, '$1$1$2$2')}"`;
}

/** The first signal asks the command to stop, while the servers stay up for its clean-up. A later one ends it. */
function forwardTo(child: ChildProcess): (signal: NodeJS.Signals) => void {
  let askedAt: number | undefined;
  return (signal) => {
    if (askedAt !== undefined) {
      if (performance.now() - askedAt > ECHO_MS) child.kill('SIGKILL');
      return;
    }
    askedAt = performance.now();
    // A terminal sends Ctrl-C to the command too, and many commands skip their clean-up on a second one.
    const fromTerminal = signal === 'SIGINT' && process.stdin.isTTY;
    if (!fromTerminal) child.kill(signal);
  };
}
