import { setTimeout as delay } from 'node:timers/promises';
import type { Relay, RelayedConnection } from '../../test/support/relay.js';
import type { Random } from './random.js';
import type { Faults } from './saboteur.js';

/** Stops a client process, as Lambda does between two calls, and resolves when it runs again. */
export type Freeze = (milliseconds: number, random: Random) => Promise<void>;

/** Longer than a query may be stale and say 'live'. The next fault could cure it, so that has to wait. */
export const LONGEST_SILENCE_MS = 32_000;

/** @param silenceOne Makes one socket that is in use go silent, now or soon. */
export function networkFaults(relay: Relay, freeze: Freeze, silenceOne: (random: Random) => void): Faults {
  async function hold(start: () => void, milliseconds: number): Promise<void> {
    start();
    await delay(milliseconds);
    relay.restore();
  }

  async function slowDown(random: Random): Promise<void> {
    relay.slow(random.integer(20, 150));
    relay.throttle(random.integer(30_000, 300_000));
    await delay(random.integer(3000, 8000));
    relay.slow(0);
    relay.throttle(Infinity);
  }

  async function silenceUntilGivenUp(random: Random): Promise<void> {
    const isTrusted = ({ isSilent, client }: RelayedConnection): boolean => isSilent && !client.destroyed;
    const deadline = Date.now() + LONGEST_SILENCE_MS;
    silenceOne(random);
    await delay(2000);
    relay.silenceAt(undefined);
    while (Date.now() < deadline && relay.connections().some(isTrusted)) await delay(250);
  }

  async function freezeAndDrop(random: Random): Promise<void> {
    const milliseconds = random.integer(2500, 12_000);
    await Promise.all([freeze(milliseconds, random), delay(milliseconds / 2).then(relay.cut)]);
  }

  return {
    'connections cut': () => Promise.resolve(relay.cut()),
    'connections refused': (random) => hold(relay.down, random.integer(500, 2000)),
    'connections stalled': (random) => hold(relay.stall, random.integer(1000, 5000)),
    'answers lost': (random) => hold(relay.deafen, random.integer(200, 800)),
    'slow link': slowDown,
    'one socket silent': silenceUntilGivenUp,
    'a process frozen': freezeAndDrop,
  };
}
