import { answerAll, Batcher } from '../../async/batcher.js';
import type { Call } from '../../async/call.js';
import { mapFlat } from '../../base/values.js';
import type { View } from '../../query/criteria.js';
import type { Entry, Identity } from '../../query/dialect.js';
import type { Store } from '../model/store.js';
import { widest } from '../model/views.js';
import { findByIdentities } from './find.js';
import { LoneGets } from './lone-gets.js';

interface Get {
  readonly identities: readonly Identity[];
  readonly call: Call;
  readonly view: View;
}

type Found = ReadonlyMap<string, Entry>;

const WHOLE: View = {};

/** Sends the reads by id of one tick as one query, for every field that any of them wants. */
export class MergedGets {
  readonly #batcher = new Batcher<Get, Found>(answerAll((gets) => this.#read(gets)));
  readonly #lone: LoneGets;

  constructor(private readonly store: Store) {
    this.#lone = new LoneGets(store);
  }

  add(identities: readonly Identity[], call: Call, view = WHOLE): Promise<Found> {
    const { link } = this.store.remote;
    const get = { identities, call, view };
    return link.isConnected ? this.#batcher.add(get) : link.whenConnected(call).then(() => this.#batcher.add(get));
  }

  #read(gets: readonly Get[]): Promise<Found> {
    const { store } = this;
    const [first] = gets as [Get];
    if (gets.length === 1 && first.identities.length === 1) {
      return store.remote.read(first.call, (options) =>
        this.#lone.find(first.identities[0] as Identity, options, first.view),
      );
    }
    const identities = mapFlat(gets, (get) => get.identities);
    const view = widest(gets.map((get) => get.view));
    const calls = gets.map(({ call }) => call);
    return store.remote.readTogether(calls, (options) => findByIdentities(store, identities, options, view));
  }
}
