/** Steps that the server refuses, options that change how the driver reads, and rows that the plugin did not write. */
import { beforeAll, describe, expect, test } from 'vitest';
import { parse } from '../support/checker.js';
import { errorOf, hasTransactions, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const START = 'R(a(x(y)),b,c),S(z)';
const CHANGES = [
  ['the delete of a leaf', (Node) => Node.deleteOne({ name: 'y' }), 'R(a(x),b,c),S(z)'],
  ['a cascade', (Node) => Node.deleteMany({ name: ['a', 'z'] }), 'R(b,c),S'],
  [
    'a delete that keeps children',
    (Node) => Node.deleteOne({ name: 'a' }, { onDelete: 'reparent' }),
    'R(x(y),b,c),S(z)',
  ],
  ['a move', (Node, n) => Node.updateOne({ name: 'a' }, { parent: n.S }), 'R(b,c),S(z,a(x(y)))'],
  ['a move to the front', (_, n) => n.c.moveTo({ before: n.a }), 'R(c,a(x(y)),b),S(z)'],
  ['an append', (Node, n) => Node.create({ name: 'new', parent: n.x }), 'R(a(x(y,new)),b,c),S(z)'],
  ['an insert at the front', (_, n) => n.R.addChild({ name: 'new' }, { index: 0 }), 'R(new,a(x(y)),b,c),S(z)'],
  [
    'a sync',
    (Node) => Node.syncTree(parse('R(b,a(new)),S(z)'), { pathField: 'name', missing: 'delete' }),
    'R(b,a(new)),S(z)',
  ],
];

describe('a validator that an older row does not meet', () => {
  let Node;
  const requireNew = (validator) => db.native.command({ collMod: Node.collection.name, validator });
  async function plantWithOld(name) {
    await db.clear(Node);
    const n = await db.plant(Node, START);
    await db.collection(Node).updateOne({ name }, { $set: { isOld: true } }, { bypassDocumentValidation: true });
    return n;
  }

  beforeAll(async () => {
    Node = await db.model();
    await requireNew({ isOld: null });
  });

  test.each(CHANGES)('leaves %s all or nothing, and the next write works', async (_, change, after) => {
    let refusals = 0;
    for (const old of ['R', 'a', 'x', 'y', 'b', 'S']) {
      const n = await plantWithOld(old);
      const error = await change(Node, n).then(
        () => undefined,
        (refusal) => refusal,
      );
      if (error) refusals++;
      expect([error?.code ?? 121, await db.shape(Node)], old).toEqual([121, error ? START : after]);
      await Node.create({ name: 'next' });
      expect(await db.records(Node).countDocuments({ note: { $exists: true } })).toBe(0);
    }
    expect(refusals).toBeGreaterThan(0);
  });

  test('is passed by every step under bypassDocumentValidation', async () => {
    const bypass = { bypassDocumentValidation: true };
    for (const [old, move] of [
      ['y', (S) => Node.updateOne({ name: 'a' }, { parent: S }, bypass)],
      ['R', (S) => Node.findOneAndUpdate({ name: 'a' }, { parent: S }, bypass)],
      ['S', (S) => Node.bulkWrite([{ updateOne: { filter: { name: 'a' }, update: { parent: S } } }], bypass)],
    ]) {
      await move((await plantWithOld(old)).S);
      expect(await db.shape(Node)).toBe('R(b,c),S(z,a(x(y)))');
    }
  });

  test('leaves a rebuild all or nothing', async () => {
    for (const old of ['R', 'x', 'S']) {
      await plantWithOld(old);
      expect((await errorOf(() => Node.rebuildTree({ order: '-name' }))).code).toBe(121);
      await Node.create({ name: 'next' });
      expect(await db.shape(Node), old).toBe(`${START},next`);
    }
    const { b } = await plantWithOld('z');
    await b.deleteOne();
    expect([(await Node.rebuildTree()).changed, await db.shape(Node)]).toEqual([1, 'R(a(x(y)),c),S(z)']);
  });

  test('leaves all of a rebuild out if the row is a stray', async () => {
    await (await plantWithOld('z')).b.deleteOne();
    await db.collection(Node).insertOne({ name: 'stray', isOld: true }, { bypassDocumentValidation: true });
    const before = await db.docs(Node);
    expect([(await errorOf(() => Node.rebuildTree())).code, await db.docs(Node)]).toEqual([121, before]);
  });

  test('is passed to finish a rebuild that it has come to refuse half way', async () => {
    const Late = await db.model();
    await db.plant(Late, `R(${times(1100, (index) => `n${1000 + index}`)}),S`);
    const onProgress = () => db.native.command({ collMod: Late.collection.name, validator: { name: { $ne: 'S' } } });
    expect((await errorOf(() => Late.rebuildTree({ order: '-name', onProgress }))).code).toBe(121);
    await Late.create({ name: 'next' });
    expect(await db.shape(Late)).toBe(`S,R(${times(1100, (index) => `n${2099 - index}`)}),next`);
  });

  test('may fail with a code of its own', async () => {
    const { S } = await plantWithOld('y');
    await requireNew({ $expr: { $divide: [1, { $cond: ['$isOld', 0, 1] }] } });
    expect((await errorOf(() => Node.updateOne({ name: 'a' }, { parent: S }))).name).toMatch(
      /^Mongo(Server|BulkWrite)Error/,
    );
    await Node.create({ name: 'next' });
    expect(await db.shape(Node)).toBe(`${START},next`);
  });
});

test.each([
  { useBigInt64: true },
  { promoteLongs: false },
  { promoteValues: false },
  { promoteBuffers: true },
  { ignoreUndefined: true },
  { bsonRegExp: true, checkKeys: true },
  { forceServerObjectId: true },
  { retryWrites: false, retryReads: false },
  { readConcernLevel: 'majority', w: 0 },
  { readPreference: 'secondaryPreferred' },
])('structural writes work on a connection with %j', async (connectionOptions) => {
  const Plain = await db.model({ scope: 'shop' }, { shop: { type: Number, default: 2 ** 40 } });
  const connection = await db.connect(connectionOptions);
  for (const transactions of hasTransactions ? [true, false] : [true]) {
    const schema = db.schema(
      { scope: 'shop', transactions },
      { shop: { type: Number, default: 2 ** 40 } },
      { autoIndex: false, autoCreate: false },
    );
    const Node = await db.compile(schema, { connection, collection: Plain.collection.name });
    for (const [name, change, after] of CHANGES.slice(0, -1)) {
      await db.clear(Plain);
      const planted = await db.plant(Plain, START, { shop: 2 ** 40 });
      await change(
        Node,
        Object.fromEntries(Object.values(planted).map((node) => [node.name, Node.hydrate(node.toObject())])),
      );
      expect(await db.shape(Plain), name).toBe(after);
    }
    expect(await Node.rebuildTree()).toMatchObject({ checked: 9, problems: [] });
    expect(await Node.verifyTree()).toEqual({ ok: true, checked: 9, problems: [] });
  }
  await connection.close();
});

test('a rebuild that a unique index refuses for an orphan leaves nothing, not even for the next writer', async () => {
  const Node = await db.compile(db.schema().index({ parentId: 1, name: 1 }, { unique: true }));
  await (await db.plant(Node, 'gap,R,lost(a(x),R)')).gap.deleteOne();
  await db.collection(Node).deleteOne({ name: 'lost' });
  const before = await db.docs(Node);
  await db.refuses(Node, 11000, () => Node.rebuildTree({ orphans: 'makeRoots' }));
  expect(await db.records(Node).countDocuments({ note: { $exists: true } })).toBe(0);
  const next = await Node.create({ name: 'next' });
  expect([next.nvDivDv, await db.docs(Node, { name: { $ne: 'next' } })]).toEqual([3, before]);
});

test.each([
  ['a hex string', (R) => ({ name: 'b', parentId: R.id })],
  ['the empty string', () => ({ name: 'R', parentId: '' })],
])('a rebuild that a unique index refuses for a parent id stored as %s leaves nothing', async (_, rowFor) => {
  const Node = await db.compile(db.schema().index({ parentId: 1, name: 1 }, { unique: true }));
  const { gap, R } = await db.plant(Node, 'gap,R(a,b)');
  await gap.deleteOne();
  await db.collection(Node).insertOne(rowFor(R));
  await db.refuses(Node, 11000, () => Node.rebuildTree());
});

test('a rebuild mends a row that the validator refuses as it is, and one that a moderate validator spares', async () => {
  const Node = await db.model();
  await db.plant(Node, 'R(a,b)');
  for (const [name, validationLevel, required] of [
    ['a', 'strict', ['childCount']],
    ['b', 'moderate', ['childCount', 'other']],
  ]) {
    await db
      .collection(Node)
      .updateOne({ name }, { $unset: { 'treeInfo.childCount': 1 } }, { bypassDocumentValidation: true });
    const validator = { $jsonSchema: { properties: { treeInfo: { required } } } };
    await db.native.command({ collMod: Node.collection.name, validator, validationLevel });
    expect([(await Node.rebuildTree()).changed, await db.shape(Node)]).toEqual([1, 'R(a,b)']);
  }
});

test('a subtree comes back whole where its top, as edited, cannot be in its old scope', async () => {
  const schema = db.schema({ scope: 'shop' }, { shop: String }).index({ shop: 1, name: 1 }, { unique: true });
  const Node = await db.compile(schema);
  const { a } = await db.plant(Node, 'R(a(x,taken),new)', { shop: 'A' });
  await db.plant(Node, 'taken', { shop: 'B' });
  const { code } = await errorOf(() => Node.updateOne({ _id: a._id }, { shop: 'B', parent: null, name: 'new' }));
  const shapes = [await db.shape(Node, { shop: 'A' }), await db.shape(Node, { shop: 'B' })];
  expect([code, ...shapes]).toEqual([11000, 'R(a(x,taken),new)', 'taken']);
});

test("an insert that is refused for an id that the collection's collation takes for the same removes nothing", async () => {
  await db.native.createCollection('caseless', { collation: { locale: 'en', strength: 1 } });
  const Node = await db.compile(db.schema({}, { _id: String }), { collection: 'caseless' });
  await db.collection(Node).insertOne({ _id: 'A' });
  await db.refuses(Node, 11000, () => Node.create({ _id: 'a' }));
});

test('a stray row in a tree that has been built switches no check off', async () => {
  const Node = await db.model(
    { scope: 'shop', maxDepth: 3, canNest: (_, child) => child.name !== 'bad' },
    { shop: String },
  );
  const { A, B, C, D } = await db.plant(Node, 'A(B(C)),D', { shop: 'a' });
  const { X } = await db.plant(Node, 'X', { shop: 'b' });
  await db.collection(Node).insertOne({ name: 'stray', shop: 'a' });
  for (const [code, call] of [
    ['TREE_CYCLE', () => Node.updateOne({ _id: A._id }, { parent: C })],
    ['TREE_CYCLE', () => B.set({ parent: B }).save()],
    ['TREE_NODE_NOT_FOUND', () => Node.create({ shop: 'a', parent: new Node()._id })],
    ['TREE_NODE_NOT_FOUND', () => Node.insertMany([{ shop: 'a', parent: new Node()._id }])],
    ['TREE_SCOPE_MISMATCH', () => Node.create({ shop: 'a', parent: X._id })],
    ['TREE_LIMIT', () => Node.updateOne({ _id: A._id }, { parent: D })],
    ['TREE_RULE', () => Node.create({ name: 'bad', parent: D })],
  ])
    await db.refuses(Node, code, call);
});
