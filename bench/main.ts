import { parseArgs } from 'node:util';
import { CASES, type CaseName } from './cases/index.js';
import type { Settings } from './harness/bench.js';
import type { CaseApi, CaseOutcome } from './harness/case-process.js';
import { describeEnvironment } from './harness/environment.js';
import { report } from './harness/report.js';
import { runCommand, UsageError, wholeNumber } from './support/command.js';
import { withDeadline } from './support/deadline.js';
import { PROFILE_FOLDER } from './support/profile.js';
import { startWorker } from './support/worker.js';

const NAMES = Object.keys(CASES) as CaseName[];
const CASE_DEADLINE_SECONDS = 600;
const USAGE = `Usage: npm run bench -- [name...] [--rounds <n>] [--smoke] [--cpu-prof]

  name          A case, or the start of several, such as "rtdb", or "far" for those through a relay. By default, all:
                ${NAMES.join('\n                ')}
  --rounds <n>  How many rounds to time, in place of each case's own number
  --smoke       Checks that the cases work: one round, no warm-up, the slowest at a tenth. Its figures mean little
  --cpu-prof    Runs liverepo's side alone, and writes a profile of each comparison's rounds to bench/profiles

The report goes to standard output, as Markdown. A missed target is reported; only a case that fails is an error.`;

function select(name: string): CaseName[] {
  const exact = NAMES.filter((known) => known === name);
  const matches = exact.length > 0 ? exact : NAMES.filter((known) => known.startsWith(name));
  if (matches.length === 0) throw new UsageError(`There is no case "${name}".`);
  return matches;
}

/** In a process of its own, a case inherits no heap and no compiled code from the one before. */
async function runCase(name: CaseName, settings: Settings): Promise<CaseOutcome | undefined> {
  const start = performance.now();
  await using worker = await startWorker<CaseApi>(new URL('harness/case-process.ts', import.meta.url));
  try {
    const outcome = await withDeadline('The case', CASE_DEADLINE_SECONDS, worker.call('run', name, settings));
    console.error(`${name}: ${Math.round((performance.now() - start) / 1000)} s`);
    return outcome;
  } catch (error) {
    console.error(`${name} FAILED: ${(error as Error).message}`);
    return undefined;
  }
}

async function main(): Promise<boolean> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      rounds: { type: 'string' },
      smoke: { type: 'boolean' },
      'cpu-prof': { type: 'boolean' },
      help: { type: 'boolean' },
    },
  });
  if (values.help) {
    console.log(USAGE);
    return true;
  }
  const rounds = values.rounds === undefined ? undefined : wholeNumber('rounds', values.rounds, 1);
  const { smoke: isSmoke = false, 'cpu-prof': isProfiled = false } = values;
  const settings = { rounds: isSmoke ? 1 : rounds, isSmoke, isProfiled };
  const outcomes: CaseOutcome[] = [];
  const failed: CaseName[] = [];
  for (const name of new Set(positionals.length > 0 ? positionals.flatMap(select) : NAMES)) {
    const outcome = await runCase(name, settings);
    if (outcome) outcomes.push(outcome);
    else failed.push(name);
  }

  console.log(`\n${report(outcomes.flatMap(({ results }) => results))}\n`);
  console.log(describeEnvironment(outcomes.find(({ mongoVersion }) => mongoVersion)?.mongoVersion));
  if (failed.length > 0) console.log(`\nFAILED, and left out: ${failed.join(', ')}.`);
  if (settings.isProfiled) console.error(`\nThe profiles are in ${PROFILE_FOLDER}.`);
  return failed.length === 0;
}

await runCommand(USAGE, main);
