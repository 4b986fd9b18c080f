import { expect, test } from 'vitest';
import { spell } from '../support/checker.js';
import { useDatabase } from '../support/harness.js';
import { storedItems } from '../support/trash.js';

const db = useDatabase();

test.each([[true], [false]])('the trash can be sharded by _id, with transactions: %s', async (transactions) => {
  const Node = await db.model({ scope: 'shop', trash: true, history: true, transactions }, { shop: String });
  const scope = { shop: 'A' };
  await db.collection(Node).createIndex({ shop: 'hashed' });
  await db.admin.command({ shardCollection: db.collection(Node).namespace, key: { shop: 'hashed' } });
  await db.admin.command({ shardCollection: db.trash(Node).namespace, key: { _id: 1 } });
  const { a, b, c } = await db.plant(Node, 'R(a(x(y)),b,c(z))', scope);
  for (const node of [a, b, c]) await node.deleteOne();
  await Node.undoChange((await Node.getHistory({ scope }))[0].seq, { scope });
  await Node.restoreFromTrash(a);
  expect([await db.shape(Node), (await storedItems(db, Node)).map((top) => spell([top]))]).toEqual([
    'R(a(x(y)),c(z))',
    ['b'],
  ]);
  expect([await Node.emptyTrash({ scope }), await Node.getTrash({ scope })]).toEqual([{ deletedCount: 1 }, []]);
});
