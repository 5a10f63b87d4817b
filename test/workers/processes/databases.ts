// Each has a `url`, and opens a collection as a repository to read with, and a `put` by the bare SDK. `null` deletes.
import { startFirebaseEmulator } from 'liverepo/emulator';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import type mongoose from 'mongoose';
import { afterAll, beforeAll } from 'vitest';
import { useMongo } from '../../support/servers.js';
import { recordSchema } from './program/mongodb.js';

export function useRtdb() {
  const database = {};
  let emulator;
  beforeAll(async () => {
    emulator = await startFirebaseEmulator({ rules: { rules: { $collection: { '.indexOn': ['status'] } } } });
    const [reader, writer] = [emulator.database(), emulator.database()];
    Object.assign(database, {
      url: emulator.url,
      urlVia: (port) => Object.assign(new URL(emulator.url), { port }).href,
      open: (collection) => ({
        repo: new FirebaseRepository(reader.ref(collection), { indexes: ['status'] }),
        put: (id, fields) => writer.ref(collection).child(id).set(fields),
      }),
    });
  });
  afterAll(() => emulator.stop());
  return database;
}

export function useMongodb() {
  const server = useMongo();
  const database = {};
  beforeAll(() => void Object.assign(database, mongodbAt(server.uri(), server.otherClient)));
  return database;
}

export function mongodbAt(url: string, connection: mongoose.Connection) {
  return {
    url,
    urlVia: (port) => Object.assign(new URL(url), { port, search: 'directConnection=true' }).href,
    open(collection) {
      const raw = connection.db.collection(collection);
      return {
        repo: new MongooseRepository(connection.model(collection, recordSchema(), collection)),
        put: (_id, fields) => (fields ? raw.replaceOne({ _id }, fields, { upsert: true }) : raw.deleteOne({ _id })),
      };
    },
  };
}
