import { defer } from '../../timers.js';

/** A request that the rules turned down. */
export interface Denial {
  readonly namespace: string;
  readonly operation: 'read' | 'write';
  readonly path: string;
  /** The `auth` variable as the rules saw it. */
  readonly auth: unknown;
  /** The rules that were tried, the clauses that failed with their values, and the user. */
  readonly reason: string;
}

/** Tells another process of a denial, and resolves once that has heard or is given up on. It never rejects. */
export type Watcher = (denial: Denial) => Promise<void>;

/** What is to be sent once the watchers have heard of one denial, and of all before it. */
interface Wait {
  readonly sends: (() => void)[];
  readonly over: Promise<void>;
}

/**
 * Announces the denials of one namespace, always before the client is told.
 *
 * A test awaits a rejected write, and on the next line expects its `onDenied` to have been called. From another process the
 * denial and the answer travel by two sockets, so what goes to clients waits until the watchers have heard.
 */
export class Denials {
  readonly watchers = new Set<Watcher>();
  readonly #onDenied: (denial: Denial) => void;
  #last: Wait | undefined;

  constructor(onDenied: (denial: Denial) => void) {
    this.#onDenied = onDenied;
  }

  announce(denial: Denial): void {
    // The caller's code runs apart from the request, so that whatever it does cannot leave a write half announced.
    defer(() => this.#onDenied(denial));
    if (this.watchers.size === 0) return;
    const heard = Promise.all([this.#last?.over, ...Array.from(this.watchers, (tell) => tell(denial))]);
    const sends: Wait['sends'] = [];
    const over = heard.then(() => {
      if (this.#last?.sends === sends) this.#last = undefined;
      for (const send of sends) send();
    });
    this.#last = { sends, over };
  }

  /** Sends to a client: at once, unless a watcher has yet to hear of a denial. */
  afterwards(send: () => void): void {
    if (this.#last) this.#last.sends.push(send);
    else send();
  }
}
