import { setTimeout as delay } from 'node:timers/promises';
import type { RefusingFront } from '../../test/support/refusing-front.js';
import type { Relay } from '../../test/support/relay.js';
import { networkFaults, type Freeze } from './network-faults.js';
import type { Random } from './random.js';
import type { Faults } from './saboteur.js';

export function rtdbFaults(relay: Relay, front: RefusingFront, freeze: Freeze): Faults {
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

  return {
    ...networkFaults(relay, freeze, silenceOne),
    'retryable errors': (random) => refuse('qgmp', random),
    // Only on a new socket are the listens of running queries sent again.
    'listens refused after a cut': (random) => Promise.resolve(relay.cut()).then(() => refuse('q', random)),
  };
}
