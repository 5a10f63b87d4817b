import { clearInterval, now, setInterval } from '../../base/timers.js';
import type { RoundTrips } from './round-trips.js';
import type { SdkConnection, SecondSocket } from './sdk-internals.js';

/** Waits are counted in ticks, so that time in which this process could not run is not held against the server. */
export const PACE = {
  /** In milliseconds. Tests shorten it. */
  tick: 1000,
  ticksBetweenPings: 10,
  ticksUntilOverdue: 5,
  ticksUntilDead: 14,
  /** After a long freeze the socket is more likely dead than slow, and a caller is waiting. */
  ticksUntilDeadAfterFreeze: 4,
  /** A gap of so many milliseconds between two ticks means that the process was frozen. */
  freeze: 2000,
  longFreeze: 10_000,
};

/** The SDK counts a long message as it comes in, in frames of this length. */
const FRAME_LENGTH = 16_384;
const SLOWEST_UPLOAD_PER_TICK = 50_000;
/** Unclaimed bytes may have come by the socket of another app, so they cannot put off the verdict for ever. */
const MOST_EXTENSIONS = 8;
/** The second socket opens this long before the verdict is due. */
const TICKS_FOR_PROOF = 6;
/** One would not do: when a blocked database comes back, it may answer the second socket just before the first. */
const ANSWERS_THAT_PROVE = 3;

/** A ping that has not been answered. */
interface Probe {
  readonly patience: number;
  ticks: number;
  /** Ticks since the last sign of life, and how things stood at that sign. */
  silentTicks: number;
  ownBytes: number;
  unclaimedBytes: number;
  oldestRequest: string | undefined;
  uploadTicks?: number | undefined;
}

/**
 * Finds out whether the server still hears an open socket, and replaces one that it does not. The SDK never checks:
 * behind a NAT that has forgotten the connection, it says "connected" until TCP gives up, many minutes later.
 *
 * The socket is the app's too, and a new one is no small thing: the SDK sends the app's writes again, fails its
 * transactions and sets off its `onDisconnect`. Silence is no reason for that, since one long operation blocks a whole
 * database. So a socket counts as dead only if a second one is answered meanwhile.
 */
export class Heartbeat {
  /** A ping has waited so long that results may be stale, whether the socket is dead or only congested. */
  isOverdue = false;
  #hasThawed = false;
  #probe: Probe | undefined;
  #witness: Witness | undefined;
  #idleTicks = 0;
  /** Sockets that were given up in a row. Each doubles the patience, so a link that is only congested gets through. */
  #replacements = 0;
  #timer: NodeJS.Timeout | undefined;
  #lastTick = 0;
  #lastTickByCalendar = 0;

  /** `onVerdict` gets `true` when a ping is answered, and `false` when one becomes overdue. */
  constructor(
    private readonly connection: SdkConnection,
    private readonly roundTrips: RoundTrips,
    private readonly onVerdict: (isAnswered: boolean) => void,
  ) {}

  /** Whether a request should wait for the next verdict. After a freeze, a call can come before the next tick does. */
  get isInDoubt(): boolean {
    this.#noticeFreeze();
    return this.isOverdue || this.#hasThawed;
  }

  /** A socket has opened. */
  start(): void {
    this.#markTime();
    this.#timer = setInterval(() => this.#tick(), PACE.tick).unref();
    this.#ping(PACE.ticksUntilDead);
  }

  stop(): void {
    this.connection.bytes.release();
    clearInterval(this.#timer);
    this.#timer = this.#probe = undefined;
    this.#dismissWitness();
    this.isOverdue = this.#hasThawed = false;
  }

  #tick(): void {
    this.#noticeFreeze();
    this.#markTime();
    if (this.#probe) this.#judge(this.#probe);
    else if (++this.#idleTicks >= PACE.ticksBetweenPings) this.#ping(PACE.ticksUntilDead);
  }

  #markTime(): void {
    this.#lastTick = now();
    this.#lastTickByCalendar = Date.now();
  }

  /** A process that was frozen, as between two calls on Lambda, has not yet heard that its socket was dropped. */
  #noticeFreeze(): void {
    // The monotonic clock stands still while a whole machine is suspended.
    const gap = Math.max(now() - this.#lastTick, Date.now() - this.#lastTickByCalendar);
    if (gap < PACE.freeze || !this.#timer) return;
    this.#markTime();
    // One ping has to do for a process that stalls again and again, or its calls would never be sent.
    if (this.#hasThawed) return;
    this.#hasThawed = true;
    this.#ping(gap < PACE.longFreeze ? PACE.ticksUntilDead : PACE.ticksUntilDeadAfterFreeze);
  }

  #ping(patience: number): void {
    const probe: Probe = { patience, ticks: this.#probe?.ticks ?? 0, silentTicks: 0, ...this.#progress() };
    this.#probe = probe;
    this.#dismissWitness();
    void this.roundTrips.next().then(() => this.#probe === probe && this.#onAnswer());
  }

  #onAnswer(): void {
    this.#markTime();
    this.#probe = undefined;
    this.#dismissWitness();
    this.#idleTicks = this.#replacements = 0;
    this.isOverdue = this.#hasThawed = false;
    this.onVerdict(true);
  }

  #judge(probe: Probe): void {
    probe.ticks++;
    probe.silentTicks++;
    if (this.#hasProgressed(probe)) {
      Object.assign(probe, this.#progress(), { silentTicks: 0, uploadTicks: undefined });
      this.#dismissWitness();
    }
    if (this.#isDead(probe)) {
      this.#replacements++;
      this.connection.replaceSocket();
    } else if (probe.ticks === PACE.ticksUntilOverdue) {
      this.isOverdue = true;
      this.onVerdict(false);
    }
  }

  #progress(): Pick<Probe, 'ownBytes' | 'unclaimedBytes' | 'oldestRequest'> {
    const { bytes } = this.connection;
    return { ownBytes: bytes.own, unclaimedBytes: bytes.unclaimed, oldestRequest: this.connection.oldestRequest() };
  }

  /** On a slow link the ping waits behind other requests. They are being answered, or a long answer is coming in. */
  #hasProgressed(probe: Probe): boolean {
    const { ownBytes, unclaimedBytes, oldestRequest } = this.#progress();
    if (ownBytes !== probe.ownBytes || (probe.oldestRequest ?? oldestRequest) !== oldestRequest) return true;
    probe.oldestRequest = oldestRequest;
    const mayExtend = probe.ticks < PACE.ticksUntilDead * MOST_EXTENSIONS * 2 ** this.#replacements;
    return mayExtend && unclaimedBytes - probe.unclaimedBytes >= FRAME_LENGTH;
  }

  #isDead(probe: Probe): boolean {
    const scale = 2 ** this.#replacements;
    if (probe.silentTicks < probe.patience * scale - TICKS_FOR_PROOF) return false;
    // While a large write goes up, nothing comes down.
    probe.uploadTicks ??= Math.floor(this.connection.oldestWriteLength() / SLOWEST_UPLOAD_PER_TICK);
    const ticksLeft = Math.max(probe.patience, probe.uploadTicks) * scale - probe.silentTicks;
    if (ticksLeft > TICKS_FOR_PROOF) return false;
    this.#witness ??= new Witness(this.connection);
    this.#witness.tick();
    return ticksLeft <= 0 && this.#witness.answers >= ANSWERS_THAT_PROVE;
  }

  #dismissWitness(): void {
    this.#witness?.close();
    this.#witness = undefined;
  }
}

/** Asks the database something on a second socket, at most once in a tick. */
class Witness {
  answers = 0;
  #socket: SecondSocket | undefined;
  /** For how long the last question has been open, if it is. */
  #waited: number | undefined;

  constructor(private readonly connection: SdkConnection) {}

  tick(): void {
    if (this.#waited !== undefined && ++this.#waited < PACE.ticksUntilDead) return;
    // The fault that has silenced the first socket may have caught this one too.
    if (this.#waited !== undefined) this.close();
    const socket = (this.#socket ??= this.connection.openSecondSocket());
    this.#waited = 0;
    void socket?.ask().then((isAnswered) => {
      if (socket !== this.#socket) return;
      this.#waited = undefined;
      this.answers = isAnswered ? this.answers + 1 : 0;
    });
  }

  close(): void {
    this.#socket?.close();
    [this.#socket, this.answers] = [undefined, 0];
  }
}
