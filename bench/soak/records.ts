import { times } from '../support/lists.js';
import type { Random } from './random.js';

export const DATABASES = ['mongo', 'rtdb'] as const;
export type DatabaseName = (typeof DATABASES)[number];

/** Only one writer ever writes a task, so that writer knows what the task must hold. */
export interface Task {
  group: number;
  score: number;
  status: string;
  tags: string[];
  ownerId: string;
  /** Rises with every write to this id, also across a deletion. */
  version: number;
}

/** A counter that every writer increments. */
export interface Owner {
  version: number;
  /** On the hot owners in MongoDB, a save hook keeps it at twice the version. */
  double?: number;
}

export const TASK_SLOTS = 300;
export const GROUPS = 20;
export const MAX_SCORE = 199;
export const STATUSES = ['blocked', 'done', 'doubtful', 'open'];
export const TAGS = ['red', 'green', 'blue', 'amber', 'grey', 'pink'];
export const INDEXES = ['group', 'score'] as const;
export const OWNER_IDS = times(20, (index) => idOf(TASK_SLOTS + index, 0));
/** All writers contend for these. */
export const HOT_OWNER_IDS = OWNER_IDS.slice(0, 2);
export const ALL_SLOTS = TASK_SLOTS + OWNER_IDS.length;

/** Both an ObjectId and an RTDB key. A slot moves on to its next generation when its writer gives up on an id. */
export function idOf(slot: number, generation: number): string {
  return `a${String(slot).padStart(11, '0')}${String(generation).padStart(12, '0')}`;
}

export function parseId(id: string): { slot: number; generation: number } {
  return { slot: Number(id.slice(1, 12)), generation: Number(id.slice(12)) };
}

export function randomTask(random: Random, version: number): Task {
  return {
    group: random.integer(0, GROUPS - 1),
    score: random.integer(0, MAX_SCORE),
    status: random.pick(STATUSES),
    tags: TAGS.filter(() => random.chance(20)),
    ownerId: random.pick(OWNER_IDS),
    version,
  };
}

/** The same text for the same state, whichever client read it. */
export function stateOf(task: Partial<Task> | null | undefined): string {
  if (!task) return 'absent';
  const { group, score, status, tags = [], ownerId, version } = task;
  return JSON.stringify({ version, group, score, status, tags, ownerId: String(ownerId) });
}
