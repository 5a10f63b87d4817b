import { clone, sameValue, valueAt, type Fields, type Path } from '../../../base/values.js';
import type { View } from '../../../query/criteria.js';
import type { Commands } from '../../connection/document-internals.js';
import { DECODING } from '../../connection/remote.js';
import type { Session } from '../../connection/sdk.js';
import { atomically } from '../../connection/transaction.js';
import { allOf } from '../../model/filters.js';
import type { Job } from '../route.js';
import { whileUnchanged } from './unchanged.js';

/** What Mongoose's command is to become. */
interface Terms {
  /** The condition on `_id`, which Mongoose may have cast to another form than the stored one. */
  readonly key: unknown;
  readonly conditions: Fields;
  /** The document as it was read, and the paths in it that must not have changed for an update to go through. */
  readonly basis?: { readonly stored: Fields; pathsFor(update: Fields): Path[] };
  readonly amend?: (update: Fields) => void;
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

  constructor(
    private readonly job: Job,
    private readonly terms: Terms,
  ) {}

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
    if (this.outcome === 'written') {
      this.isRewritten = true;
      return send(real, { ...command, filter: { ...theirs, _id: key } });
    }
    // The hooks may have outlasted the call.
    this.job.call.check();
    const { update = {} } = command;
    amend?.(update);
    const paths = basis?.pathsFor(update) ?? [];
    const unchanged = basis ? whileUnchanged(basis.stored, paths, this.job.store.remote.collation.mayApply) : {};
    const withFilter = (...filters: Fields[]): Command => ({ ...command, filter: byKey(key, filters) });
    const isTooLarge = paths.length > 0 && (await this.#exceedsOneCommand(unchanged, update));
    const { result, isHit } = await (isTooLarge
      ? this.#sendIfUnchanged(real, withFilter(theirs, conditions), paths)
      : this.#send(real, withFilter(theirs, conditions, unchanged)));
    if (isHit) this.outcome = 'written';
    else
      this.outcome =
        basis && !isTooLarge && (await this.#isRefused(command, theirs, unchanged)) ? 'refused' : 'overtaken';
    if (!isHit && failsOnMiss) throw new Error('The document was changed or deleted by another writer');
    return result;
  }

  #send(real: Commands, command: Command): Promise<Reply> {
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
    if (!image || !this.job.route.fetchesImage) {
      const result = (await send(real, { ...command, options })) as Record<string, number | undefined>;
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

  /** Where the old values and the new do not fit into one command, a transaction lets us compare them here. */
  #sendIfUnchanged(real: Commands, command: Command, paths: readonly Path[]): Promise<Reply> {
    const { model, remote } = this.job.store;
    const { key, basis } = this.terms;
    const { writeConcern, ...options } = command.options;
    const attempt = async (session: Session): Promise<Reply> => {
      const current = await remote.collection.findOne({ _id: key as never }, remote.optionsOf({ session }));
      const isSame = paths.every((path) => sameValue(valueAt(current, path), valueAt(basis?.stored, path)));
      return isSame ? this.#send(real, { ...command, options: { ...options, session } }) : replyTo(command, 0);
    };
    return atomically(model.db, attempt, this.job.call);
  }

  /** A condition of the hooks that fails while ours hold would fail again, however often the write were tried. */
  async #isRefused({ options }: Command, theirs: Fields, unchanged: Fields): Promise<boolean> {
    if (Object.keys(theirs).length === 0) return false;
    const { remote } = this.job.store;
    const filter = byKey(this.terms.key, [this.terms.conditions, unchanged, { $nor: [theirs] }]);
    const reading = remote.optionsOf({ session: options.session as Session | undefined, isPrimary: true });
    return (await remote.collection.findOne(filter, { ...reading, projection: { _id: 1 } })) !== null;
  }
}

function byKey(key: unknown, filters: readonly Fields[]): Fields {
  const rest = allOf(filters);
  return '_id' in rest ? { _id: key, $and: [rest] } : { _id: key, ...rest };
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

/** The paths that an update writes. */
export function pathsOf(update: Fields): Path[] {
  return Object.values(update).flatMap((fields) => Object.keys(fields ?? {}).map((name) => name.split('.')));
}
