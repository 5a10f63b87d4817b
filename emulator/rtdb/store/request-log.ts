import type { Path } from '../tree/path.js';

const MAX_REQUESTS = 1000;
/** A busy app makes a thousand requests in a second, and must not push out the one that went wrong. */
const MAX_PROBLEMS = 200;

export type Operation =
  'read' | 'listen' | 'cancel' | 'set' | 'update' | 'remove' | 'push' | 'transaction' | 'onDisconnect' | 'disconnect';

/** One request. It holds no data, and no text of unbounded length. */
export interface LoggedRequest {
  readonly time: number;
  readonly namespace: string;
  readonly user: string;
  readonly operation: Operation;
  readonly path: Path;
  /** The query of a read, or the paths of an update. */
  detail: string;
  /** The size of a write, or of the answer to a read. */
  bytes: number;
  /** `refused` is for any cause but the rules. */
  outcome: 'allowed' | 'denied' | 'refused';
  reason: string | undefined;
  /** Says which rule to add, for a query that lacks its index. */
  readonly missingIndex: string | undefined;
}

interface NumberedRequest {
  readonly id: number;
  readonly request: LoggedRequest;
}

export function isProblem({ outcome, missingIndex }: LoggedRequest): boolean {
  return outcome !== 'allowed' || missingIndex !== undefined;
}

/** The latest requests to all the namespaces of a server. */
export class RequestLog {
  readonly #latest: NumberedRequest[] = [];
  readonly #problems: NumberedRequest[] = [];
  #count = 0;
  #problemCount = 0;
  #clientCount = 0;

  /** A number for a new connection. */
  nextClient(): number {
    return ++this.#clientCount;
  }

  add(request: LoggedRequest): void {
    const numbered = { id: this.#count + 1, request };
    this.#latest[this.#count++ % MAX_REQUESTS] = numbered;
    if (isProblem(request)) this.#problems[this.#problemCount++ % MAX_PROBLEMS] = numbered;
  }

  newestFirst(): NumberedRequest[] {
    return [...new Set([...this.#latest, ...this.#problems])].sort((a, b) => b.id - a.id);
  }
}
