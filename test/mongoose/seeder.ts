import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { closing, uniqueName } from '../support/servers.js';

export const FIELDS = { _id: String, n: Number, note: String };

/** Makes new collections, each with a repository on the given connection, and a plain `other` that has filled it. */
export function seederOn(mongo) {
  return async function seeded(connection, records, schema = new mongoose.Schema(FIELDS)) {
    const name = uniqueName();
    const other = closing(new MongooseRepository(mongo.otherClient.model(name, new mongoose.Schema(FIELDS), name)));
    await other.createMany(records);
    const model = connection.model(name, schema, name);
    return { other, model, repo: closing(new MongooseRepository(model)) };
  };
}
