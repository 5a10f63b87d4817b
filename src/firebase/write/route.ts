import type { BulkStep, WriteKind } from '../../driver/writes.js';

/** The table of routes in src/core/write/README.md says what each does. */
export type Route = 'blind' | 'insert' | 'patch' | 'node' | BulkStep;

export interface Situation {
  /** Whether the SDK lets us write to its connection, as a patch must. */
  readonly hasWire: boolean;
  /** Whether it has a `where` or a scope. */
  readonly isConditional?: boolean;
  /** Whether it replaces an object, and must keep the hidden values in it. */
  readonly keepsHidden?: boolean;
  /** Whether it ends a job, and so depends on its lease. */
  readonly isClaimed?: boolean;
  /** Whether we have made the id of a new record, so that it cannot be in use. */
  readonly isIdNew?: boolean;
  /** Whether a patch uses an array operator, or leads into a list, whose stored keys only a read can tell. */
  readonly touchesList?: boolean;
}

export function routeOf(kind: Exclude<WriteKind, 'upsert'>, situation: Situation): Route {
  const { hasWire, isConditional, isIdNew, touchesList } = situation;
  if (situation.keepsHidden || situation.isClaimed) return 'node';
  switch (kind) {
    case 'create':
    case 'createMany':
      return isIdNew ? 'blind' : 'insert';
    case 'update':
      return hasWire ? 'patch' : 'node';
    case 'merge':
      return !isConditional && !touchesList ? 'blind' : hasWire ? 'patch' : 'node';
    case 'set':
    case 'delete':
      return isConditional ? 'node' : 'blind';
    case 'modify':
    case 'take':
      return 'node';
    case 'updateMany':
      return hasWire ? 'pipelined' : 'each';
    case 'deleteMany':
      return 'listed';
  }
}
