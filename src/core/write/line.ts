import type { Call } from '../../async/call.js';
import type { Turn } from '../../async/lines.js';
import { endOfTick } from '../../base/timers.js';
import { ignore } from '../../base/values.js';
import type { GroupMember, Outcome, PatchWrite, Write, Writes } from '../../driver/writes.js';
import type { Identity } from '../../query/dialect.js';
import type { Collection } from '../collection.js';

/**
 * Runs `work` after the earlier writes to these records, from whichever repository, and before the later ones. So they
 * land in the order of their calls, and spend no round trips on fighting each other.
 */
export function inTurn<T>(
  { driver, schema }: Collection,
  identities: readonly Identity[],
  call: Call,
  work: (turn: Turn) => Promise<T>,
  { isPipelined = false, awaitsUser = schema !== undefined && identities.length > 0 } = {},
): Promise<T> {
  const places = identities.map((identity) => driver.writes.placeOf(identity));
  const claim = { places, call, owner: driver, isPipelined, awaitsUser };
  return driver.writes.inTurn(claim, places.length > 0 ? (turn) => call.race(work(turn)) : work);
}

/** Makes one write in its turn. `accept` completes it once the earlier ones are done, as a schema may have to. */
export function send(
  collection: Collection,
  write: Write,
  call: Call,
  accept?: () => Promise<Write>,
): Promise<Outcome> {
  const { writes } = collection.driver;
  const pace = writes.paceOf(write);
  if (pace === 'grouped') return sendInGroup(collection, new WaitingPatch(write as PatchWrite, writes, call), accept);
  const work = async (turn: Turn): Promise<Outcome> => writes.write(accept ? await accept() : write, call, turn);
  return inTurn(collection, [write.identity], call, work, { isPipelined: pace === 'pipelined' });
}

/** For work that has its turn already, and makes several writes in it. */
export function sendInTurn({ driver: { writes } }: Collection, write: Write, call: Call, turn: Turn): Promise<Outcome> {
  if (writes.paceOf(write) !== 'grouped') return writes.write(write, call, turn);
  const member = new WaitingPatch(write as PatchWrite, writes, call);
  member.goesAlone = true;
  lead(member, turn).catch(member.reject);
  return member.outcome;
}

/**
 * Whoever reaches the front of the line leads a group, and takes along those behind it that fit. They keep their places,
 * and pass through later with nothing left to do, unless the group has left them waiting.
 */
function sendInGroup({ driver }: Collection, member: WaitingPatch, accept?: () => Promise<Write>): Promise<Outcome> {
  const { writes, call } = member;
  member.goesAlone = accept !== undefined;
  // The turn lasts as long as the group, also if the leader's own caller gives up.
  async function acceptAndLead(turn: Turn): Promise<void> {
    if (accept) member.item = (await call.race(accept())) as PatchWrite;
    await lead(member, turn);
  }
  const claim = { places: [writes.placeOf(member.item.identity)], call, owner: driver, cargo: member };
  writes.inTurn(claim, acceptAndLead).catch(member.reject);
  return member.outcome;
}

async function lead(member: WaitingPatch, turn: Turn): Promise<void> {
  while (member.isWaiting) {
    if (!member.goesAlone) await endOfTick();
    if (member.isWaiting) await member.writes.writeGroup(groupOf(member, turn));
  }
}

function groupOf(leader: WaitingPatch, turn: Turn): WaitingPatch[] {
  const group = [leader];
  for (const { cargo } of leader.goesAlone ? [] : turn.behind()) {
    if (!(cargo instanceof WaitingPatch)) break;
    if (!cargo.isWaiting) continue;
    if (cargo.goesAlone || !leader.writes.joins(leader.item, cargo)) break;
    group.push(cargo);
  }
  return group;
}

class WaitingPatch implements GroupMember {
  readonly outcome: Promise<Outcome>;
  resolve: (outcome: Outcome) => void = ignore;
  reject: (error: unknown) => void = ignore;
  goesAlone = false;
  #isSettled = false;

  constructor(
    public item: PatchWrite,
    readonly writes: Writes,
    readonly call: Call,
  ) {
    this.outcome = call.wait((resolve, reject) => {
      this.resolve = (outcome) => this.#settle(resolve, outcome);
      this.reject = (error) => this.#settle(reject, error);
    });
  }

  get isWaiting(): boolean {
    return !this.#isSettled && !this.call.stopped;
  }

  #settle<T>(settle: (value: T) => void, value: T): void {
    this.#isSettled = true;
    settle(value);
  }
}
