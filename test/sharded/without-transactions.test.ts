/** Clusters on which a transaction cannot span the shards that a change needs. */
import { expect, test } from 'vitest';
import { errorOf, useDatabase } from '../support/harness.js';

const db = useDatabase({ server: { members: 2, hasArbiter: true, routers: 1 } });

/** The nodes go to the shard named. Their records stay on the other, which is the database's primary shard. */
async function withNodesOn(shard, dbName, options, schemaOptions) {
  const connection = await db.connect({ dbName });
  const name = `${options.transactions}`;
  await db.admin.command({ enableSharding: dbName, primaryShard: shard === 'one' ? 'two' : 'one' });
  await db.admin.command({ shardCollection: `${dbName}.${name}`, key: { _id: 1 } });
  await db.admin.command({ moveChunk: `${dbName}.${name}`, find: { _id: '' }, to: shard });
  return db.compile(db.schema(options, {}, schemaOptions), { connection, collection: name });
}

const namesIn = async (Node) =>
  (await Node.find().sort('nvDivDv')).map(({ name, treeInfo }) => `${name}${treeInfo.depth}`).join();

test('a shard with an arbiter is written under the lease, and a transaction is told why it cannot be', async () => {
  const Node = await withNodesOn('two', 'arbiter', { transactions: true });
  const { a, b } = await db.plant(Node, 'a(x),b');
  await a.moveTo({ parent: b });
  expect(await namesIn(Node)).toBe('b0,a1,x2');
  const Strict = await withNodesOn('two', 'arbiter', { transactions: 'always', lockTimeoutMs: 5000 });
  expect(await errorOf(() => Strict.create({}))).toMatchObject({
    code: 'TREE_UNSUPPORTED_WRITE',
    cause: { code: 148 },
  });
});
