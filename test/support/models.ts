import { MongooseRepository } from 'liverepo/mongoose';
import mongoose from 'mongoose';
import { onTestFinished } from 'vitest';
import { closing } from './servers.js';

/** Gives a function that makes a model with text ids, puts `documents` into it unchanged, and opens a repository on it. */
export function modelsOn(mongo) {
  return async (fields, { hooks = () => {}, documents = [], schemaOptions, ...options } = {}) => {
    const schema = new mongoose.Schema({ _id: String, ...fields }, schemaOptions);
    hooks(schema);
    const model = mongo.model(schema);
    await model.init();
    if (documents.length > 0) await model.collection.insertMany(documents);
    const stored = (_id = 'a', settings = {}) => model.collection.findOne({ _id }, settings);
    return { model, stored, repo: closing(new MongooseRepository(model, options)) };
  };
}

export const emptySaveHook = (schema) => schema.pre('save', () => {});

/** The warnings of this process from now on, as they arrive. */
export function collectWarnings() {
  const warnings = [];
  const listener = ({ code, message }) => warnings.push({ code, message });
  process.on('warning', listener);
  onTestFinished(() => void process.off('warning', listener));
  return warnings;
}
