import { MongooseRepository } from 'liverepo/mongoose';
import { expect } from 'vitest';
import { closing } from '../support/servers.js';

export const [ADA, BO, CY, NEW, OTHER] = ['a', 'b', 'c', 'd', 'e'].map((end) => end.padStart(24, '6'));

/** The fields that every model here has, whatever its plugin adds. */
export const FIELDS = { name: String, team: String, n: Number, tags: [String], note: String, extra: {} };

const PEOPLE = [
  { _id: ADA, name: 'Ada', team: 'red', n: 1, tags: ['x'], note: 'first', extra: { city: 'Rome' } },
  { _id: BO, name: 'Bo', team: 'red', n: 2, tags: [], note: 'second' },
  { _id: CY, name: 'Cy', team: 'blue', n: 4, tags: ['x', 'y'] },
];

/** A model with a plugin, and what it takes to compare two of them. */
export interface Subject {
  build(): unknown;
  /** The repository's options. */
  options?: object;
  /** How plain Mongoose code stores one of the first records, and deletes a loaded document. */
  seed?(Model, fields): Promise<unknown>;
  destroy?(document): Promise<unknown>;
  /** A stored document, with whatever is random in it made comparable. */
  comparable?(stored): unknown;
  /** What the plugin keeps in other collections. */
  elsewhere?(Model): Promise<unknown>;
}

/** Two equal models with equal documents: one behind a repository, and `Plain` for the Mongoose code that it replaces. */
export async function twins(subject: Subject) {
  const { build, options, seed = (Model, fields) => Model.create(fields) } = subject;
  const [Model, Plain] = [build(), build()];
  for (const each of [Model, Plain]) {
    await each.init();
    for (const fields of PEOPLE) await seed(each, structuredClone(fields));
  }
  async function stateOf(each) {
    const documents = await each.collection.find().sort({ _id: 1 }).toArray();
    return {
      documents: documents.map((stored) => subject.comparable?.(stored) ?? stored),
      elsewhere: await subject.elsewhere?.(each),
    };
  }
  return {
    Model,
    Plain,
    repo: closing(new MongooseRepository(Model, options)),
    expectSameState: async () => expect(await stateOf(Model)).toEqual(await stateOf(Plain)),
  };
}

/** Loads a document, changes it and saves it. */
export async function saving(Model, id, change) {
  const document = await Model.findById(id);
  change(document);
  await document.save();
}

/** What the model's own `find` gives, in the form of records. */
export async function recordsOf(Model, filter = {}) {
  const documents = await Model.find(filter).sort({ _id: 1 });
  return documents.map((document) => {
    const { _id, __v, ...fields } = document.toObject({ flattenObjectIds: true, minimize: false });
    return { ...fields, id: String(_id) };
  });
}
