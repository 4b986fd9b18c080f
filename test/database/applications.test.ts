/** The plugin among whatever else an application does. */
import { describe, expect, test } from 'vitest';
import { treePlugin } from '../../src/index.js';
import { spell } from '../support/checker.js';
import { codeOf, errorOf, hasTransactions, keyOf, mongoose, names, useDatabase } from '../support/harness.js';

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

describe('stale documents', () => {
  test('write where the node is now, and read their own descendants', async () => {
    const Node = await db.model();
    const { a, b, x, c } = await db.plant(Node, 'a(x(y(z))),b(w),c(v)');
    await Node.updateOne({ name: 'a' }, { parent: b });
    await (await Node.findById(c)).setPosition(1, 1).save();
    expect([names(await a.getChildren()), names(await a.getDescendants({ maxDepth: 2 }))]).toEqual(['x', 'x,y']);
    await Node.create({ name: 'new', parent: a });
    await x.moveDown();
    expect(await db.shape(Node)).toBe('c(v),b(w,a(new,x(y(z))))');
    await a.deleteOne();
    expect([await db.shape(Node), names(await a.getDescendants()), await a.getTree()]).toEqual(['c(v),b(w)', '', null]);
    for (const call of [
      () => x.moveUp(),
      () => x.set({ parent: b }).save(),
      () => x.addChild({}),
      () => x.sortChildren('name'),
      () => x.copyTo({ parent: b }),
    ]) {
      await db.refuses(Node, 'TREE_NODE_NOT_FOUND', call);
    }
  });

  test('fail optimistic concurrency without moving', async () => {
    const Node = await db.model({}, {}, { optimisticConcurrency: true });
    const { a, b } = await db.plant(Node, 'a,b');
    await (await Node.findById(a)).set({ name: 'A' }).save();
    expect((await errorOf(() => a.moveTo({ parent: b }))).name).toBe('VersionError');
    expect(await db.shape(Node)).toBe('A,b');
  });
});

describe('middleware', () => {
  test('nodes that a soft-delete plugin hides still move with their subtree', async () => {
    const schema = db.schema({}, { deleted: Boolean }).pre(/^find/, function () {
      this.where({ deleted: { $ne: true } });
    });
    const Node = await db.compile(schema);
    const { a, b } = await db.plant(Node, 'a(hidden(x),y),b');
    await Node.updateOne({ name: 'hidden' }, { deleted: true });
    await a.moveTo({ parent: b });
    await a.findOrCreateByPath(['hidden']);
    expect([await db.shape(Node), spell(await Node.getTree())]).toEqual(['b(a(hidden(x),y,hidden))', 'b(a(y,hidden))']);
  });

  test('a hook may set the parent or write to the same tree, and post hooks see the new place', async () => {
    const seen = [];
    const schema = db.schema();
    schema.pre('save', async function () {
      if (this.name === 'filed') this.parent = await Node.findOrCreateByPath(['inbox']);
    });
    schema.post('save', async (node) => {
      seen.push(keyOf(node));
      if (node.name === 'filed') await node.addChild({ name: 'note' });
    });
    schema.post('insertMany', (nodes) => void seen.push(...nodes.map(keyOf)));
    const Node = await db.compile(schema);
    await Node.create({ name: 'filed' });
    await Node.insertMany([{ name: 'bulk' }]);
    expect([await db.shape(Node), seen]).toEqual(['inbox(filed(note)),bulk', ['1/1', '3/2', '8/5', '2/1']]);
  });

  test('a failed validation or a veto leaves no trace, and the move is not kept for later', async () => {
    const schema = db.schema({}, { size: { type: Number, max: 1 } }).pre('save', function () {
      if (this.name === 'veto') throw new Error('no');
    });
    const Node = await db.compile(schema);
    const { b, c } = await db.plant(Node, 'a,b,c');
    const before = await db.docs(Node);
    expect((await errorOf(() => b.set({ size: 2 }).setPosition(1, 1).save())).name).toBe('ValidationError');
    expect((await errorOf(() => c.set({ name: 'veto' }).moveUp())).message).toBe('no');
    expect(await db.docs(Node)).toEqual(before);
    await c.set({ name: 'C' }).save();
    await b.set({ size: 1 }).save();
    expect(await db.shape(Node)).toBe('b,a,C');
  });
});

describe.runIf(hasTransactions)("the caller's transaction", () => {
  const writeAll = async (Node, { a, b }, session) => {
    await a.moveTo({ parent: b }, { session });
    await Promise.all(['p', 'q'].map((name) => new Node({ name }).save({ session })));
    await Node.importTree({ name: 'i' }, { session });
    await Node.sortRoots('-name', { session });
    await Node.deleteOne({ name: 'x' }, session && { session });
  };

  test('an abort undoes everything, and a commit keeps it', async () => {
    const Node = await db.model();
    await db.plant(Node, 'a(x),b');
    const load = async () => Object.fromEntries((await Node.find()).map((node) => [node.name, node]));
    const session = await Node.startSession();
    for (const [end, shape] of [
      ['abortTransaction', 'a(x),b'],
      ['commitTransaction', 'q,p,i,b(a)'],
    ]) {
      session.startTransaction();
      await writeAll(Node, await load(), session);
      expect([spell(await Node.getTree({ session })), await db.shape(Node)]).toEqual(['q,p,i,b(a)', 'a(x),b']);
      expect(
        await codeOf(() => Node.updateOne({ name: 'none' }, { parent: new Node() }, { session, upsert: true })),
      ).toBe('TREE_NODE_NOT_FOUND');
      await session[end]();
      expect(await db.shape(Node)).toBe(shape);
    }
    await session.endSession();
  });

  test('an ambient one that is retried applies once', async () => {
    const instance = new mongoose.Mongoose();
    instance.set('transactionAsyncLocalStorage', true);
    const connection = await db.connect({}, instance);
    const Node = await db.compile(new instance.Schema({ name: String }).plugin(treePlugin), { connection });
    await db.plant(Node, 'a(x),b');
    let attempts = 0;
    await connection.transaction(async () => {
      const [a, , b] = await Node.find().sort('nvDivDv');
      await a.moveTo({ parent: b });
      await Node.create([{ name: 'p' }, { name: 'q' }]);
      await Node.importTree({ name: 'i' });
      await Node.deleteOne({ name: 'x' });
      expect(await db.shape(Node)).toBe('a(x),b');
      if (++attempts === 1) throw new instance.mongo.MongoServerError({ errorLabels: ['TransientTransactionError'] });
    });
    expect([attempts, await db.shape(Node)]).toEqual([2, 'b(a),p,q,i']);
  });

  test('a position that was set before a retried transaction is still taken', async () => {
    const Node = await db.model();
    const { c } = await db.plant(Node, 'a(x),b,c');
    c.setPosition(3, 2);
    let attempts = 0;
    await db.connection.transaction(async (session) => {
      await c.save({ session });
      if (++attempts === 1) throw new mongoose.mongo.MongoServerError({ errorLabels: ['TransientTransactionError'] });
    });
    expect(await db.shape(Node)).toBe('a(c,x),b');
  });

  test('contention is transient for the caller, TREE_BUSY for others, and nothing to another scope', async () => {
    const Node = await db.model({ scope: 'shop', lockTimeoutMs: 200 }, { shop: String });
    const [holder, rival] = [await Node.startSession(), await Node.startSession()];
    for (const session of [holder, rival]) session.startTransaction();
    await new Node({ name: 'a', shop: 'A' }).save({ session: holder });
    await Node.create({ name: 'b', shop: 'B' });
    await Node.rebuildTree({ scope: { shop: 'B' } });
    expect(await codeOf(() => Node.create({ shop: 'A' }))).toBe('TREE_BUSY');
    expect((await errorOf(() => new Node({ shop: 'A' }).save({ session: rival }))).errorLabels).toContain(
      'TransientTransactionError',
    );
    await holder.commitTransaction();
    await Promise.all([holder.endSession(), rival.endSession()]);
    expect([await db.shape(Node, { shop: 'A' }), await db.shape(Node, { shop: 'B' })]).toEqual(['a', 'b']);
  });

  test('a change that fails after its first write aborts it', async () => {
    const Node = await db.model({}, { data: {} });
    const session = await Node.startSession();
    session.startTransaction();
    await new Node({ name: 'a' }).save({ session });
    const unsendable = { toBSON: () => JSON.parse('') };
    await errorOf(() => Node.insertMany([{ data: unsendable }], { session, lean: true }));
    expect((await errorOf(() => session.commitTransaction())).codeName).toBe('NoSuchTransaction');
    await session.endSession();
    expect(await db.shape(Node)).toBe('');
  });
});
