import type { mongo } from 'mongoose';

const SERVER_DATABASES = new Set(['admin', 'config', 'local']);

/**
 * Deletes every document of every database. Dropping would be quicker, but it would take the indexes and validators
 * along and end every change stream, and Mongoose builds a model's indexes only once.
 */
export async function emptyDatabases(client: mongo.MongoClient): Promise<void> {
  await abortTransactions(client.db('admin'));
  const { databases } = await client.db().admin().listDatabases({ nameOnly: true });
  const names = databases.map(({ name }) => name).filter((name) => !SERVER_DATABASES.has(name));
  await Promise.all(names.map((name) => emptyDatabase(client.db(name))));
}

/** A failed test can leave a transaction open, and deleting a document that it wrote would wait a minute for it. */
async function abortTransactions(admin: mongo.Db): Promise<void> {
  const pipeline = [
    { $currentOp: { allUsers: true, idleSessions: true } },
    { $match: { 'transaction.parameters.autocommit': false } },
  ];
  const open = await admin.aggregate<{ lsid: { id: unknown } }>(pipeline).toArray();
  // Given an empty list, the command would kill every session.
  if (open.length > 0) await admin.command({ killSessions: open.map(({ lsid }) => ({ id: lsid.id })) });
}

async function emptyDatabase(db: mongo.Db): Promise<void> {
  const collections = await db.listCollections({}, { nameOnly: true }).toArray();
  const stored = collections.filter(({ name, type }) => type !== 'view' && !name.startsWith('system.'));
  await Promise.all(stored.map(({ name }) => db.collection(name).deleteMany({}, { writeConcern: { w: 'majority' } })));
}
