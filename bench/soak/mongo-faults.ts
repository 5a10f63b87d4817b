import { setTimeout as delay } from 'node:timers/promises';
import type { mongo } from 'mongoose';
import { withField, type Relay } from '../../test/support/relay.js';
import { FAULTED_APP } from './clients.js';
import { networkFaults, type Freeze } from './network-faults.js';
import type { Random } from './random.js';
import type { MongoServers } from './mongo-servers.js';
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

export function mongoFaults(relay: Relay, servers: MongoServers, freeze: Freeze): Faults {
  /** Most sockets of a pool are idle, so it takes the one that carries the next command of some kind. */
  function silenceOne(random: Random): void {
    const command = random.pick(['getMore', 'find', 'find', 'commitTransaction']);
    relay.silenceAt(withField(command));
  }

  async function failCommands(times: number, data: mongo.Document): Promise<void> {
    const failPoint = { configureFailPoint: 'failCommand' };
    await servers.commandAll({ ...failPoint, mode: { times }, data: { ...data, appName: FAULTED_APP } });
    await delay(1000);
    await servers.commandAll({ ...failPoint, mode: 'off' });
  }

  return {
    ...networkFaults(relay, freeze, silenceOne),
    'retryable errors': (random) =>
      failCommands(random.integer(5, 40), { failCommands: READS, ...random.pick(RETRYABLE) }),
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
    'cursors killed': () => killCursorsInUse(servers),
  };
}

/** Only those in use: killing the idle ones too would clear away the very leaks that the soak looks for. */
async function killCursorsInUse(servers: MongoServers): Promise<void> {
  for (let attempt = 0; attempt < 20; attempt++) {
    const inUse = (await servers.cursors()).filter(({ isInUse }) => isInUse);
    if (inUse.length > 0) return void (await Promise.all(inUse.map((cursor) => servers.kill(cursor))));
    await delay(100);
  }
}
