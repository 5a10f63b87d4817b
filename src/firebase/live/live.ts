import type { Follower, Ledger, Live, Observer } from '../../driver/live.js';
import type { Window } from '../../driver/window.js';
import type { Dataset } from '../read/dataset.js';
import { FirebaseFollower } from './follower.js';
import { LedgerGoal, WindowGoal } from './goals.js';

export class FirebaseLive implements Live {
  constructor(private readonly dataset: Dataset) {}

  get isShareable(): boolean {
    return true;
  }

  follow(window: Window, observer: Observer): Follower {
    return new FirebaseFollower(this.dataset, new WindowGoal(window), observer);
  }

  followAll(ledger: Ledger, observer: Observer): Follower {
    return new FirebaseFollower(this.dataset, new LedgerGoal(ledger), observer);
  }
}
