/** What passed between a client and a server that is far away. */
export interface Traffic {
  /** The longest chain of requests that were each sent after the answer to the one before. */
  readonly roundTrips: number;
  /** In both directions. */
  readonly bytes: number;
}

/** One run of one side. */
export interface Trial {
  /** In milliseconds: one for the whole work, or one for each of its steps. */
  readonly durations: readonly number[];
  /** What the side found, a line for each record, in a form that is the same for every side. */
  readonly answer: readonly string[];
  readonly traffic?: Traffic;
}

export type Side = () => Promise<Trial>;
export type ToAnswer<T> = (outcome: T) => readonly string[] | Promise<readonly string[]>;

/** A side that times `work`. Making its outcome comparable is not timed. */
export function timed<T>(work: () => PromiseLike<T>, toAnswer: ToAnswer<T>): Side {
  return async () => {
    const start = performance.now();
    const outcome = await work();
    const durations = [performance.now() - start];
    return { durations, answer: await toAnswer(outcome) };
  };
}

/** A side that first puts the data back as it needs it, which is not timed. */
export function prepared(prepare: () => PromiseLike<unknown>, side: Side): Side {
  return async () => {
    await prepare();
    return side();
  };
}

export function checkSameAnswer(name: string, expected: readonly string[], actual: readonly string[]): void {
  if (actual.length === 0) throw new Error(`${name} gave an empty answer.`);
  if (actual.length !== expected.length) {
    throw new Error(`${name} gave ${actual.length} records, and the other side ${expected.length}.`);
  }
  const at = actual.findIndex((line, index) => line !== expected[index]);
  if (at >= 0) throw new Error(`${name} gave ${actual[at]} as record ${at}, and the other side ${expected[at]}.`);
}
