import type { Reference } from 'firebase-admin/database';
import { ignore, type Fields, type Path } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { connectionLost, toFault } from './faults.js';
import type { Link } from './link.js';
import { preventResend } from './sdk-internals.js';
import { keepListensFromThrowing, sdkWriterOf, type OnAnswer, type SdkWriter } from './write-internals.js';

/**
 * Writes that go to the server as they are. The SDK's public ones will not do for a patch: `update` shows its values
 * to listeners before the server has them, which hides a delete that came first, and `transaction` downloads what it
 * guards and waits for each answer before it sends the next.
 *
 * The link must be connected. `onAccepted` runs before any later message is handled, so listeners then show the data
 * as this write left it.
 */
export class Wire {
  private constructor(
    private readonly link: Link,
    private readonly writer: SdkWriter,
  ) {}

  /** `undefined` if this release of the SDK gives no access to its connection. */
  static of(link: Link, ref: Reference): Wire | undefined {
    keepListensFromThrowing(ref);
    const writer = sdkWriterOf(ref);
    if (writer) return new Wire(link, writer);
    const problem = 'this Firebase SDK is not one that liverepo knows, so each update is a transaction on its record';
    warnOnce('LIVEREPO_UNKNOWN_SDK', link.address, `${problem}. Upgrade liverepo`);
    return undefined;
  }

  /** Replaces a value unless it has changed. `false` if it has, and nothing was written. */
  putIf(path: Path, hash: string, node: unknown, onAccepted = ignore): Promise<boolean> {
    return this.#send(path, onAccepted, (place, onAnswer) => this.writer.put(place, node, onAnswer, hash));
  }

  /** One atomic multi-path update, applied at most once. It takes over `values`. */
  async update(path: Path, values: Fields, onAccepted = ignore): Promise<boolean> {
    try {
      return await this.#send(path, onAccepted, (place, onAnswer) => this.writer.merge(place, values, onAnswer));
    } finally {
      preventResend(values);
    }
  }

  #send(path: Path, onAccepted: () => void, send: (place: string, onAnswer: OnAnswer) => void): Promise<boolean> {
    const place = `/${path.join('/')}`;
    return new Promise((resolve, reject) => {
      const onAnswer: OnAnswer = (status, reason) => {
        unsubscribe();
        if (status === 'ok') onAccepted();
        if (status === 'ok' || status === 'datastale') resolve(status === 'ok');
        else if (status === 'disconnect') reject(connectionLost(this.link.address));
        else reject(toFault(refusal(status, reason), `write to ${place}`));
      };
      const unsubscribe = this.link.onStatus(() => onAnswer('disconnect'));
      send(place, onAnswer);
    });
  }
}

/** The error that the SDK's `update` makes of the same answer. */
function refusal(status: string, reason: unknown): Error {
  const code = status.toUpperCase();
  return Object.assign(new Error(typeof reason === 'string' ? `${code}: ${reason}` : code), { code });
}
