import mongoose from 'mongoose';
import { MongooseRepository } from '../../../../src/mongoose/index.js';

export const recordSchema = () =>
  new mongoose.Schema({ _id: String, status: String, value: String, by: String, finishes: Number });

export async function open(url, collection) {
  const connection = await mongoose.createConnection(url, { maxPoolSize: 5 }).asPromise();
  const repo = new MongooseRepository(connection.model(collection, recordSchema(), collection));
  return { repo, disconnect: () => connection.destroy() };
}
