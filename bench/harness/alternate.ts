import { cycle } from '../support/lists.js';
import { checkSameAnswer, type Side, type Trial } from './trial.js';

export interface NamedSide {
  readonly name: string;
  readonly run: Side;
}

/** Each side's figures, round by round. */
export type Measured = Map<NamedSide, Omit<Trial, 'answer'>[]>;

/** Runs each side once a round, and checks that they agree. */
export async function alternate(sides: readonly NamedSide[], rounds: number): Promise<Measured> {
  const measured: Measured = new Map(sides.map((side) => [side, []]));
  for (let round = 0; round < rounds; round++) {
    let expected: readonly string[] | undefined;
    for (let turn = 0; turn < sides.length; turn++) {
      // The order rotates, so that no side always inherits another's garbage or warm cache.
      const side = cycle(sides, round + turn);
      const { answer, ...figures } = await side.run();
      checkSameAnswer(side.name, (expected ??= answer), answer);
      measured.get(side)?.push(figures);
    }
  }
  return measured;
}
