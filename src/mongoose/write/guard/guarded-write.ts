import { childOf, clone, sameValue, valueAt, type Fields, type Path } from '../../../base/values.js';
import { claimIn, OWN_KEY } from '../../../driver/leases.js';
import type { View } from '../../../query/criteria.js';
import type { Commands } from '../../connection/document-internals.js';
import { lacksShardKey, wasMoveOvertaken } from '../../connection/faults.js';
import { DECODING } from '../../connection/remote.js';
import type { Session } from '../../connection/sdk.js';
import { atomically } from '../../connection/transaction.js';
import { allOf, underNor } from '../../model/filters.js';
import type { Job } from '../route.js';
import { checkStaysInScope } from './in-scope.js';
import { addressOf, whileUnchanged } from './unchanged.js';

/** What Mongoose's command is to become. */
interface Terms {
  /** The condition on `_id`, which Mongoose may have cast to another form than the stored one. */
  readonly key: unknown;
  readonly conditions: Fields;
  /** The document as it was read, and the paths in it that must not have changed for an update to go through. */
  readonly basis?: { readonly stored: Fields; pathsFor(update: Fields): Path[] };
  readonly amend?: (update: Fields, filter: Fields) => void;
  /** Which state of the document to fetch, in the same command. */
  readonly image?: { readonly state: 'before' | 'after'; readonly view: View } | undefined;
  /** Whether a miss must not look like a success to the model's post hooks. */
  readonly failsOnMiss?: boolean;
}

interface Command {
  readonly name: string;
  readonly filter: Fields;
  readonly update: Fields | undefined;
  readonly options: Fields;
}

interface Reply {
  /** As Mongoose expects it from the method that it has called. */
  readonly result: unknown;
  readonly isHit: boolean;
}

export const UPDATES = ['updateOne', 'updateMany', 'findOneAndUpdate'];
export const DELETES = ['deleteOne', 'deleteMany', 'findOneAndDelete'];
const LARGEST_COMMAND = 16 * 2 ** 20 - 2 ** 14;

/**
 * Stands between Mongoose and the driver for one write to one record. Hooks, setters and validators run as they always
 * do, and only the command that comes of them is changed: it gets the conditions that make the write atomic, out of the
 * hooks' reach, and brings back the stored document.
 */
export class GuardedWrite {
  /** `overtaken`: one of our conditions has failed. `refused`: one that the model's hooks have added. */
  outcome: 'unsent' | 'written' | 'overtaken' | 'refused' = 'unsent';
  image: Fields | undefined;
  /** Whether a hook has written again through the same document, so that `image` is out of date. */
  isRewritten = false;

  /** The shard key of the document as it was read. The write misses if that has changed. */
  readonly address: Fields;

  private readonly terms: Terms;

  constructor(
    private readonly job: Job,
    terms: Terms,
  ) {
    const fence = job.lease && { [`${OWN_KEY}.claim`]: job.lease.claim };
    this.terms = fence ? { ...terms, conditions: allOf([terms.conditions, fence]) } : terms;
    this.address = terms.basis ? addressOf(terms.basis.stored, job.route.shardKey) : {};
  }

  readonly wrap = (real: Commands): Commands => {
    const commands: Commands = {};
    const run = (command: Command): Promise<unknown> => this.job.call.userCode.interrupt(this.#run(real, command));
    for (const name of UPDATES)
      commands[name] = (filter = {}, update, options = {}) => run({ name, filter, update, options });
    for (const name of DELETES)
      commands[name] = (filter = {}, options = {}) => run({ name, filter, update: undefined, options });
    return commands;
  };

  async #run(real: Commands, command: Command): Promise<unknown> {
    const { key, conditions, basis, amend, failsOnMiss } = this.terms;
    const { _id, ...theirs } = command.filter;
    for (const name in this.address) if (sameValue(theirs[name], this.address[name])) delete theirs[name];
    if (this.outcome === 'written') {
      this.isRewritten = true;
      return send(real, { ...command, filter: { ...theirs, _id: key } });
    }
    // The hooks may have outlasted the call.
    this.job.call.check();
    const { update = {} } = command;
    amend?.(update, theirs);
    checkStaysInScope(this.job, update);
    const paths = basis?.pathsFor(update) ?? [];
    if (this.job.lease?.isReleased) update.$unset = { ...(update.$unset as Fields | undefined), [OWN_KEY]: 1 };
    const unchanged = basis ? whileUnchanged(basis.stored, paths, this.job.store.remote.collation.mayApply) : {};
    const withFilter = (...filters: Fields[]): Command => ({ ...command, filter: this.#filterOf(command, filters) });
    const isTooLarge = paths.length > 0 && (await this.#exceedsOneCommand(unchanged, update));
    const sending = isTooLarge
      ? this.#sendInTransaction(real, withFilter(theirs, conditions), paths)
      : this.#send(real, withFilter(theirs, conditions, unchanged));
    const { result, isHit } = await sending.catch((error: unknown) => this.#missOrThrow(command, error));
    if (isHit) this.outcome = 'written';
    else
      this.outcome =
        basis && !isTooLarge && (await this.#isRefused(command, theirs, unchanged)) ? 'refused' : 'overtaken';
    if (!isHit && failsOnMiss) throw new Error('The document was changed or deleted by another writer');
    return result;
  }

  #filterOf({ update, options }: Command, filters: readonly Fields[]): Fields {
    const { key, basis } = this.terms;
    const { isRouted, shardKey } = this.job.route;
    const rest = allOf(filters);
    // A router takes a field that is named twice for one that is not named, and does not look into `$nor`.
    if (isRouted && basis && (shardKey ?? this.job.route.readsImageApart))
      return { _id: key, ...this.address, ...underNor(rest) };
    const address = isRouted && options.upsert ? addressOfNew(update, shardKey, filters) : this.address;
    const isTwice = ['_id', ...Object.keys(address)].some((name) => name in rest);
    return { _id: key, ...address, ...(isTwice ? { $and: [rest] } : rest) };
  }

  /** These refusals have written nothing, and another try may pass. Inside a transaction they have ended it. */
  async #missOrThrow(command: Command, error: unknown): Promise<Reply> {
    const { job } = this;
    // After the miss of a shortcut the record is loaded, which tells its key.
    const isShortcut = !this.terms.basis && !command.options.upsert;
    const getsKey = lacksShardKey(error) && ((await job.store.remote.shards.correct(job)) || isShortcut);
    if (command.options.session || !(getsKey || wasMoveOvertaken(error))) throw error;
    return replyTo(command, 0);
  }

  #send(real: Commands, command: Command): Promise<Reply> {
    const { image } = this.terms;
    const isApart = this.job.route.readsImageApart && image && image.view.needs?.length !== 0;
    return isApart ? this.#sendInTransaction(real, command, []) : this.#sendLimited(real, command);
  }

  #sendLimited(real: Commands, command: Command): Promise<Reply> {
    return this.job.store.remote.limited(this.job.call, command.options.session, (limits) =>
      this.#sendForImage(real, { ...command, options: { ...limits, ...command.options } }),
    );
  }

  async #sendForImage(real: Commands, command: Command): Promise<Reply> {
    const { image } = this.terms;
    const collation = this.job.store.model.schema.get('collation');
    const options: Fields = { ...(collation && { collation }), ...command.options };
    if (command.name.startsWith('findOne')) {
      const returnDocument = image?.state === 'after' ? { returnDocument: 'after' } : {};
      const result = await send(real, { ...command, options: { ...options, ...DECODING, ...returnDocument } });
      const document = (options.includeResultMetadata ? (result as Fields).value : result) as Fields | null;
      // Mongoose hands the reply to `init` hooks, which may change it.
      if (document && (image?.state === 'after' || !command.update)) this.image = clone(document);
      return { result, isHit: Boolean(document) };
    }
    if (!image || this.job.route.readsImageApart) {
      // The filter names one document, and a command for many could not change its shard key.
      const name = this.job.route.isRouted ? command.name.replace('Many', 'One') : command.name;
      const result = (await send(real, { ...command, name, options })) as Record<string, number | undefined>;
      return { result, isHit: [result.matchedCount, result.upsertedCount, result.deletedCount].some(Boolean) };
    }
    const fetching = { ...DECODING, returnDocument: image.state, projection: this.job.store.projectionOf(image.view) };
    const name = command.update ? 'findOneAndUpdate' : 'findOneAndDelete';
    const document = await send(real, { ...command, name, options: { ...options, ...fetching } });
    this.image = (document as Fields | null) ?? undefined;
    return replyTo(command, Number(this.image !== undefined));
  }

  async #exceedsOneCommand(unchanged: Fields, update: Fields): Promise<boolean> {
    const { model, remote } = this.job.store;
    const size = model.base.mongo.BSON.calculateObjectSize({ unchanged, update });
    return size > LARGEST_COMMAND && (await this.job.call.race(remote.link.deployment())).isReplicated;
  }

  /**
   * Does in a transaction what one command cannot: it compares `paths` here, where the old values and the new do not
   * fit into one, and reads the image, where the server would not give it.
   */
  #sendInTransaction(real: Commands, command: Command, paths: readonly Path[]): Promise<Reply> {
    const { store, route, call } = this.job;
    const { key, basis, image } = this.terms;
    const { writeConcern, ...options } = command.options;
    const state = route.readsImageApart ? image?.state : undefined;
    const attempt = async (session: Session): Promise<Reply> => {
      const read = (filter: Fields, projection?: Fields): Promise<Fields | null> =>
        store.remote.collection.findOne(filter, {
          ...store.remote.optionsOf({ session }),
          ...(projection && { projection }),
        });
      const readImage = async (): Promise<void> =>
        void (this.image = (await read({ _id: key }, store.projectionOf(image?.view ?? {}))) ?? undefined);
      const current = paths.length > 0 ? await read(this.#byKey) : undefined;
      if (!paths.every((path) => sameValue(valueAt(current, path), valueAt(basis?.stored, path))))
        return replyTo(command, 0);
      if (state === 'before') await readImage();
      const reply = await this.#sendLimited(real, { ...command, options: { ...options, session } });
      if (state === 'after' && reply.isHit) await readImage();
      return reply;
    };
    return atomically(store.model.db, attempt, call);
  }

  get #byKey(): Fields {
    return { _id: this.terms.key, ...this.address };
  }

  /** A condition of the hooks that fails while ours hold would fail again, however often the write were tried. */
  async #isRefused({ options }: Command, theirs: Fields, unchanged: Fields): Promise<boolean> {
    if (Object.keys(theirs).length === 0) return false;
    const { remote } = this.job.store;
    const filter = allOf([this.#byKey, this.terms.conditions, unchanged, { $nor: [theirs] }]);
    const reading = remote.optionsOf({ session: options.session as Session | undefined, isPrimary: true });
    return (await remote.collection.findOne(filter, { ...reading, projection: { _id: 1 } })) !== null;
  }
}

/** An upsert goes to the shard that its filter names, so that must have the key which the new document will get. */
function addressOfNew(update: Fields = {}, shardKey: readonly string[] = [], filters: readonly Fields[]): Fields {
  const fields = { ...(update.$setOnInsert as Fields | undefined), ...(update.$set as Fields | undefined) };
  const unnamed = shardKey.filter((name) => !filters.some((filter) => name in filter));
  const values = unnamed.map((name) => [name, childOf(fields, name) ?? valueAt(fields, name.split('.'))] as const);
  return Object.fromEntries(values.flatMap(([name, $eq]) => ($eq === undefined ? [] : [[name, { $eq }]])));
}

function send(real: Commands, { name, filter, update, options }: Command): Promise<unknown> {
  const method = real[name] as Commands[string];
  return update ? method.call(real, filter, update, options) : method.call(real, filter, options);
}

function replyTo({ name, update }: Command, count: number): Reply {
  const counts = update
    ? { matchedCount: count, modifiedCount: count, upsertedCount: 0, upsertedId: null }
    : { deletedCount: count };
  return { result: name.startsWith('findOne') ? null : { acknowledged: true, ...counts }, isHit: count > 0 };
}

/** Whether a write is the end of a job whose lease has gone to another worker. */
export function hasLostClaim({ lease }: Job, stored: Fields): boolean {
  return lease !== undefined && claimIn(stored) !== lease.claim;
}

/** The paths that an update writes. */
export function pathsOf(update: Fields): Path[] {
  return Object.values(update).flatMap((fields) => Object.keys(fields ?? {}).map((name) => name.split('.')));
}
