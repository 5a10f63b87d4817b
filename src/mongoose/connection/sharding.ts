import type { mongo } from 'mongoose';
import { SharedRequest } from '../../async/shared-request.js';
import { now } from '../../base/timers.js';
import { ignore, sameValue, valueAt, type Awaitable, type Fields } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { isPassing } from './faults.js';
import type { Link } from './link.js';
import type { AnyModel } from './sdk.js';

/** How the documents of one collection are spread. */
export interface Sharding {
  readonly isSharded?: boolean;
  /** The stored names of the key's fields, but for `_id`. `undefined` if nobody has told. */
  readonly shardKey?: readonly string[] | undefined;
  /** Before MongoDB 7.1, most commands for one document are refused unless their filter has the key. */
  readonly needsShardKey?: boolean;
}

/** `undefined` if the server refuses the question. */
type Source = (link: Link, collection: string) => Promise<Sharding | undefined>;

// A collection can be sharded, or get another key, while it is in use.
const GOOD_FOR = { vital: 10_000, other: 60_000 };
const SHARE_FOR = 1000;
const WIRE_VERSION_OF_7_1 = 22;
const NOT_SHARDED: Sharding = { isSharded: false };
const KEY_UNKNOWN: Sharding = { isSharded: true };

/** Whether an id leaves open which shard has its record. Then a record can move, and the server cannot keep ids unique. */
export function idsRoam({ isSharded = false, shardKey }: Sharding): boolean {
  return isSharded && shardKey?.length !== 0;
}

/** What is known of the sharding of one model's collection: from the server, or else from the schema's `shardKey`. */
export class ShardCatalog {
  readonly #declared: readonly string[] | undefined;
  readonly #unsharded: Sharding;
  /** A source that has refused is not asked again. */
  #sources: Source[];
  #known: { readonly at: number; readonly sharding: Sharding } | undefined;
  readonly #request = new SharedRequest(SHARE_FOR, () => this.#ask());
  /** A cluster whose upgrade is not finished has new routers, and the old rules. */
  #hasNeededKey = false;

  constructor(
    private readonly model: AnyModel,
    private readonly link: Link,
  ) {
    this.#declared = fieldsOf(model.schema.get('shardKey') ?? model.schema.get('shardkey' as 'shardKey'));
    this.#unsharded = { isSharded: false, shardKey: this.#declared };
    this.#sources = [fromConfig, fromCatalog, ...(this.#declared ? [] : [fromPlan])];
  }

  /** For a connection that is up. An old answer serves while the next is on its way, unless `isVital`. */
  learn(isVital = false): Awaitable<Sharding> {
    if (this.link.hasNoRouter) return this.#unsharded;
    const known = this.#known;
    if (known && now() - known.at < GOOD_FOR[isVital ? 'vital' : 'other']) return known.sharding;
    const answer = this.#request.answer();
    if (!known || isVital) return answer;
    answer.catch(ignore);
    return known.sharding;
  }

  /** A command that was made for `assumed` has been refused for lack of the key. Tells whether the next will differ. */
  async correct({ isSharded, shardKey, needsShardKey }: Sharding): Promise<boolean> {
    const current = await this.#ask();
    if (current.isSharded !== isSharded || !sameValue(current.shardKey, shardKey)) return true;
    if (!isSharded || needsShardKey) return false;
    this.#hasNeededKey = true;
    await this.#ask();
    return true;
  }

  async #ask(): Promise<Sharding> {
    try {
      const { isSharded: isRouter, wireVersion } = await this.link.deployment();
      const { isSharded, shardKey = this.#declared } = isRouter ? await this.#askSources() : NOT_SHARDED;
      const needsShardKey = this.#hasNeededKey || wireVersion < WIRE_VERSION_OF_7_1;
      const sharding = isSharded ? { isSharded, shardKey, needsShardKey } : this.#unsharded;
      if (isSharded && !shardKey) warnOfUnknownKey(this.model);
      this.#known = { at: now(), sharding };
      return sharding;
    } catch (error) {
      // Routers go on serving while the config servers are away.
      if (this.#known) return this.#known.sharding;
      throw error;
    } finally {
      this.#request.forget();
    }
  }

  async #askSources(): Promise<Sharding> {
    for (const source of this.#sources) {
      const sharding = await source(this.link, this.model.collection.name);
      if (sharding) return sharding;
      this.#sources = this.#sources.filter((each) => each !== source);
    }
    return KEY_UNKNOWN;
  }
}

/** A `readWrite` user may not read this. */
async function fromConfig(link: Link, collection: string): Promise<Sharding | undefined> {
  const command = { find: 'collections', filter: { _id: `${link.db.databaseName}.${collection}` }, singleBatch: true };
  const reply = await ask(link, command, link.client.db('config'));
  const { key, unsplittable } = firstOf(reply);
  return reply && (key && !unsplittable ? { isSharded: true, shardKey: fieldsOf(key) } : NOT_SHARDED);
}

/** MongoDB has this stage from 8.0.10 on. */
async function fromCatalog(link: Link, collection: string): Promise<Sharding | undefined> {
  const pipeline = [{ $listClusterCatalog: {} }, { $match: { ns: `${link.db.databaseName}.${collection}` } }];
  const reply = await ask(link, { aggregate: 1, pipeline, cursor: {} });
  const { sharded, shardKey } = firstOf(reply);
  return reply && (sharded ? { isSharded: true, shardKey: fieldsOf(shardKey) } : NOT_SHARDED);
}

/** A plan tells whether a collection is sharded, but not by what. */
async function fromPlan(link: Link, collection: string): Promise<Sharding | undefined> {
  const reply = await ask(link, { explain: { find: collection }, verbosity: 'queryPlanner' });
  return reply && (JSON.stringify(reply.queryPlanner).includes('"SHARDING_FILTER"') ? KEY_UNKNOWN : NOT_SHARDED);
}

async function ask(link: Link, command: Fields, db?: mongo.Db): Promise<Fields | undefined> {
  const send = (): Promise<Fields> => link.command(command, { readPreference: 'primaryPreferred' }, db);
  try {
    // As the driver retries a read: the first try may be what finds a router gone.
    return await send().catch((error: unknown) => (isPassing(error) ? send() : Promise.reject(error as Error)));
  } catch (error) {
    if (isPassing(error) || link.isClosed) throw error;
    return undefined;
  }
}

function firstOf(reply: Fields | undefined): Fields {
  return (valueAt(reply, ['cursor', 'firstBatch', '0']) ?? {}) as Fields;
}

function fieldsOf(key: unknown): string[] | undefined {
  return typeof key === 'object' && key !== null ? Object.keys(key).filter((name) => name !== '_id') : undefined;
}

function warnOfUnknownKey({ modelName }: AnyModel): void {
  const problem = 'the server does not tell this user the shard key, so calls by id go to every shard';
  warnOnce('LIVEREPO_UNKNOWN_SHARD_KEY', modelName, `${problem}. Set the schema's "shardKey" option`);
}
