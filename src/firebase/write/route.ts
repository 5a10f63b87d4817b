import type { Write } from '../../driver/writes.js';

/**
 * - `blind`: one multi-path update, with no read.
 * - `insert`: one write that the server accepts only if nothing is stored there.
 * - `patch`: listens to the fields that it depends on, and writes only the paths that it names.
 * - `node`: reads the whole record, and replaces it in a transaction.
 */
export type Route = 'blind' | 'insert' | 'patch' | 'node';

export interface Situation {
  /** Whether the SDK lets us write to its connection, as an insert and a patch do. */
  readonly hasWire: boolean;
  readonly isConditional?: boolean;
  /** Whether we have made the id of a new record, so that it cannot be in use. */
  readonly isIdNew?: boolean;
  /** Whether a patch uses an array operator, or leads into a list, whose stored keys only a read can tell. */
  readonly touchesList?: boolean;
}

export function routeOf(kind: Write['kind'] | 'create', situation: Situation): Route {
  const { hasWire, isConditional, isIdNew, touchesList } = situation;
  switch (kind) {
    case 'create':
      return isIdNew ? 'blind' : hasWire ? 'insert' : 'node';
    case 'update':
      return hasWire ? 'patch' : 'node';
    case 'merge':
      return isConditional ? 'node' : !touchesList ? 'blind' : hasWire ? 'patch' : 'node';
    case 'set':
    case 'delete':
      return isConditional ? 'node' : 'blind';
    case 'modify':
    case 'take':
      return 'node';
  }
}
