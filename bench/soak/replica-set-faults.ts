import { setTimeout as delay } from 'node:timers/promises';
import type { mongo } from 'mongoose';
import type { Random } from './random.js';
import type { Faults } from './saboteur.js';

type Members = readonly mongo.MongoClient[];

const ELECTION_DEADLINE_MS = 60_000;

export function replicaSetFaults(members: Members): Faults {
  return {
    'a secondary lags': (random) => holdBackSecondary(members, random),
    'primary steps down': () => stepDown(members),
  };
}

/** The other two members still make a majority, so writes go on being acknowledged. */
async function holdBackSecondary(members: Members, random: Random): Promise<void> {
  const primary = await primaryOf(members);
  const admin = random.pick(members.filter((member) => member !== primary)).db('admin');
  await admin.command({ configureFailPoint: 'rsSyncApplyStop', mode: 'alwaysOn' });
  await delay(random.integer(3000, 6000));
  await admin.command({ configureFailPoint: 'rsSyncApplyStop', mode: 'off' });
}

async function stepDown(members: Members): Promise<void> {
  const primary = await primaryOf(members);
  await primary.db('admin').command({ replSetStepDown: 10, secondaryCatchUpPeriodSecs: 10 });
  await primaryOf(members);
}

/** Waits out an election, if one is under way. */
async function primaryOf(members: Members): Promise<mongo.MongoClient> {
  for (const deadline = Date.now() + ELECTION_DEADLINE_MS; Date.now() < deadline; await delay(100)) {
    for (const member of members) {
      if ((await member.db('admin').command({ hello: 1 })).isWritablePrimary) return member;
    }
  }
  throw new Error('The replica set elected no primary.');
}
