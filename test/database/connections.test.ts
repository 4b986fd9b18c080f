/** The plugin under an application's settings, and on its connections. */
import { describe, expect, test } from 'vitest';
import { treePlugin } from '../../src/index.js';
import { spell } from '../support/checker.js';
import { errorOf, keyOf, mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();

/** A bit of everything, which must end in the same tree whatever the settings. */
async function exercise(Node) {
  const R = await Node.create({ name: 'R' });
  const [a, b] = await Node.insertMany([
    { name: 'a', parent: R },
    { name: 'b', parent: R },
  ]);
  const x = await a.findOrCreateByPath(['x']);
  await b.setPosition(3, 2).save();
  await b.moveTo({ index: 0 });
  await b.set({ name: 'B' }).save();
  await Node.updateOne({ name: 'a' }, { parent: b });
  await (await R.addChild({ name: 'gone' })).deleteOne();
  await x.copyTo({ parent: R });
  const fromPrimary = (query) => query.read('primary');
  expect(names(await fromPrimary(R.getDescendants({ maxDepth: 2, includeSelf: true })))).toBe('R,B,a,x');
  expect(names(await fromPrimary((await fromPrimary(Node.findById(x))).getAncestors()))).toBe('R,B,a');
  expect(names(await fromPrimary(b.getSiblings()))).toBe('x');
  expect(names(await fromPrimary(Node.getLeaves({ maxDepth: 2 })))).toBe('x');
  expect([spell(await Node.getTree()), (await Node.verifyTree()).ok]).toEqual(['R(B(a(x)),x)', true]);
  expect(await db.shape(Node)).toBe('R(B(a(x)),x)');
}

test.each([
  { optimisticConcurrency: true, timestamps: true },
  { autoIndex: false, autoCreate: false },
  { strictQuery: 'throw', strict: 'throw' },
  { writeConcern: { w: 'majority', j: true } },
  { read: 'secondaryPreferred', readConcern: { level: 'majority' } },
  { collation: { locale: 'cs', strength: 1 } },
  { versionKey: false, minimize: false },
])('the schema options %j', async (options) => exercise(await db.model({}, {}, options)));

test('sanitizeFilter, set globally', async () => {
  const instance = new mongoose.Mongoose({ sanitizeFilter: true, strictQuery: true });
  const Node = await db.compile(new instance.Schema({ name: String }).plugin(treePlugin), {
    connection: await db.connect({}, instance),
  });
  await exercise(Node);
  expect(await Node.countDocuments({ parent: await Node.findOne({ name: 'R' }) })).toBe(2);
  expect((await errorOf(() => Node.find({ parent: { $ne: null } }))).name).toMatch(/CastError|MongooseError/);
});

test('a global plugin', async () => {
  const instance = new mongoose.Mongoose().plugin(treePlugin);
  await exercise(
    await db.compile(new instance.Schema({ name: String, lines: [{ text: String }] }), {
      connection: await db.connect({}, instance),
    }),
  );
});

test('a write concern of w: 0 still waits for each step', async () => {
  const Node = await db.model({}, {}, { writeConcern: { w: 0 } });
  const [a, b] = await Node.create([{ name: 'a' }, { name: 'b' }]);
  await a.moveTo({ parent: b });
  await Node.updateOne({ name: 'c' }, { name: 'c' }, { upsert: true });
  expect(await db.shape(Node)).toBe('b(a),c');
});

describe('connections', () => {
  test('calls may come before the connection opens, and after it reopens', async () => {
    const connection = mongoose.createConnection();
    const Node = connection.model('Early', db.schema());
    const early = Promise.all([
      Node.create([{ name: 'a' }, { name: 'b' }]),
      Node.getRoots(),
      Node.updateOne({ name: 'z' }, { name: 'y' }),
    ]);
    await connection.openUri(db.uri, { dbName: db.dbName });
    await early;
    await connection.close();
    await connection.openUri(db.uri, { dbName: db.dbName });
    await Node.updateOne({ name: 'a' }, { parent: await Node.findOne({ name: 'b' }) });
    await connection.close();
    expect(await db.shape(Node)).toBe('b(a)');
  });

  test('useDb, useConnection and another collection each have their own tree', async () => {
    const schema = db.schema();
    const Node = await db.compile(schema);
    await Node.create({ name: 'main' });
    const other = db.connection.useDb(`${db.dbName}_other`);
    const Elsewhere = await db.compile(schema, { connection: other, collection: Node.collection.collectionName });
    expect(keyOf(await Elsewhere.create({ name: 'other' }))).toBe('1/1');
    await exercise(db.connection.model(Node.modelName, undefined, 'derived'));
    Node.useConnection(other);
    const moved = await Node.create({ name: 'moved' });
    expect(keyOf(await Node.create({ parent: moved }))).toBe(`${2 * moved.nvDivDv + 1}/2`);
    await other.dropDatabase();
    expect(await db.shape(Elsewhere)).toBe('main');
  });

  test('Model.collection stays raw', async () => {
    const Node = await db.model();
    await Node.collection.insertOne({ name: 'raw' });
    expect(Object.keys((await db.docs(Node))[0])).toEqual(['_id', 'name']);
  });

  test('dropping either collection alone does no harm', async () => {
    const Node = await db.model();
    const { a, b } = await db.plant(Node, 'a(x),b');
    await db.records(Node).drop();
    // As after a restore from a machine whose clock is ahead.
    await db.collection(Node).updateMany({}, { $inc: { 'treeInfo.stamp': 1e9 } });
    await a.moveTo({ parent: b });
    expect(await db.shape(Node)).toBe('b(a(x))');
    await db.collection(Node).drop();
    expect(keyOf(await Node.create({}))).toBe('1/1');
  });
});
