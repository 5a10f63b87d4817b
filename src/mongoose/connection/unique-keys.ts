import type { mongo } from 'mongoose';
import { SharedRequest } from '../../async/shared-request.js';
import { now } from '../../base/timers.js';
import { ignore, isList, valueAt, type Awaitable, type Fields } from '../../base/values.js';
import { hasCode } from './error-codes.js';
import { driverErrorOf } from './faults.js';
import { whenIndexed } from './indexes.js';
import type { Link } from './link.js';
import type { AnyModel } from './sdk.js';

export type UniqueIndex = Pick<mongo.IndexDescriptionInfo, 'key' | 'sparse' | 'partialFilterExpression'>;

const GOOD_FOR = 60_000;
const SHARE_FOR = 1000;

/** The unique indexes of a collection, as the server has them. A schema may declare one that was never built. */
export class UniqueKeys {
  #known: { readonly at: number; readonly indexes: readonly UniqueIndex[] } | undefined;
  readonly #request = new SharedRequest(SHARE_FOR, () => this.#ask().finally(() => this.#request.forget()));

  constructor(
    private readonly model: AnyModel,
    private readonly link: Link,
  ) {}

  get known(): readonly UniqueIndex[] {
    return this.#known?.indexes ?? [];
  }

  /** For a connection that is up. An old yes serves while the next answer is on its way, but an old no never does. */
  some(fits: (index: UniqueIndex) => boolean): Awaitable<boolean> {
    const known = this.#known;
    if (!known?.indexes.some(fits)) return this.#request.answer().then((indexes) => indexes.some(fits));
    if (now() - known.at > GOOD_FOR) this.#request.answer().catch(ignore);
    return true;
  }

  async #ask(): Promise<readonly UniqueIndex[]> {
    await whenIndexed(this.model);
    const reply = await this.link.command({ listIndexes: this.model.collection.name }).catch(unlessNoCollection);
    const all = valueAt(reply, ['cursor', 'firstBatch']);
    const indexes = (isList(all) ? (all as mongo.IndexDescriptionInfo[]) : []).filter(({ unique }) => unique);
    this.#known = { at: now(), indexes };
    return indexes;
  }
}

function unlessNoCollection(error: unknown): Fields {
  if (hasCode(driverErrorOf(error), 'noCollection')) return {};
  throw error;
}
