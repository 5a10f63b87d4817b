import type { Connection, Model, mongo, Mongoose, Document as MongooseDocument } from 'mongoose';
import type { Fields } from '../../base/values.js';
import { hexOf } from './schema-internals.js';

// Types only. At run time everything comes from the user's own copy of Mongoose, through `model.base`.
export type AnyModel = Model<Fields> & { readonly base: Mongoose };
export type AnyDocument = { toBSON(): Fields } & MongooseDocument;
export type Session = mongo.ClientSession;
export type Timestamp = mongo.Timestamp;
export type Bson = typeof mongo.BSON;
export type { Connection };

/** Names a client's servers in a message, with no credentials. */
export function hostsOf({ options }: mongo.MongoClient): string {
  return options.srvHost ?? options.hosts.join(',');
}

export function bsonType(value: unknown): string | undefined {
  const isInstance = typeof value === 'object' && value !== null && !Object.hasOwn(value, '_bsontype');
  return isInstance ? (value as { _bsontype?: string })._bsontype : undefined;
}

/** The id that users see for a stored `_id`. */
export function idOf(key: unknown): string {
  if (typeof key === 'string') return key;
  if (key instanceof Date) return key.toISOString();
  const type = bsonType(key);
  if (type === 'ObjectId') return hexOf(key as mongo.ObjectId);
  if (type === 'Binary') {
    const binary = key as mongo.Binary;
    return binary.sub_type === 4 ? binary.toUUID().toString() : binary.toString('hex');
  }
  return type || typeof key !== 'object' ? String(key) : JSON.stringify(key);
}
