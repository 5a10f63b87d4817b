import { createRequire } from 'node:module';
import { messageOf } from '../show.js';
import { HELP, readArguments, UsageError } from './arguments.js';
import { report } from './report.js';
import { runEmulators } from './run-emulators.js';

/** Runs the command line and gives its exit code. It never rejects. */
export async function runCli(argv: readonly string[]): Promise<number> {
  // A closed pipe or terminal must not cost the user their export.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
  try {
    const request = readArguments(argv);
    if (typeof request === 'object') return await runEmulators(request);
    console.log(request === 'help' ? HELP : version());
    return 0;
  } catch (error) {
    report(messageOf(error));
    if (!(error instanceof UsageError)) return 1;
    console.error('See liverepo --help.');
    return 2;
  }
}

/** In dist, this path leads to the small package.json that the build writes there. */
function version(): string {
  return (createRequire(import.meta.url)('../../package.json') as { version: string }).version;
}
