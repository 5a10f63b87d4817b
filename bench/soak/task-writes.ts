import { batch, increment } from 'liverepo';
import type { Repositories } from './clients.js';
import type { Random } from './random.js';
import { randomTask, type Task } from './records.js';

/** A task as its writer knows it. */
export interface Slot {
  readonly id: string;
  readonly version: number;
  readonly task: Task | null;
}

export interface TaskWrite {
  readonly name: string;
  /** The slots as they are if the write lands. */
  readonly outcomes: readonly Slot[];
  send(): Promise<unknown>;
}

/** The deadline of a writer's calls. It is shorter than the longest stall, so that some of them expire. */
export const WRITER_OPTIONS = { timeout: 3000 };

/** A random write to `slot`. A batch also writes to `other`. */
export function planWrite(repositories: Repositories, slot: Slot, other: Slot, random: Random): TaskWrite {
  const { tasks, tasksPreferringSecondaries: bulk } = repositories;
  const { id, task } = slot;
  const version = slot.version + 1;
  const fresh = randomTask(random, version);
  const write = (name: string, next: Task | null, send: TaskWrite['send']): TaskWrite => {
    return { name, outcomes: [{ id, version, task: next }], send };
  };
  if (!task) return write('create', fresh, () => tasks.create({ ...fresh, id }, WRITER_OPTIONS));

  const field = random.pick(['score', 'score', 'group', 'status', 'tags', 'ownerId'] as const);
  const patch: Partial<Task> = { [field]: fresh[field] };
  const patched = { ...task, ...patch, version };
  // The version is raised relative to the stored one, so a write that is applied twice shows.
  const raise = { ...patch, version: increment(1) };
  const edit = (stored: Task): Task => ({ ...stored, ...patch, version: stored.version + 1 });

  const roll = random.integer(1, 100);
  // A secondary that lags does not have this version yet.
  const where = { group: task.group, version: task.version, id };
  if (roll <= 8) return write('updateMany', patched, () => bulk.updateMany({ where }, raise, WRITER_OPTIONS));
  if (roll <= 12) return write('deleteMany', null, () => bulk.deleteMany({ where }, WRITER_OPTIONS));
  if (roll <= 50) return write('update', patched, () => tasks.update(id, raise, WRITER_OPTIONS));
  if (roll <= 70) return write('modify', patched, () => tasks.modify(id, edit, WRITER_OPTIONS));
  if (roll <= 80) return write('set', fresh, () => tasks.set(id, fresh, WRITER_OPTIONS));
  if (roll <= 90) return write('delete', null, () => tasks.delete(id, WRITER_OPTIONS));

  const second = randomTask(random, other.version + 1);
  return {
    name: 'batch',
    outcomes: [
      { id, version, task: patched },
      { id: other.id, version: second.version, task: second },
    ],
    send: () =>
      batch((writes) => {
        writes.merge(tasks, id, raise);
        writes.set(tasks, other.id, second);
      }, WRITER_OPTIONS),
  };
}
