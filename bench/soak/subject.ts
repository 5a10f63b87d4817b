import type { ClosableIterator, LiveOptions } from 'liverepo';
import type { Clients } from './clients.js';
import type { Looks } from './witness.js';

/** One live query of any kind, and the means to judge what it gives. */
export interface Subject<Value = unknown> {
  readonly label: string;
  /** Whether it gives each change, and not whole results. A slow consumer of those falls behind by its own fault. */
  readonly givesEvents: boolean;
  open(clients: Clients, options: LiveOptions): ClosableIterator<Value>;
  take(value: Value): void;
  /** How its result differs from what `oracle` finds, if it does. */
  differenceFrom(oracle: Clients): Promise<string | undefined>;
  /** Names a part of its result that was already out of date at the first look, if there is one. */
  outdatedIn(looks: Looks): string | undefined;
}

/** Reports a value that the guarantees rule out. */
export type Foul = (label: string, problem: string) => void;
