import { setTimeout as delay } from 'node:timers/promises';
import type { RefusingFront } from '../../test/support/refusing-front.js';
import type { Relay, RelayedConnection } from '../../test/support/relay.js';
import type { Findings } from './findings.js';
import { networkFaults, type Freeze } from './network-faults.js';
import type { Random } from './random.js';
import type { Faults } from './saboteur.js';

/** Longer than it takes to replace a silent socket, and shorter than the SDK waits on a new one. */
const BLOCKED_MS = 28_000;
/** A socket that only tests whether the database answers receives less. */
const BYTES_OF_AN_APP = 2000;

/** @param isOfWorker Such a socket may close at any time, since its process is stopped and killed. */
export function rtdbFaults(
  relay: Relay,
  front: RefusingFront,
  freeze: Freeze,
  findings: Findings,
  isOfWorker: (connection: RelayedConnection) => boolean,
): Faults {
  /** Each process has one socket, and that of the live queries receives the most. */
  function silenceOne(random: Random): void {
    const open = relay.connections().filter(({ isSilent }) => !isSilent);
    const busiestFirst = open.toSorted((a, b) => b.server.bytesRead - a.server.bytesRead);
    relay.silence((random.chance(75) ? busiestFirst : random.shuffle(open)).slice(0, 1));
  }

  async function refuse(actions: string, random: Random): Promise<void> {
    front.refuse(actions);
    await delay(random.integer(500, 2500));
    front.refuse('');
  }

  async function block(): Promise<void> {
    const sound = relay
      .connections()
      .filter((connection) => !isOfWorker(connection))
      .filter(({ isSilent, server }) => !isSilent && server.bytesRead > BYTES_OF_AN_APP);
    const unblock = front.block();
    await delay(BLOCKED_MS);
    unblock();
    await delay(5000);
    for (const { client } of sound) if (client.destroyed) findings.add('replaced', 'an app has closed its socket');
  }

  return {
    'server blocked': block,
    ...networkFaults(relay, freeze, silenceOne),
    'retryable errors': (random) => refuse('qgmp', random),
    // Only on a new socket are the listens of running queries sent again.
    'listens refused after a cut': (random) => Promise.resolve(relay.cut()).then(() => refuse('q', random)),
  };
}
