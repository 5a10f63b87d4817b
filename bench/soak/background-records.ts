import type { Repository } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import { Schema } from 'mongoose';
import type { Clients } from './clients.js';
import type { DatabaseName } from './records.js';

/** A note, which the consumer copies, or a job. */
export interface Item {
  status: string;
  /** In a job, how often it has been finished. */
  value: number;
}

export type BackgroundCollection = 'notes' | 'jobs';

export const OPEN = { where: { status: 'open' } };
export const CONSUMER_NAME = 'copies';
export const LEASE_MS = 4000;

/** Where on the RTDB server the consumer of a database keeps the value of each open note. No fault is on the way there. */
export const copiesPath = (database: DatabaseName): string => `copies/${database}`;

export function openItems(
  clients: Clients,
  database: DatabaseName,
  collection: BackgroundCollection,
): Repository<Item, Item> {
  if (database === 'rtdb')
    return new FirebaseRepository<Item>(clients.database.ref(collection), { indexes: ['status'] });
  const schema = new Schema<Item>({ status: String, value: Number });
  return new MongooseRepository<Item, Item, Item>(clients.connection.model(collection, schema, collection));
}
