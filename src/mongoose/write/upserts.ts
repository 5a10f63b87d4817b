import type { Call } from '../../async/call.js';
import type { Awaitable } from '../../base/values.js';
import type { Declined, Shortcut, Upsert, UpsertCounts, Upserts, Written } from '../../driver/writes.js';
import type { Field, Predicate } from '../../query/criteria.js';
import { namesKey } from '../read/one-shard.js';
import { flatUpserts } from './command/flat-upserts.js';
import { upsertByBulkWrite, upsertByCommand, UpsertCommand, type Operation } from './command/upsert.js';
import { checkUniqueKey } from './guard/unique-key.js';
import { inUsersTerms, jobOf, placementOf } from './job.js';
import type { Job, Writer } from './route.js';

export class MongoUpserts implements Upserts<Operation> {
  constructor(private readonly writer: Writer) {}

  checkKey({ where }: Upsert, call: Call): Awaitable<void> {
    return checkUniqueKey(this.writer.store, where, call);
  }

  one(upsert: Upsert, call: Call): Promise<Written | Declined> {
    return inUsersTerms(this.writer, [upsert.changes, upsert.onCreate], async () => {
      const routed = await this.#route(upsert, call);
      return routed ? upsertByCommand(...routed) : 'declined';
    });
  }

  async prepare(upsert: Upsert, call: Call): Promise<Operation | undefined> {
    const [job, command] = (await this.#route(upsert, call)) ?? [];
    // A bulk write runs no validators, and does not tell which of its updates have missed.
    const operation = job && command?.patch.needsValidation === false ? await command.operation(job) : undefined;
    return operation?.upsert ? operation : undefined;
  }

  async shortcutFor(by: readonly Field[], scope: Predicate, call: Call): Promise<Shortcut<Operation> | undefined> {
    const placement = await placementOf(this.writer, call, true);
    const { route } = jobOf(this.writer, { kind: 'upsert', command: () => ({ canInsert: true }) }, call, placement);
    return route.steps.includes('upsert') ? flatUpserts(this.writer.store, by, scope) : undefined;
  }

  many(operations: readonly Operation[], call: Call, onWritten: (counts: UpsertCounts) => void): Promise<void> {
    const job = jobOf(this.writer, { kind: 'upsert' }, call);
    return inUsersTerms(this.writer, operations, () => upsertByBulkWrite(job, operations, onWritten));
  }

  async #route(upsert: Upsert, call: Call): Promise<[Job, UpsertCommand] | undefined> {
    const { store } = this.writer;
    const command = UpsertCommand.of(store, upsert);
    if (!command) return undefined;
    const placement = await placementOf(this.writer, call, true);
    const namesShardKey = placement.isSharded && namesKey(store, placement.shardKey, upsert.where);
    const job = jobOf(this.writer, { ...command.request, namesShardKey }, call, placement);
    return job.route.steps.length > 0 ? [job, command] : undefined;
  }
}
