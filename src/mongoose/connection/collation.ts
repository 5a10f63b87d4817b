import type { mongo } from 'mongoose';
import { SharedRequest } from '../../async/shared-request.js';
import { valueAt } from '../../base/values.js';
import { warnOnce } from '../../base/warnings.js';
import { isPassing } from './faults.js';
import type { Link } from './link.js';
import type { AnyModel } from './sdk.js';

const SHARE_FOR = 1000;

/** How the server compares the text of one model: as its schema says, or else as the collection was made to. */
export class Collation {
  options: mongo.CollationOptions | undefined;
  /** It stays `unknown` while there is no such collection. `refused`: the server would not tell. */
  #state: 'unknown' | 'refused' | 'known';
  readonly #request = new SharedRequest(SHARE_FOR, () => this.#ask());

  constructor(
    private readonly model: AnyModel,
    private readonly link: Link,
  ) {
    this.options = model.schema.get('collation');
    this.#state = this.options ? 'known' : 'unknown';
  }

  get isSettled(): boolean {
    return this.#state !== 'unknown';
  }

  /** Whether the server may take two different texts for equal. */
  get mayApply(): boolean {
    return this.#state !== 'known' || this.options !== undefined;
  }

  /** Asks the server, unless it has answered already. It fails only for an outage. */
  learn(): Promise<void> | undefined {
    return this.isSettled ? undefined : this.#request.answer();
  }

  /** The collection has been dropped, and the next one of its name may differ. */
  forget(): void {
    if (!this.model.schema.get('collation')) this.#state = 'unknown';
  }

  async #ask(): Promise<void> {
    const command = { listCollections: 1, filter: { name: this.model.collection.name } };
    try {
      const reply = await this.link.command(command, { readPreference: 'primaryPreferred' });
      const collection = valueAt(reply, ['cursor', 'firstBatch', '0']);
      this.options = valueAt(collection, ['options', 'collation']) as mongo.CollationOptions | undefined;
      this.#state = collection ? 'known' : 'unknown';
    } catch (error) {
      if (isPassing(error) || this.link.isClosed) throw error;
      this.#state = 'refused';
      const problem =
        'the server refuses listCollections, so live queries and aggregates assume that the collection has no collation';
      const wayOut = `Grant that action, or set the schema's "collation" option: { locale: 'simple' } if there is none`;
      warnOnce('LIVEREPO_UNKNOWN_COLLATION', this.model.modelName, `${problem}. ${wayOut}`);
    } finally {
      this.#request.forget();
    }
  }
}
