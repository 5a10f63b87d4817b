import type { Call } from '../../async/call.js';
import type { Awaitable } from '../../base/values.js';
import type { Declined, Upsert, UpsertCounts, Upserts, Written } from '../../driver/writes.js';
import { namesKey } from '../read/one-shard.js';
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
