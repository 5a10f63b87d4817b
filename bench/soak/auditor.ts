import type { Database } from 'firebase-admin/database';
import { mongo } from 'mongoose';
import { firebaseClient } from '../support/firebase-client.js';
import type { Route } from './clients.js';
import type { Findings } from './findings.js';
import type { Ledger } from './ledger.js';
import {
  DATABASES,
  HOT_OWNER_IDS,
  INDEXES,
  OWNER_IDS,
  stateOf,
  type DatabaseName,
  type Owner,
  type Task,
} from './records.js';

/** Holds the writers' books against the databases. It uses the bare SDKs, so that liverepo does not vouch for itself. */
export class Auditor {
  readonly #mongo: mongo.Db;
  readonly #rtdb: Database;

  constructor(
    route: Route,
    private readonly findings: Findings,
  ) {
    this.#mongo = new mongo.MongoClient(route.mongoUri).db();
    this.#rtdb = firebaseClient(route.firebaseUrl);
  }

  async prepare(): Promise<void> {
    await this.#mongo.collection('tasks').createIndexes(INDEXES.map((field) => ({ key: { [field]: 1, _id: 1 } })));
    await this.#mongo.collection('jobs').createIndex({ status: 1 });
    await this.#mongo
      .collection('owners')
      .insertMany(OWNER_IDS.map((id) => ({ _id: new mongo.ObjectId(id), version: 0 })));
    await this.#rtdb.ref('owners').set(Object.fromEntries(OWNER_IDS.map((id) => [id, { version: 0 }])));
  }

  async audit(ledgers: readonly Ledger[]): Promise<void> {
    for (const database of DATABASES) {
      const own = ledgers.filter((ledger) => ledger.database === database);
      await this.#auditTasks(database, own);
      await this.#auditOwners(database, own);
      // Left in place, retired tasks would make every result grow with the length of the run.
      await this.#deleteTasks(
        database,
        own.flatMap(({ retired }) => retired.map(({ id }) => id)),
      );
    }
  }

  async #auditTasks(database: DatabaseName, ledgers: readonly Ledger[]): Promise<void> {
    const stored = await this.#read(database, 'tasks');
    for (const { id, states } of ledgers.flatMap(({ tasks, retired }) => [...tasks, ...retired])) {
      const state = stateOf(stored.get(id));
      if (states.includes(state)) continue;
      this.findings.add('lost', `${database} task ${id} is ${state}, not ${states.join(' or ')}`);
    }
  }

  async #auditOwners(database: DatabaseName, ledgers: readonly Ledger[]): Promise<void> {
    const stored = await this.#read(database, 'owners');
    for (const id of OWNER_IDS) {
      const tallies = ledgers.flatMap(({ owners }) => owners.get(id) ?? []);
      const least = tallies.reduce((sum, { acknowledged }) => sum + acknowledged, 0);
      const most = tallies.reduce((sum, { unknown }) => sum + unknown, least);
      const { version: count = NaN, double = 0 } = stored.get(id) ?? {};
      if (database === 'mongo' && HOT_OWNER_IDS.includes(id) && double !== 2 * count) {
        this.findings.add('lost', `mongo owner ${id} is at ${count}, but its save hook last saw ${double / 2}`);
      }
      if (count >= least && count <= most) continue;
      this.findings.add('lost', `${database} owner ${id} counts ${count} increments, not ${least} to ${most}`);
    }
  }

  async #read(database: DatabaseName, collection: string): Promise<Map<string, Partial<Task & Owner>>> {
    if (database === 'rtdb') {
      const snapshot = await this.#rtdb.ref(collection).once('value');
      return new Map(Object.entries((snapshot.val() ?? {}) as Record<string, Task>));
    }
    const documents = await this.#mongo.collection<Task>(collection).find().toArray();
    return new Map(documents.map((document) => [document._id.toHexString(), document]));
  }

  async #deleteTasks(database: DatabaseName, ids: readonly string[]): Promise<void> {
    if (database === 'rtdb') await this.#rtdb.ref('tasks').update(Object.fromEntries(ids.map((id) => [id, null])));
    else await this.#mongo.collection('tasks').deleteMany({ _id: { $in: ids.map((id) => new mongo.ObjectId(id)) } });
  }
}
