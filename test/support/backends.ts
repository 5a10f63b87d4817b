import { randomUUID } from 'node:crypto';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { describe } from 'vitest';
import { closing, firebaseClient, INDEXED, mongoClient, uniqueName, useFirebase, useMongo } from './servers.js';
import { shard, SHARD_KEY } from './sharding.js';

const { Schema } = mongoose;
const optionalList = (type) => ({ type: [type], default: undefined });
export const itemSchema = () =>
  new Schema({
    _id: { type: String, default: () => randomUUID() },
    ...{ name: String, group: String, note: String, n: Number, m: Number, flag: Boolean, at: Date },
    ...{ any: Schema.Types.Mixed, other: Schema.Types.Mixed, author: { name: String, city: String } },
    ...{ tags: optionalList(String), ownerId: String, memberIds: optionalList(String) },
    lines: optionalList(new Schema({ sku: String, count: Number, cost: Number }, { _id: false })),
  });

function backendOver(server, name, open, parts) {
  return {
    name,
    server,
    open,
    ...parts,
    /** A new, empty collection: one repository under test, and `other` on a second connection. */
    async seeded(records = [], options = {}) {
      const collection = uniqueName();
      if (SHARD_KEY && name === 'mongodb') await shard(server.otherClient, collection);
      const repo = closing(open(server.client, collection, options));
      const other = closing(open(server.otherClient, collection, {}));
      await other.createMany(records);
      return { repo, other, collection };
    },
    async viaProxy(records = [], options = {}) {
      const { other, collection } = await this.seeded(records);
      const { proxy, client } = await server.viaProxy({ retryWrites: false, heartbeatFrequencyMS: 500 });
      return { proxy, other, repo: closing(open(client, collection, options)) };
    },
    unreachable: (port) => open(parts.clientOn(port), 'items', {}),
  };
}

export function firebaseBackend() {
  const open = (db, collection, options) =>
    new FirebaseRepository(db.ref(collection), { indexes: INDEXED, fields: { at: 'date' }, ...options });
  return backendOver(useFirebase(), 'firebase', open, {
    clientOn: firebaseClient,
    compareIds(a, b) {
      const [x, y] = [a, b].map((id) => (/^-?\d{1,9}$/.test(id) ? Number(id) : Infinity));
      return x !== y ? Math.sign(x - y) : x < Infinity ? a.length - b.length : a < b ? -1 : Number(a > b);
    },
    compareText: (a, b) => (a < b ? -1 : Number(a > b)),
    typeOrder: ['boolean', 'number', 'string', 'object'],
  });
}

export function mongoBackend() {
  const open = (connection, collection, options) =>
    new MongooseRepository(
      connection.models[collection] ?? connection.model(collection, itemSchema(), collection),
      options,
    );
  const compareText = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));
  return backendOver(useMongo(), 'mongodb', open, {
    clientOn: (port) =>
      mongoClient(`mongodb://user:hunter2@127.0.0.1:${port}/none`, { serverSelectionTimeoutMS: 1000 }),
    compareIds: compareText,
    compareText,
    typeOrder: ['number', 'string', 'object', 'boolean'],
  });
}

const only = process.env.LIVEREPO_TEST_BACKEND;

/** Declares the same tests once for each database. */
export function onEachDatabase(declare) {
  if (only !== 'mongodb') describe('on RTDB', () => declare(firebaseBackend()));
  if (only !== 'firebase') describe('on MongoDB', () => declare(mongoBackend()));
}
