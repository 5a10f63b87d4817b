import { one, type ClosableIterator, type LiveOptions, type Query, type Repository, type WatchEvent } from 'liverepo';
import { isHidden, type Clients } from './clients.js';
import { randomFilter, type TaskFilter } from './filters.js';
import type { Random } from './random.js';
import { DATABASES, idOf, TASK_SLOTS, type DatabaseName, type Owner, type Task } from './records.js';

export type Row = Task & { id: string; owner?: (Owner & { id: string }) | null };
export type Sort = Partial<Record<'id' | 'group' | 'score' | 'status', 'asc' | 'desc'>>;

export type Source = DatabaseName | 'mongo with middleware' | 'mongo preferring secondaries';

/** One live query. It can be put to any clients, so that others can say what its result should be. */
export interface Plan {
  readonly method: 'watch' | 'live' | 'liveOne';
  readonly source: Source;
  readonly filter: TaskFilter;
  readonly orderBy: Sort;
  readonly limit?: number | undefined;
  readonly offset?: number | undefined;
  /** For `liveOne`. */
  readonly id?: string;
  /** The database from which each task's owner is included. */
  readonly ownersFrom?: DatabaseName | undefined;
}

const SORTS: readonly Sort[] = [
  {},
  { id: 'desc' },
  { score: 'asc' },
  { score: 'desc' },
  { group: 'desc', score: 'asc' },
  { status: 'asc', score: 'desc' },
];

export function randomPlan(database: DatabaseName, random: Random): Plan {
  const method = random.pick(['watch', 'watch', 'live', 'live', 'liveOne'] as const);
  const source = randomSource(database, random);
  const ownersFrom = method !== 'watch' && random.chance(25) ? random.pick(DATABASES) : undefined;
  if (method === 'liveOne') {
    const id = idOf(random.integer(0, TASK_SLOTS - 1), 0);
    const filter = { label: `id = ${id}`, where: { id }, matches: (task: Task) => (task as Row).id === id };
    return { method, source, filter, orderBy: {}, limit: 1, id, ownersFrom };
  }
  // A whole result that is sent again on every write is kept short, as it would be in an application.
  const limit = method === 'live' || random.chance(60) ? random.integer(1, 15) : undefined;
  const offset = random.chance(20) ? random.integer(1, 10) : undefined;
  return { method, source, filter: randomFilter(random), orderBy: random.pick(SORTS), limit, offset, ownersFrom };
}

export function randomSource(database: DatabaseName, random: Random): Source {
  if (database === 'rtdb' || random.chance(80)) return database;
  return random.pick(['mongo with middleware', 'mongo preferring secondaries'] as const);
}

export function databaseOf(source: Source): DatabaseName {
  return source === 'rtdb' ? 'rtdb' : 'mongo';
}

export function describePlan({ source, method, filter, orderBy, limit, offset, ownersFrom }: Plan): string {
  return `${source} ${method} ${JSON.stringify({ where: filter.label, orderBy, limit, offset, ownersFrom })}`;
}

export function belongs(plan: Pick<Plan, 'source' | 'filter'>, row: Row): boolean {
  return plan.filter.matches(row) && !(plan.source === 'mongo with middleware' && isHidden(row));
}

export function find(plan: Plan, clients: Clients): Promise<Row[]> {
  return tasksOf(plan, clients).find({ ...queryOf(plan), ...shapeOf(plan, clients) });
}

export function watch(plan: Plan, clients: Clients, options: LiveOptions): ClosableIterator<WatchEvent<Row>> {
  return tasksOf(plan, clients).watch(queryOf(plan), options);
}

export function live(plan: Plan, clients: Clients, options: LiveOptions): ClosableIterator<Row[] | Row | null> {
  const [tasks, shape] = [tasksOf(plan, clients), shapeOf(plan, clients)];
  return plan.id
    ? tasks.liveOne(plan.id, { ...shape, ...options })
    : tasks.live({ ...queryOf(plan), ...shape }, options);
}

export function tasksOf({ source }: Pick<Plan, 'source'>, clients: Clients): Repository<Task, Task> {
  if (source === 'mongo preferring secondaries') return clients.mongo.tasksPreferringSecondaries;
  return source === 'mongo with middleware' ? clients.guardedTasks : clients[source].tasks;
}

function queryOf({ filter, orderBy, limit, offset }: Plan): Omit<Query<Task>, 'select' | 'include'> {
  return { where: filter.where, orderBy, limit, offset };
}

function shapeOf({ ownersFrom }: Plan, clients: Clients): Pick<Query<Task>, 'include'> {
  return ownersFrom ? { include: { owner: one(clients[ownersFrom].owners, 'ownerId') } } : {};
}
