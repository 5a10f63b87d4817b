import { setTimeout as delay } from 'node:timers/promises';
import type { Database } from 'firebase-admin/database';
import type { Repository } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose, { Schema, type Connection } from 'mongoose';
import { firebaseClient } from '../support/firebase-client.js';
import { INDEXES, type DatabaseName, type Owner, type Task } from './records.js';

/** How a process reaches both databases. */
export interface Route {
  readonly mongoUri: string;
  readonly firebaseUrl: string;
  /** The SOCKS proxy in front of MongoDB. A route without one is spared the faults. */
  readonly socksPort?: number;
}

export interface Repositories {
  readonly tasks: Repository<Task, Task>;
  readonly owners: Repository<Owner, Owner>;
  /** On MongoDB, through a connection whose reads go to secondaries by default. */
  readonly tasksPreferringSecondaries: Repository<Task, Task>;
  /** On MongoDB, through a model with a slow save hook. */
  readonly hookedOwners: Repository<Owner, Owner>;
}

export interface Clients extends Record<DatabaseName, Repositories> {
  /** The Mongo tasks through a model whose middleware hides those that {@link isHidden}. */
  readonly guardedTasks: Repository<Task, Task>;
  readonly connection: Connection;
  readonly secondaryConnection: Connection;
  readonly database: Database;
}

/** Fail points apply to the clients of this name alone. */
export const FAULTED_APP = 'soak';

const HIDDEN_STATUS = 'blocked';
export const isHidden = (task: Task): boolean => task.status === HIDDEN_STATUS;

export async function connect({ mongoUri, firebaseUrl, socksPort }: Route): Promise<Clients> {
  const proxy = socksPort ? { appName: FAULTED_APP, proxyHost: '127.0.0.1', proxyPort: socksPort } : {};
  const options = { ...proxy, autoCreate: false };
  const connection = await mongoose.createConnection(mongoUri, options).asPromise();
  // A direct route is there to tell the truth, which a secondary may not know yet.
  const secondaryConnection = socksPort
    ? await mongoose.createConnection(mongoUri, { ...options, readPreference: 'secondaryPreferred' }).asPromise()
    : connection;
  const database = firebaseClient(firebaseUrl);
  keepReconnecting(database);

  const guarded = taskSchema().pre(['find', 'findOne'], function () {
    this.and([{ status: { $ne: HIDDEN_STATUS } }]);
  });
  const hooked = ownerSchema().pre('save', async function () {
    await delay(5);
    this.double = 2 * this.version;
  });
  const tasksOn = (on: Connection, name: string, schema = taskSchema()): Repository<Task, Task> =>
    new MongooseRepository<Task, Task, Task>(on.model(name, schema, 'tasks'));
  const ownersBy = (name: string, schema: Schema<Owner>): Repository<Owner, Owner> =>
    new MongooseRepository<Owner, Owner, Owner>(connection.model(name, schema, 'owners'));
  const tasks = new FirebaseRepository<Task>(database.ref('tasks'), { indexes: INDEXES, fields: { tags: 'list' } });
  const owners = new FirebaseRepository<Owner>(database.ref('owners'));
  return {
    connection,
    secondaryConnection,
    database,
    guardedTasks: tasksOn(connection, 'GuardedTask', guarded),
    mongo: {
      tasks: tasksOn(connection, 'Task'),
      owners: ownersBy('Owner', ownerSchema()),
      tasksPreferringSecondaries: tasksOn(secondaryConnection, 'SecondaryTask'),
      hookedOwners: ownersBy('HookedOwner', hooked),
    },
    rtdb: { tasks, owners, tasksPreferringSecondaries: tasks, hookedOwners: owners },
  };
}

/** The SDK's pause before reconnecting grows to 30 s under frequent cuts, and little would be tested. This resets it. */
export function keepReconnecting(database: Database): void {
  database.ref('.info/connected').on('value', (connected) => void (connected.val() && database.goOnline()));
}

function ownerSchema(): Schema<Owner> {
  return new Schema<Owner>({ version: Number, double: Number });
}

function taskSchema(): Schema<Task> {
  const fields = { group: Number, score: Number, status: String, tags: [String], ownerId: String, version: Number };
  return new Schema<Task>(fields);
}
