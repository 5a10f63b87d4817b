import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { runCommand, UsageError, wholeNumber } from '../support/command.js';
import { withDeadline } from '../support/deadline.js';
import { log } from './log.js';
import { report } from './report.js';
import { Soak } from './soak.js';
import { setStage } from './stage.js';

const USAGE = `Usage: npm run soak -- [--duration <seconds>] [--seed <n>] [--queries <n>] [--faults <texts>]

  --duration  Seconds of writes and faults, besides a warm-up, the checks and a calm last round. Defaults to 120
  --seed      Fixes the queries, the writers' choices and the order of the faults, but not their timing
  --queries   How many live queries run at once. Defaults to 1000
  --faults    Only the faults whose names contain one of these, such as "rtdb" or "steps down,answers lost", or "none"

The report goes to standard output, as Markdown. The exit code is 1 if any of its checks fails.`;

async function main(): Promise<boolean> {
  const { values } = parseArgs({
    options: {
      duration: { type: 'string', default: '120' },
      seed: { type: 'string', default: String(randomInt(1_000_000)) },
      queries: { type: 'string', default: '1000' },
      faults: { type: 'string', default: '' },
      help: { type: 'boolean' },
    },
  });
  if (values.help) {
    console.log(USAGE);
    return true;
  }
  const seconds = wholeNumber('duration', values.duration, 1);
  const seed = wholeNumber('seed', values.seed, 0);
  const queries = wholeNumber('queries', values.queries, 1);
  // The Firebase SDK prefers this variable to any URL, and would write to that server.
  delete process.env.FIREBASE_DATABASE_EMULATOR_HOST;

  log(`seed ${seed}: starting a three-member replica set and an RTDB server`);
  // Long enough for a first run to download mongod.
  const stage = await withDeadline('Starting the servers', 600, setStage(seed, values.faults.split(',')));
  if (stage.saboteurs.length === 0 && values.faults !== 'none') {
    throw new UsageError(`No fault has "${values.faults}" in its name.`);
  }
  const { text, hasPassed } = report(await Soak.run(stage, { seconds, seed, queries }));
  console.log(`\n${text}\n\n${hasPassed ? 'Passed' : 'FAILED'}: ${seconds} s, ${queries} live queries, seed ${seed}.`);
  return hasPassed;
}

await runCommand(USAGE, main);
