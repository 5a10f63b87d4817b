import { mongo } from 'mongoose';

const { MinKey, MaxKey } = mongo;

/** From `npm run test:sharded`. */
export const SHARD_KEY = process.env.LIVEREPO_TEST_SHARD_KEY;

/**
 * The contract's records have no tenant, which counts as `null`. So their ids spread them: the chunks change shard at each
 * of these, which parts `a` from `b`, and the first few numbered records from the next.
 */
const ID_BOUNDS = ['b', 'r0002', 'r0020'];

const SHARDERS = {
  hashed: (admin, namespace) => admin.command({ shardCollection: namespace, key: { _id: 'hashed' } }),
  async tenant(admin, namespace) {
    const bounds = [
      { tenant: new MinKey(), _id: new MinKey() },
      ...ID_BOUNDS.map((_id) => ({ tenant: null, _id })),
      { tenant: new MaxKey(), _id: new MaxKey() },
    ];
    // An empty collection gets its chunks where its zones are, which is much quicker than moving them.
    for (const [index, max] of bounds.slice(1).entries()) {
      await admin.command({ updateZoneKeyRange: namespace, min: bounds[index], max, zone: `shard${index % 2}` });
    }
    await admin.command({ shardCollection: namespace, key: { tenant: 1, _id: 1 } });
  },
};

/** Makes each shard a zone of its own name. */
export async function prepareCluster(uri: string) {
  if (!Object.hasOwn(SHARDERS, SHARD_KEY)) {
    throw new Error(`LIVEREPO_TEST_SHARD_KEY can be "hashed" or "tenant", not "${SHARD_KEY}".`);
  }
  await using client = new mongo.MongoClient(uri);
  for (const zone of ['shard0', 'shard1']) await client.db('admin').command({ addShardToZone: zone, zone });
}

/** Spreads a new collection over both shards, and checks that it is so. */
export async function shard(connection, collection: string) {
  const client = connection.getClient();
  await SHARDERS[SHARD_KEY](client.db('admin'), `${connection.name}.${collection}`);
  const config = client.db('config');
  const { uuid } = await config.collection('collections').findOne({ _id: `${connection.name}.${collection}` });
  const owners = await config.collection('chunks').find({ uuid }).toArray();
  if (new Set(owners.map((chunk) => chunk.shard)).size < 2) throw new Error(`${collection} lies on one shard.`);
}
