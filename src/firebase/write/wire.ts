import type { Call } from '../../async/call.js';
import { pause } from '../../async/retry.js';
import { Fault, shorten } from '../../base/fault.js';
import { getOrCreate, ignore, type Fields, type Path } from '../../base/values.js';
import { connectionLost, isBusy, toFault } from '../connection/faults.js';
import type { Link } from '../connection/link.js';
import { retryWhileBusy } from '../connection/retry.js';
import { preventResend, sdkWriterOf, statusOf, type OnAnswer, type SdkWriter } from '../connection/write-internals.js';
import { hashOf, plainOf } from './node/nodes.js';
import { PendingWrites, type Places } from './pending-writes.js';

/** Firebase takes 16 MB in one message. The rest of it, besides the path and the data, is shorter than this margin. */
const MAX_WRITE_BYTES = 16 * 2 ** 20 - 128;

const wires = new WeakMap<Link, Wire>();

/**
 * Writes that go to the server as they are. The SDK's public ones reach into the app's own calls: they show in its
 * listeners before the server has them, abort its transactions, and share a queue and a fate with those. They stand in
 * only on an SDK that we do not know.
 *
 * `onAccepted` runs before any later message is handled, so listeners then show the data as this write left it.
 */
export class Wire {
  readonly #writer: SdkWriter | undefined;
  readonly #unanswered = new PendingWrites();
  /** A blind update waits for these even if no line makes it, as when it is to a record inside theirs. */
  readonly #ahead = new PendingWrites();

  private constructor(private readonly link: Link) {
    this.#writer = link.isKnown ? sdkWriterOf(link.root) : undefined;
    if (!this.#writer) link.warnOfUnknownSdk();
  }

  static of(link: Link): Wire {
    return getOrCreate(wires, link, () => new Wire(link));
  }

  get isDirect(): boolean {
    return this.#writer !== undefined;
  }

  /** An update that depends on nothing. It waits for a connection, and for a server that is busy. */
  async updateBlindly(path: Path, values: Fields, call: Call): Promise<void> {
    const places = (): string[] => placesOf(path, values);
    for (let refusals = 0; ;) {
      if (!this.link.isConnected) await this.link.whenConnected(call);
      const ahead = this.#ahead.overlapping(places);
      if (ahead) {
        await call.race(ahead);
        continue;
      }
      try {
        return await call.write(() => this.update(path, values));
      } catch (error) {
        // Sent again, a refused update must not undo a later one: those wait for it, and if one is already out, it fails.
        if (!isBusy(error) || (this.#unanswered.overlapping(places) ?? this.#ahead.overlapping(places))) throw error;
        await this.#ahead.track(places, pause(call, 'outage', refusals++, error as Fault));
      }
    }
  }

  /** One atomic multi-path update, applied at most once. The link must be connected. */
  async update(path: Path, values: Fields, onAccepted = ignore): Promise<void> {
    const [place, sent, places] = [`/${path.join('/')}`, { ...values }, () => placesOf(path, values)];
    const sending = this.#send(places, [place, values], onAccepted, (onAnswer) => {
      if (this.#writer) return this.#writer.merge(place, sent, onAnswer);
      const updating = this.link.root.child(place).update(sent);
      answerWith(
        updating.then(() => 'ok'),
        onAnswer,
      );
    });
    try {
      await this.#unanswered.track(places, sending);
    } catch (error) {
      preventResend(sent);
      throw error;
    }
  }

  /** A `putIf` that waits for a connection, and for a server that is busy. */
  swap(path: Path, expected: unknown, node: unknown, call: Call): Promise<boolean> {
    return retryWhileBusy(call, async () => {
      if (!this.link.isConnected) await this.link.whenConnected(call);
      return call.write(() => this.putIf(path, expected, node));
    });
  }

  /** Replaces a value if it is as expected. `false` if it is not, and nothing was written. The link must be connected. */
  putIf(path: Path, expected: unknown, node: unknown, onAccepted = ignore): Promise<boolean> {
    const place = `/${path.join('/')}`;
    const places = (): string[] => [place];
    const sending = this.#send(places, [place, node], onAccepted, (onAnswer) => {
      if (this.#writer) return this.#writer.put(place, node, onAnswer, hashOf(expected));
      // The function of a transaction is shown no priorities.
      const hash = hashOf(plainOf(expected));
      const ref = this.link.root.child(place);
      const transacting = ref.transaction((current) => (hashOf(current) === hash ? node : undefined), undefined, false);
      answerWith(
        transacting.then(({ committed }) => (committed ? 'ok' : 'datastale')),
        onAnswer,
      );
    });
    // The SDK loses track of a sent transaction that is overwritten twice, and its path is then stuck for good.
    return (this.#writer ? this.#unanswered : this.#ahead).track(places, sending);
  }

  #send(
    places: Places,
    request: unknown,
    onAccepted: () => void,
    send: (onAnswer: OnAnswer) => void,
  ): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const onAnswer: OnAnswer = (status, reason) => {
        unsubscribe();
        if (status === 'ok') onAccepted();
        if (status === 'ok' || status === 'datastale') resolve(status === 'ok');
        else if (status === 'disconnect') reject(connectionLost(this.link.address));
        else reject(toFault(refusal(status, reason), `write to ${nameOf(places())}`));
      };
      checkSize(request, places);
      const unsubscribe = this.link.onStatus(() => onAnswer('disconnect'));
      send(onAnswer);
    });
  }
}

function nameOf([first = '/', ...others]: readonly string[]): string {
  if (others.length <= 1) return [first, ...others].map(shorten).join(' and ');
  return `${shorten(first)} and ${others.length} other paths`;
}

/** Firebase never answers a write that is too large, and the SDK would send it again on each new socket. */
function checkSize(request: unknown, places: Places): void {
  const json = JSON.stringify(request);
  if (json.length * 3 <= MAX_WRITE_BYTES || Buffer.byteLength(json) <= MAX_WRITE_BYTES) return;
  const problem = `the write to ${nameOf(places())} is larger than the 16 MB that RTDB takes at once, so it was not sent`;
  throw new Fault('invalid', `${problem}. Write it in parts, as update() and merge() can`, {
    cause: refusal('write_too_big'),
  });
}

function placesOf(path: Path, values: Fields): string[] {
  return Object.keys(values).map((key) => ['', ...path, key].join('/'));
}

function answerWith(status: Promise<string>, onAnswer: OnAnswer): void {
  status.then(onAnswer, (error: Error) => onAnswer(statusOf(error), error.message));
}

/** The error that the SDK's `update` makes of the same answer. */
function refusal(status: string, reason?: unknown): Error {
  const code = status.toUpperCase();
  return Object.assign(new Error(typeof reason === 'string' ? `${code}: ${reason}` : code), { code });
}
