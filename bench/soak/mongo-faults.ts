import { setTimeout as delay } from 'node:timers/promises';
import type { mongo } from 'mongoose';
import { withField, type Relay } from '../../test/support/relay.js';
import { FAULTED_APP } from './clients.js';
import { networkFaults, type Freeze } from './network-faults.js';
import type { Random } from './random.js';
import type { ReplicaSet } from './replica-set.js';
import type { Faults } from './saboteur.js';

const READS = ['find', 'aggregate', 'getMore'];
const WRITES = ['insert', 'update', 'delete', 'findAndModify', 'commitTransaction'];
const SHUTDOWN_IN_PROGRESS = 91;
const CHANGE_STREAM_HISTORY_LOST = 286;
const RETRYABLE = [
  { errorCode: 133 }, // FailedToSatisfyReadPreference
  { errorCode: 150 }, // StaleEpoch
  { errorCode: 262 }, // ExceededTimeLimit
  { errorCode: 16500 }, // A hosted service's rate limit
  { errorCode: 462, errorLabels: ['RetryableError'] }, // IngressRequestRateLimitExceeded
];

export function mongoFaults(relay: Relay, set: ReplicaSet, freeze: Freeze): Faults {
  /** Most sockets of a pool are idle, so it takes the one that carries the next command of some kind. */
  function silenceOne(random: Random): void {
    const command = random.pick(['getMore', 'find', 'find', 'commitTransaction']);
    relay.silenceAt(withField(command));
  }

  async function failCommands(times: number, data: mongo.Document): Promise<void> {
    const failPoint = { configureFailPoint: 'failCommand' };
    await set.commandAll({ ...failPoint, mode: { times }, data: { ...data, appName: FAULTED_APP } });
    await delay(1000);
    await set.commandAll({ ...failPoint, mode: 'off' });
  }

  return {
    ...networkFaults(relay, freeze, silenceOne),
    'retryable errors': (random) =>
      failCommands(random.integer(5, 40), { failCommands: READS, ...random.pick(RETRYABLE) }),
    'a secondary lags': (random) => holdBackSecondary(set, random),
    'reads fail': (random) =>
      failCommands(random.integer(2, 20), { failCommands: READS, errorCode: SHUTDOWN_IN_PROGRESS }),
    'writes drop their connection': (random) =>
      failCommands(random.integer(2, 6), { failCommands: WRITES, closeConnection: true }),
    'writes land unconfirmed': (random) =>
      failCommands(random.integer(2, 6), {
        failCommands: WRITES,
        writeConcernError: { code: SHUTDOWN_IN_PROGRESS, errmsg: 'Replication is being shut down' },
      }),
    'change history lost': () => failCommands(1, { failCommands: ['getMore'], errorCode: CHANGE_STREAM_HISTORY_LOST }),
    'cursors killed': () => killCursorsInUse(set),
    'primary steps down': () => stepDown(set),
  };
}

/** Only those in use: killing the idle ones too would clear away the very leaks that the soak looks for. */
async function killCursorsInUse(set: ReplicaSet): Promise<void> {
  for (let attempt = 0; attempt < 20; attempt++) {
    const inUse = (await set.cursors()).filter(({ isInUse }) => isInUse);
    if (inUse.length > 0) return void (await Promise.all(inUse.map((cursor) => set.kill(cursor))));
    await delay(100);
  }
}

/** The other two members still make a majority, so writes go on being acknowledged. */
async function holdBackSecondary(set: ReplicaSet, random: Random): Promise<void> {
  const admin = random.pick(await set.secondaries()).db('admin');
  await admin.command({ configureFailPoint: 'rsSyncApplyStop', mode: 'alwaysOn' });
  await delay(random.integer(3000, 6000));
  await admin.command({ configureFailPoint: 'rsSyncApplyStop', mode: 'off' });
}

async function stepDown(set: ReplicaSet): Promise<void> {
  const primary = await set.primary();
  await primary.db('admin').command({ replSetStepDown: 10, secondaryCatchUpPeriodSecs: 10 });
  await set.primary();
}
