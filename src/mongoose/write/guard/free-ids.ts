// Each shard keeps only its own ids unique. Where the id alone does not decide the shard, the others have to be asked.

import { answerAll, Batcher } from '../../../async/batcher.js';
import { getOrCreate, type Fields } from '../../../base/values.js';
import type { NewRecord } from '../../../driver/writes.js';
import { ALWAYS } from '../../../query/criteria.js';
import type { Identity } from '../../../query/dialect.js';
import type { ReadOptions } from '../../connection/remote.js';
import { idOf } from '../../connection/sdk.js';
import type { Store } from '../../model/store.js';
import { directOptions, WHOLE_REPLY } from '../../read/document-cursor.js';
import { inOwnForm, lookByIds } from '../../read/one-shard.js';
import type { Job } from '../route.js';

interface Question {
  readonly job: Job;
  readonly identities: readonly Identity[];
}

type Holders = ReadonlyMap<string, Fields>;

const batchers = new WeakMap<Store, Batcher<Question, Holders>>();

/** The first of the records whose caller has chosen an id that is in use, be it by an earlier one of them. */
export async function firstTaken(job: Job, records: readonly NewRecord[]): Promise<NewRecord | undefined> {
  const chosen = job.route.checksIds ? records.filter(({ identity, isIdNew }) => identity && !isIdNew) : [];
  if (chosen.length === 0) return undefined;
  const holders = await holdersOf({ job, identities: chosen.map(({ identity }) => inOwnForm(identity as Identity)) });
  const seen = new Set<string>();
  for (const record of chosen) {
    const { id } = record.identity as Identity;
    if (holders.has(id) || seen.has(id)) return record;
    seen.add(id);
  }
  return undefined;
}

/** The questions of one tick share a request, as their inserts will. */
function holdersOf(question: Question): Promise<Holders> {
  const { store, call, isInTransaction } = question.job;
  if (isInTransaction) return store.remote.read(call, (options) => read(store, question.identities, options));
  const readAll = (questions: Question[]): Promise<Holders> => {
    const [calls, all] = [questions.map(({ job }) => job.call), questions.flatMap(({ identities }) => identities)];
    return store.remote.readTogether(calls, (options) => read(store, all, options));
  };
  return call.race(getOrCreate(batchers, store, () => new Batcher(answerAll(readAll))).add(question));
}

/** Past the model's hooks and its discriminator, since a record that they hide has its id all the same. */
function read(store: Store, identities: readonly Identity[], given: ReadOptions): Promise<Holders> {
  const { remote } = store;
  return lookByIds(store, identities, ALWAYS, { ...given, isPrimary: true }, async (some, _, options) => {
    const filter = { _id: { $in: some.map(({ key }) => key as never) } };
    const settings = { ...directOptions(remote, options), projection: { _id: 1 }, batchSize: WHOLE_REPLY };
    const holders = await remote.collection.find(filter, settings).toArray();
    return new Map(holders.map((holder) => [idOf(holder._id), holder]));
  });
}
