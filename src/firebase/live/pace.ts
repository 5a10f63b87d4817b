import { Queue } from '../../async/queue.js';
import { now, setImmediate } from '../../base/timers.js';

/** How long steps may take in one turn of the event loop. What follows from them takes a few times as long. */
const SLICE_MS = 10;

const waiting = new Queue<() => void>();
/** In this turn. `undefined` if it has had no step. */
let spent: number | undefined;

/**
 * Runs a step at once, unless steps have had their share of this turn of the event loop. Then it runs in a later one,
 * in order. So thousands of live queries can start or end together, and the process still answers. It must not throw.
 */
export function paced(step: () => void): void {
  if (waiting.size > 0 || (spent ?? 0) >= SLICE_MS) waiting.push(step);
  else run(step);
}

function run(step: () => void): void {
  if (spent === undefined) setImmediate(startTurn);
  const [before, start] = [(spent ??= 0), now()];
  step();
  spent = before + now() - start;
}

function startTurn(): void {
  spent = undefined;
  while (waiting.size > 0 && (spent ?? 0) < SLICE_MS) run(waiting.shift() as () => void);
}
