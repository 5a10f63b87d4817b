import { answerAll, Batcher } from '../../async/batcher.js';
import { clearInterval, now, setImmediate, setInterval } from '../../base/timers.js';
import { getOrCreate } from '../../base/values.js';
import type { ByteCounter, SdkConnection } from './sdk-internals.js';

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
/** Signs of life may come from another app's socket, so they cannot put off the verdict for ever. */
const MOST_EXTENSIONS = 8;

const heartbeatsByCounter = new WeakMap<ByteCounter, Set<Heartbeat>>();

/** A ping that has not been answered. */
interface Probe {
  readonly patience: number;
  ticks: number;
  /** Ticks since the last sign of life, and how things stood at that sign. */
  silentTicks: number;
  bytesReceived: number;
  oldestRequest: string | undefined;
  uploadTicks?: number | undefined;
}

/**
 * Finds out whether the server still hears an open socket, and replaces one that it does not. The SDK never checks:
 * behind a NAT that has forgotten the connection, it says "connected" until TCP gives up, many minutes later.
 */
export class Heartbeat {
  /** A ping has waited so long that results may be stale, whether the socket is dead or only congested. */
  isOverdue = false;
  #hasThawed = false;
  #probe: Probe | undefined;
  #idleTicks = 0;
  /** Sockets that were given up in a row. Each doubles the patience, so a server that is only slow gets through. */
  #replacements = 0;
  #timer: NodeJS.Timeout | undefined;
  #lastTick = 0;
  #lastTickByCalendar = 0;
  readonly #sharingCounter: Set<Heartbeat>;

  /** `onVerdict` gets `true` when a ping is answered, and `false` when one becomes overdue. */
  constructor(
    private readonly connection: SdkConnection,
    private readonly roundTrips: RoundTrips,
    private readonly onVerdict: (isAnswered: boolean) => void,
  ) {
    this.#sharingCounter = getOrCreate(heartbeatsByCounter, connection.counter, () => new Set());
  }

  /** Whether a request should wait for the next verdict. After a freeze, a call can come before the next tick does. */
  get isInDoubt(): boolean {
    this.#noticeFreeze();
    return this.isOverdue || this.#hasThawed;
  }

  /** A socket has opened. */
  start(): void {
    this.#sharingCounter.add(this);
    this.#markTime();
    this.#timer = setInterval(() => this.#tick(), PACE.tick).unref();
    this.#ping(PACE.ticksUntilDead);
  }

  stop(): void {
    this.#sharingCounter.delete(this);
    clearInterval(this.#timer);
    this.#timer = this.#probe = undefined;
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
    void this.roundTrips.next().then(() => this.#probe === probe && this.#onAnswer());
  }

  #onAnswer(): void {
    this.#markTime();
    this.#probe = undefined;
    this.#idleTicks = this.#replacements = 0;
    this.isOverdue = this.#hasThawed = false;
    this.onVerdict(true);
  }

  #judge(probe: Probe): void {
    probe.ticks++;
    probe.silentTicks++;
    if (this.#hasProgressed(probe)) Object.assign(probe, this.#progress(), { silentTicks: 0, uploadTicks: undefined });
    if (this.#isDead(probe)) {
      this.#replacements++;
      this.connection.replaceSocket();
    } else if (probe.ticks === PACE.ticksUntilOverdue) {
      this.isOverdue = true;
      this.onVerdict(false);
    }
  }

  #progress(): Pick<Probe, 'bytesReceived' | 'oldestRequest'> {
    const { connection } = this;
    return { bytesReceived: connection.counter.bytes_received ?? 0, oldestRequest: connection.oldestRequest() };
  }

  /** On a slow link the ping waits behind other requests. They are being answered, or a long answer is coming in. */
  #hasProgressed(probe: Probe): boolean {
    const { bytesReceived, oldestRequest } = this.#progress();
    if (probe.oldestRequest !== undefined && probe.oldestRequest !== oldestRequest) return true;
    probe.oldestRequest = oldestRequest;
    return this.#sharingCounter.size === 1 && bytesReceived - probe.bytesReceived >= FRAME_LENGTH;
  }

  #isDead(probe: Probe): boolean {
    const scale = 2 ** this.#replacements;
    const isOut = probe.silentTicks >= probe.patience * scale;
    if (!isOut && probe.ticks < PACE.ticksUntilDead * MOST_EXTENSIONS * scale) return false;
    // While a large write goes up, nothing comes down.
    probe.uploadTicks ??= Math.floor(this.connection.oldestWriteLength() / SLOWEST_UPLOAD_PER_TICK);
    return probe.silentTicks >= probe.uploadTicks * scale;
  }
}

/** Pings. All who ask in one tick share one, and so do all who ask during an outage. */
export class RoundTrips {
  #isConnected = false;
  readonly #waiting = new Set<() => void>();
  readonly #batcher = new Batcher<void, void>(answerAll(() => this.#untilAnswered()));

  constructor(private readonly connection: SdkConnection) {}

  /** Resolves when everything that the server had sent by now has arrived. */
  next(): Promise<void> {
    return this.#batcher.add();
  }

  /** The SDK forgets a ping that was under way when the socket closed, so the next socket gets another. */
  setConnected(isConnected: boolean): void {
    this.#isConnected = isConnected;
    if (this.#waiting.size > 0) this.#send();
  }

  #untilAnswered(): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.add(resolve);
      this.#send();
    });
  }

  #send(): void {
    if (!this.#isConnected) return;
    const covered = [...this.#waiting];
    const release = (): void => covered.forEach((resolve) => this.#waiting.delete(resolve) && resolve());
    // Answers that came just before this one still have promise callbacks to run.
    this.connection.ping(() => setImmediate(release));
  }
}
