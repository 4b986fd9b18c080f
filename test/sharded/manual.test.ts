import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { useDatabase } from '../support/harness.js';

const db = useDatabase();
const code = [...readFileSync('docs/scaling.md', 'utf8').matchAll(/```js\n(.*?)```/gs)]
  .map(([, block]) => block)
  .join('\n');
const AsyncFunction = (async () => {}).constructor;

test.each([
  ['no collation', {}],
  ['a collation', { collation: { locale: 'en', strength: 2 } }],
])('the commands of docs/scaling.md shard a tree whose schema has %s', async (_, schemaOptions) => {
  const schema = db.schema(
    { scope: 'shopId', history: true },
    { shopId: String },
    { shardKey: { shopId: 1 }, ...schemaOptions },
  );
  const Node = await db.compile(schema);
  const { a, b } = await db.plant(Node, 'a(x),b', { shopId: 'A' });
  // The little of mongosh that the page uses.
  const shell = {
    adminCommand: (command) => db.admin.command(command),
    getSiblingDB: (name) => ({ getCollection: (collection) => db.admin.client.db(name).collection(collection) }),
  };
  await new AsyncFunction(
    'db',
    code.replace(/'shop\b/g, `'${db.dbName}`).replaceAll('categories', Node.collection.name),
  )(shell);

  await a.moveTo({ parent: b });
  await b.addChild({ name: 'c' }, { index: 0 });
  const sharded = { _id: { $regex: `^${db.dbName}\\.${Node.collection.name}(_trees|_tree_history)?$` } };
  const count = await db.admin.client.db('config').collection('collections').countDocuments(sharded);
  expect([count, await db.shape(Node)]).toEqual([3, 'b(c,a(x))']);
  await Node.rebuildTree();
  const entries = await Node.getHistory({ scope: { shopId: 'A' } });
  expect(entries.map(({ moves }) => moves?.length)).toEqual([undefined, 1, 1, 3]);

  const leased = db.schema({ scope: 'shopId', transactions: false }, { shopId: String }, schemaOptions);
  const Leased = await db.compile(leased, { collection: Node.collection.name });
  await db.plant(Leased, 'n(m)', { shopId: null });
  expect(await db.shape(Leased, { shopId: null })).toBe('n(m)');
});
