import type { Follower, Ledger, Live, Observer } from '../../driver/driver.js';
import type { Window } from '../../driver/window.js';
import type { Store } from '../model/store.js';
import { MongoFollower } from './follower.js';
import { LedgerHolding, WindowHolding } from './holdings.js';

export class MongoLive implements Live {
  constructor(private readonly store: Store) {}

  get isShareable(): boolean {
    return !this.store.hooks.onFind;
  }

  follow(window: Window, observer: Observer): Follower {
    return new MongoFollower(this.store, (feed, follower) => new WindowHolding(window, feed, follower), observer);
  }

  followAll(ledger: Ledger, observer: Observer): Follower {
    return new MongoFollower(this.store, (feed, follower) => new LedgerHolding(ledger, feed, follower), observer);
  }
}
