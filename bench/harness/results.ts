import type { Traffic } from './trial.js';

/** The milliseconds that one side took, a figure for each round. */
export interface Timing {
  readonly samples: readonly number[];
  /** Round by round too, if the side went through a relay. */
  readonly traffic: readonly Traffic[];
}

export interface SpeedResult extends Timing {
  readonly kind: 'speed';
  readonly work: string;
  /** Absent while profiling, when no baseline runs. */
  readonly baseline?: (Timing & { readonly name: string }) | undefined;
  /** The least ratio of speed. A row without one is there for context. */
  readonly target?: number | undefined;
}

/** The peak live heap, in bytes, under a light and a heavy load. */
export interface GrowthResult {
  readonly kind: 'growth';
  readonly work: string;
  readonly idle: number;
  readonly small: number;
  readonly large: number;
  /** The greatest ratio of `large` to `small`. */
  readonly target: number;
}

export interface FootprintResult {
  readonly kind: 'footprint';
  readonly work: string;
  readonly bytesEach: number;
  /** The bytes to stay under. */
  readonly target?: number;
}

/** Something that is counted and not timed. */
export interface CountResult {
  readonly kind: 'count';
  readonly work: string;
  readonly unit: 'bytes' | 'commands' | 'round trips';
  readonly count: number;
  /** The greatest count that meets the target. */
  readonly target: number;
  /** A figure to read it beside. */
  readonly context: string;
}

export type Result = SpeedResult | GrowthResult | FootprintResult | CountResult;
