/** Every write path, on collections that are really sharded. */
import { describe, expect, test } from 'vitest';
import { useDatabase } from '../support/harness.js';
import { RANDOM_FIELDS, writeAtRandom } from '../support/random-writes.js';
import { moveChunk, shard, shardsOf } from '../support/sharding.js';

const db = useDatabase();
const LAYOUTS = [
  ['scope, ranged', { key: { shop: 1 }, middle: { shop: 'B' } }],
  ['scope, hashed', { key: { shop: 'hashed' } }],
  ['scope and _id', { key: { shop: 1, _id: 1 }, middle: { shop: 'A', _id: 'n5' } }],
  ['hashed _id, unscoped', { key: { _id: 'hashed' } }],
];

describe.each(
  LAYOUTS.flatMap(([name, layout], index) =>
    [0, 1].map((isApart) => [name, isApart ? 'apart' : 'together', layout, 2 * index + isApart]),
  ),
)('sharded by %s, with the record %s', (_, where, layout, seed) => {
  const scope = 'shop' in layout.key ? { shop: 'A' } : undefined;
  const onDelete = ['cascade', 'reparent', 'makeRoots'][seed % 3];
  const options = { onDelete, ...(scope && { scope: 'shop' }) };
  const schemaWith = (more) =>
    db.schema(
      { ...options, ...more },
      { ...RANDOM_FIELDS, shop: { type: String, default: 'A' } },
      { timestamps: seed % 4 === 1 },
    );
  let InTransactions;

  test.each([
    ['in transactions', true],
    ['under the lease', false],
  ])('every write keeps the tree right, %s', async (_, transactions) => {
    if (!InTransactions) {
      InTransactions = await db.compile(schemaWith({}));
      const records = async () =>
        ((await shardsOf(db, InTransactions, { shop: 'A' }))[0] === 'one') === (where === 'together') ? 'one' : 'two';
      await shard(db, InTransactions, { ...layout, records });
    }
    const Node = await db.compile(schemaWith({ transactions }), { collection: InTransactions.collection.name });
    await db.clear(Node);
    await writeAtRandom(db, Node, { seed: 2 * seed + Number(transactions), steps: 32, onDelete, scope });

    await Node.deleteMany({ ...scope });
    const named = (_id) => ({ _id, ...scope });
    const insert = (_id, parent) => ({ insertOne: { document: { _id, name: _id, parent } } });
    await Node.bulkWrite([
      ...[insert('a'), insert('z'), insert('b', 'a'), insert('y', 'b'), insert('x', 'z')],
      { updateOne: { filter: named('c'), update: { name: 'c', parent: 'z' }, upsert: true } },
      { updateOne: { filter: named('b'), update: { parent: 'c' } } },
      { deleteOne: { filter: named('x') } },
    ]);
    await Node.findOneAndUpdate(named('w'), { name: 'w', parent: 'y' }, { upsert: true });
    await Node.findByIdAndUpdate('y', { parent: 'a' });
    await Node.replaceOne(named('b'), { name: 'B', parent: null });
    await Node.findOneAndReplace(named('c'), { name: 'C' });
    await Node.findByIdAndDelete('w');
    await Node.updateMany({ name: 'none' }, { parent: 'a' });
    await Node.deleteMany({ name: 'none' });
    await Node.bulkSave([
      (await Node.findById('z')).set({ parent: 'y' }),
      new Node({ _id: 'd', name: 'd', parent: 'b' }),
    ]);
    await Node.findOrCreateByPath(['a', 'e'], { scope, defaults: { _id: 'e' } });
    await db.connection.transaction((session) => Node.updateOne({ _id: 'd' }, { parent: 'e' }, { session }));
    expect(await db.shape(Node)).toBe('a(y(z(C)),e(d)),B');
  });
});

test.each([true, 'always'])(
  'with autoCreate: false and transactions: %s, the first write creates the records on another shard',
  async (transactions) => {
    const Node = await db.model({ transactions }, {}, { autoCreate: false });
    const { primary } = await db.connection
      .getClient()
      .db('config')
      .collection('databases')
      .findOne({ _id: db.dbName });
    await db.admin.command({ shardCollection: `${db.dbName}.${Node.collection.name}`, key: { _id: 1 } });
    await moveChunk(db, Node, { _id: '' }, primary === 'one' ? 'two' : 'one');
    await db.plant(Node, 'a(x),b');
    expect(await db.shape(Node)).toBe('a(x),b');
  },
);
