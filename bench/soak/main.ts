import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { runCommand, UsageError, wholeNumber } from '../support/command.js';
import { withDeadline } from '../support/deadline.js';
import { log } from './log.js';
import { report } from './report.js';
import { Soak } from './soak.js';
import { setStage } from './stage.js';

const USAGE = `Usage: npm run soak -- [--duration <seconds>] [--seed <n>] [--queries <n>] [--pause <ms>] [--faults <texts>] [--sharded]

  --duration  About how many seconds the whole run takes. Even the shortest has a round of each kind. Defaults to 240
  --seed      Fixes the queries, the writers' choices and the order of the faults, but not their timing
  --queries   How many live queries run at once. Defaults to 1000
  --pause     The least time from one write of each of the eight writers to its next. Defaults to 25
  --faults    Only the faults whose names contain one of these, such as "rtdb", "workers" or "steps down,answers lost", or "none"
  --sharded   A sharded cluster in place of the replica set, with moving chunks, restarting routers and an idle shard

The report goes to standard output, as Markdown. The exit code is 1 if any of its checks fails.`;

async function main(): Promise<boolean> {
  const { values } = parseArgs({
    options: {
      duration: { type: 'string', default: '240' },
      seed: { type: 'string', default: String(randomInt(1_000_000)) },
      queries: { type: 'string', default: '1000' },
      pause: { type: 'string', default: '25' },
      faults: { type: 'string', default: '' },
      sharded: { type: 'boolean', default: false },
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
  const pauseMs = wholeNumber('pause', values.pause, 0);
  // The Firebase SDK prefers this variable to any URL, and would write to that server.
  delete process.env.FIREBASE_DATABASE_EMULATOR_HOST;

  const deployment = values.sharded ? 'a sharded cluster' : 'a three-member replica set';
  log(`seed ${seed}: starting ${deployment} and an RTDB server`);
  // Long enough for a first run to download mongod.
  const stage = await withDeadline(
    'Starting the servers',
    600,
    setStage(seed, values.faults.split(','), values.sharded),
  );
  if (stage.saboteurs.length === 0 && values.faults !== 'none') {
    throw new UsageError(`No fault has "${values.faults}" in its name.`);
  }
  const { text, hasPassed } = report(await Soak.run(stage, { seconds, seed, queries, pauseMs }));
  const run = `${Math.round(process.uptime())} s, ${queries} live queries, seed ${seed}, ${deployment}`;
  console.log(`\n${text}\n\n${hasPassed ? 'Passed' : 'FAILED'}: ${run}.`);
  return hasPassed;
}

await runCommand(USAGE, main);
