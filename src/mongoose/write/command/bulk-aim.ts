// Outside a transaction, a command for many documents on several shards can miss one whose chunk moves meanwhile, or write
// it twice. One for a single shard cannot.

import { warnOnce } from '../../../base/warnings.js';
import { matching, NEVER, type Predicate } from '../../../query/criteria.js';
import { aimed, astray, namesKey } from '../../read/one-shard.js';
import type { Job } from '../route.js';
import { listMatches } from './bulk.js';

/** The same matches on as few shards as may be. The text of an id belongs to another, so it stays only if it is stored. */
export async function aimBulk(job: Job, where: Predicate): Promise<Predicate> {
  const { store, route, isInTransaction } = job;
  if (!route.isRouted || isInTransaction) return where;
  const key = route.shardKey?.length === 0 ? ['_id'] : route.shardKey;
  const strays = astray(store, key, where);
  const hasStrays = strays !== NEVER && (await listMatches(job, store.filterOf(matching(strays)), 1)).length > 0;
  const narrowest = hasStrays ? undefined : aimed(store, key, where);
  if (!narrowest || !namesKey(store, key, where)) {
    warnOnce(
      'LIVEREPO_WRITE_ACROSS_SHARDS',
      store.subject,
      'an updateMany or a deleteMany may span shards, and MongoDB can then miss a record whose chunk is moving, or change ' +
        'it twice. Give "where" one value for the shard key, or make the call in a transaction',
    );
  }
  return narrowest ?? where;
}
