import type { Call } from '../../async/call.js';
import type { Fault } from '../../base/fault.js';
import { exceedsWriteLimit } from '../connection/faults.js';
import { refusalOf } from '../connection/sdk-internals.js';
import type { Store } from '../model/store.js';

// RTDB takes 16 MB in one write from an SDK, and a character may need three bytes.
const MAX_UPDATE_LENGTH = 4 * 2 ** 20;

export type Child = readonly [key: string, node: unknown];

/** Writes many children of one reference, in their order, in as few updates as Firebase's limits on a write allow. */
export class Splitter {
  /** Only a refusal tells how many Cloud Functions each child triggers, so what it has taught is kept. */
  #mostChildren = Infinity;

  constructor(private readonly store: Store) {}

  async write(children: readonly Child[], call: Call, onWritten: (count: number) => void): Promise<void> {
    const { link, ref } = this.store;
    let most = this.#mostChildren;
    for (let start = 0; start < children.length;) {
      const part = firstPart(children.slice(start, start + most));
      try {
        await link.update(ref, Object.fromEntries(part), call);
      } catch (error) {
        if (part.length === 1 || !exceedsWriteLimit(error)) throw error;
        most = Math.ceil(part.length / 2);
        if (refusalOf((error as Fault).details.cause) === 'too-many-triggers') this.#mostChildren = most;
        continue;
      }
      start += part.length;
      onWritten(part.length);
    }
  }
}

function firstPart(children: readonly Child[]): readonly Child[] {
  let length = 0;
  const end = children.findIndex(
    ([key, node]) => (length += key.length + JSON.stringify(node).length) > MAX_UPDATE_LENGTH,
  );
  return end < 0 ? children : children.slice(0, Math.max(end, 1));
}
