// `consume` and `work` in real processes with wrong clocks, under faults, while a bare SDK client writes.
// It is one file so that its tests can share processes, which are costly to start.
import { describe } from 'vitest';
import { testChaos, testFailover } from './processes/both.js';
import { testConsume } from './processes/consume.js';
import { useMongodb, useRtdb } from './processes/databases.js';
import { useFleet, useProgram } from './processes/fleet.js';
import { testWork } from './processes/work.js';

const program = useProgram();
const only = process.env.LIVEREPO_TEST_BACKEND;

function testBoth(database, fleet) {
  testChaos(database, fleet);
  describe('consume', () => testConsume(database, fleet));
  describe('work', () => testWork(database, fleet));
}

describe.skipIf(only === 'mongodb')('on RTDB', () => {
  const [database, fleet] = [useRtdb(), useFleet(program)];
  describe.concurrent('in several processes', { timeout: 180_000 }, () => testBoth(database, fleet));
});

describe.skipIf(only === 'firebase')('on MongoDB', () => {
  const [database, fleet] = [useMongodb(), useFleet(program)];
  describe.concurrent('in several processes', { timeout: 180_000 }, () => {
    testFailover(fleet);
    testBoth(database, fleet);
  });
});
