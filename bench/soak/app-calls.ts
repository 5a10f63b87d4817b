import { setTimeout as delay } from 'node:timers/promises';
import type { Database, Query } from 'firebase-admin/database';
import { keepReconnecting } from './clients.js';
import type { Random } from './random.js';
import { GROUPS, idOf, OWNER_IDS, TASK_SLOTS } from './records.js';

const PAUSE_MS = 200;
const ignore = (): void => {};

/** Uses the bare SDK on the app and the paths of the live queries, as the rest of a service would. It changes no data. */
export class AppCalls {
  count = 0;
  #isCalling = false;
  #calling: Promise<void> = Promise.resolve();
  readonly #listenedTo: Query[] = [];

  constructor(
    private readonly database: Database,
    private readonly random: Random,
  ) {}

  resume(): void {
    this.#isCalling = true;
    this.#calling = this.#keepCalling();
  }

  pause(): Promise<void> {
    this.#isCalling = false;
    return this.#calling;
  }

  async #keepCalling(): Promise<void> {
    for (; this.#isCalling; this.count++) {
      this.#call();
      await delay(PAUSE_MS);
    }
    for (const query of this.#listenedTo.splice(0)) query.off();
  }

  /** Nothing is awaited, since the SDK waits through an outage. */
  #call(): void {
    const { database, random } = this;
    const tasks = database.ref('tasks');
    const record = random.pick([
      tasks.child(idOf(random.integer(0, TASK_SLOTS - 1), 0)),
      database.ref('owners').child(random.pick(OWNER_IDS)),
    ]);
    const inGroup = tasks.orderByChild('group').equalTo(random.integer(0, GROUPS - 1));
    const query = random.pick([tasks, inGroup, record, record]);
    random.pick<() => unknown>([
      () => this.#listenedTo.push(query) && query.on('value', ignore, ignore),
      () => query.off(),
      () => query.off('value'),
      () => query.get().catch(ignore),
      // Its first guess may be that there is no such record.
      () => record.transaction((stored: unknown) => stored).catch(ignore),
      () => {
        database.ref('.info/connected').off();
        keepReconnecting(database);
      },
    ])();
  }
}
