/** An absent or a misspelt value never stands for the roots, the whole tree or some order. */
import { ObjectId } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { treePlugin } from '../../src/index.js';
import { keyOfPlace, parse } from '../support/checker.js';
import { codeOf, errorOf, isSharded, mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();
const { Schema } = mongoose;
const INVALID = 'TREE_INVALID_OPTION';

describe('parent', () => {
  test('reads as the document, else the id, and null for a root', async () => {
    const Node = await db.model();
    const { A, B, D } = await db.plant(Node, 'A(B),D');
    expect([B.parent, B.get('parent'), A.parent]).toEqual([A._id, A._id, null]);
    await Node.create({ name: 'C', parent: B.parent });
    expect([await db.shape(Node), names(await Node.find({ parent: B.parent }))]).toEqual(['A(B,C),D', 'B,C']);
    expect((await B.populate('parent')).parent.name).toBe('A');
    await Node.moveMany([B], { parent: D });
    expect(B.parent).toEqual(D._id);
    expect((await Node.findById(B).populate('parentId')).parent.name).toBe('D');
    expect((await Node.findById(B).select('name')).parent).toBeUndefined();
  });

  test('stays out of the output until it is populated, so that a body can be sent back', async () => {
    const Node = await db.model({}, {}, { toJSON: { virtuals: true } });
    const { A, B, D } = await db.plant(Node, 'A(B),D');
    for (const node of [A, B])
      for (const output of [node.toJSON(), node.toObject({ virtuals: true })])
        expect(output).not.toHaveProperty('parent');
    await Node.updateOne({ _id: B._id }, { ...JSON.parse(JSON.stringify(B)), parentId: D.id });
    expect(await db.shape(Node)).toBe('A,D(B)');
  });

  test('is refused if it contains itself', async () => {
    const Node = await db.model();
    const { A, B } = await db.plant(Node, 'A,B');
    const [plain, operator, node] = [{}, {}, { _id: A._id }];
    [plain.self, operator.$eq, node.children] = [plain, operator, [{ up: node }]];
    for (const parent of [plain, operator, node]) {
      for (const call of [
        () => Node.find({ parent }),
        () => Node.deleteMany({ $or: [{ parentId: parent }] }),
        () => Node.updateOne({ _id: B._id }, { parent }),
        () => Node.findByIdAndUpdate(B._id, { $set: { parent } }),
        () => B.updateOne({ parent }),
        () => Node.bulkWrite([{ updateOne: { filter: { _id: B._id }, update: { parent } } }]),
      ])
        await db.refuses(Node, INVALID, call);
    }
  });
});

test('undefined is refused in the filter of a write, in a target and as the option parent', async () => {
  const Node = await db.model({ scope: 'shop' }, { shop: Number });
  const scope = { shop: 1 };
  const { A, B, C } = await db.plant(Node, 'A(B,C),D', scope);
  const parent = undefined;
  for (const filter of [
    { parentId: parent },
    { parent, name: /./ },
    { parent: { $nin: [parent] } },
    { shop: undefined },
    { 'treeInfo.path.0': parent },
  ]) {
    for (const call of [
      () => Node.deleteMany(filter),
      () => Node.updateMany(filter, { name: 'x' }),
      () => Node.findOneAndReplace(filter, { name: 'x' }),
      () => Node.bulkWrite([{ updateOne: { filter, update: { name: 'x' }, upsert: true } }]),
    ])
      await db.refuses(Node, INVALID, call);
  }
  for (const call of [
    () => Node.syncTree([{ name: 'x' }], { parent, scope, missing: 'delete' }),
    () => Node.importTree([{ name: 'x' }], { parent, scope }),
    () => Node.arrangeTree([], { parent, scope }),
    () => B.moveTo({ parent }),
    () => B.moveTo({ parent, index: 0 }),
    () => B.canMoveTo({ parent, sortedBy: 'name' }),
    () => B.copyTo({ parent }),
    () => Node.moveMany([B], { parent, before: undefined }),
  ])
    await db.refuses(Node, INVALID, call);

  await C.moveTo({ parent, before: B });
  await Node.create({ name: 'E', parent, ...scope });
  await B.set({ parent }).save();
  expect([await db.shape(Node), names(await Node.find({ parent }).sort('nvDivDv'))]).toEqual(['A(C),D,E,B', 'A,D,E,B']);
  expect(A.parent).toBeNull();
});

test('flat rows are refused where nested nodes are meant', async () => {
  const Node = await db.model();
  const { A } = await db.plant(Node, 'A(B,C),D');
  const rows = await Node.find().sort('nvDivDv').lean();
  for (const input of [rows, await Node.find(), JSON.parse(JSON.stringify(rows)), [{ name: 'x', parent: A }]])
    for (const call of ['syncTree', 'arrangeTree', 'importTree'])
      await db.refuses(Node, INVALID, () => Node[call](input));
  expect((await errorOf(() => Node.syncTree(rows))).message).toMatch(/^nodes\[1]: .*getTree/);

  await Node.arrangeTree(JSON.parse(JSON.stringify([rows[2], rows[1]])), { parent: A });
  const roots = await Node.getTree({ lean: true });
  await Node.syncTree([roots[0].children.pop(), ...roots]);
  expect(await db.shape(Node)).toBe('B,A(C),D');
});

test('a new node with children is refused', async () => {
  const Node = await db.model();
  const { b } = await db.plant(Node, 'b');
  for (const children of [[b], [{ name: 'c' }], [b._id]]) {
    const fields = () => ({ name: 'A', children });
    for (const call of [
      () => Node.create(fields()),
      () => b.addChild(fields()),
      () => Object.assign(new Node(), fields()).save(),
      () => Node.insertMany([fields()]),
      () => Node.insertMany([fields()], { lean: true }),
      () => Node.bulkWrite([{ insertOne: { document: fields() } }]),
      () => Node.updateOne({ name: 'A' }, fields(), { upsert: true }),
    ])
      await db.refuses(Node, 'TREE_UNSUPPORTED_WRITE', call);
  }
  expect((await errorOf(() => Node.create({ children: [b] }))).message).toContain('importTree');
  await Node.create({ name: 'A', children: [] });
  expect(await db.shape(Node)).toBe('b,A');
});

test.each([
  ['A(a,b,c)', 'A(c,x)', 'A(a,b,c,x)'],
  ['A(a,k,b)', 'A(x,b,a)', 'A(x,b,k,a)'],
  ['A(a,k,b,l)', 'A(a,x,y,b,z)', 'A(a,k,x,y,b,l,z)'],
  ['A(a,k,b),B(c)', 'A(c,b),B(a)', 'A(k,c,b),B(a)'],
])('in %s, a sync of %s leaves the kept nodes in their slots', async (stored, input, expected) => {
  const Node = await db.model();
  await db.plant(Node, stored);
  await Node.syncTree(parse(input), { key: 'name', missing: 'keep' });
  expect(await db.shape(Node)).toBe(expected);
});

describe('a misspelt name', () => {
  test('is refused wherever its order or its matches would be stored', async () => {
    const Node = await db.model({}, { meta: Object });
    const { A, c } = await db.plant(Node, 'A(c,b,a)');
    for (const call of [
      () => Node.rebuildTree({ order: 'postion' }),
      () => Node.sortRoots('name -nmae'),
      () => A.sortChildren('nmae'),
      () => A.sortChildren('meta.rnak'),
      () => c.moveTo({ sortedBy: 'nmae' }),
      () => A.copyTo({ parent: null, sortedBy: 'nmae' }),
      () => A.copyTo({ parent: null }, { filter: { $or: [{ nmae: 'a' }] } }),
    ])
      await db.refuses(Node, INVALID, call);
    await db.collection(Node).updateOne({ name: 'c' }, { $set: { position: 1 } });
    await Node.rebuildTree({ order: 'position name' });
    expect(await db.shape(Node)).toBe('A(a,b,c)');
  });

  test.each(['parent', 'parent_id', 'boss'])(
    'or a forgotten parentField does not flatten rows that nest by %s',
    async (field) => {
      const Node = await db.model();
      const { insertedId } = await db.collection(Node).insertOne({ name: 'A' });
      await db.collection(Node).insertMany([
        { name: 'B', [field]: insertedId },
        { name: 'C', owner: new ObjectId() },
      ]);
      await db.refuses(Node, INVALID, () => Node.rebuildTree());
      const Right = await db.compile(db.schema({ parentField: field }), { collection: Node.collection.name });
      await Right.rebuildTree();
      expect(await db.shape(Right)).toBe('A(B),C');
    },
  );
});

describe('nvDivDv', () => {
  /** So far to the right that one double stands for all the children. */
  async function plant(options, fields) {
    const Node = await db.model(options, { shop: String });
    const R = await new Node({ name: 'R', ...fields }).setPosition(...keyOfPlace([2 ** 53 - 1])).save();
    for (const name of 'cba') await R.addChild({ name }, { index: 0 });
    return { Node, from: Node.collection.name };
  }
  const $sort = { nvDivDv: 1 };

  test('is refused in a filter', async () => {
    const { Node } = await plant();
    for (const filter of [
      { 'treeInfo.nvDivDv': { $gt: 1 } },
      { $or: [{ nvDivDv: 1 }] },
      { $expr: { $gt: ['$treeInfo.nvDivDv', 1] } },
    ])
      for (const call of [
        () => Node.find(filter),
        () => Node.deleteMany(filter),
        () => Node.aggregate([{ $match: filter }]),
      ])
        await db.refuses(Node, INVALID, call);
    expect(await Node.countDocuments({ 'treeInfo.nvDivDv': { $exists: true } })).toBe(4);
  });

  test.each([
    [{}, {}],
    [{ scope: 'shop' }, { shop: 's' }],
  ])('sorts exactly in every stage that still has the key, with %o', async (options, fields) => {
    const { Node, from } = await plant(options, fields);
    const $replaceWith = '$all';
    const unwound = [{ $unwind: '$all' }, { $replaceWith }];
    for (const pipeline of [
      [{ $project: { name: 1, shop: 1, treeInfo: 1 } }, { $sort }],
      [{ $limit: 1 }, { $lookup: { from, pipeline: [{ $sort }], as: 'all' } }, ...unwound],
      [{ $match: { name: '' } }, { $unionWith: { coll: from, pipeline: [{ $sort }] } }],
      [{ $match: { name: '' } }, { $unionWith: from }, { $sort }],
      [
        { $setWindowFields: { sortBy: $sort, output: { n: { $sum: 1, window: { documents: ['unbounded', 0] } } } } },
        { $sort: { n: 1 } },
      ],
      [
        { $group: { _id: null, all: { $topN: { n: 9, sortBy: { 'treeInfo.nvDivDv': 1 }, output: '$$ROOT' } } } },
        ...unwound,
      ],
    ])
      expect(names(await Node.aggregate(pipeline)), JSON.stringify(pipeline)).toBe('R,a,b,c');
    const own = [{ $project: { name: 1, nvDivDv: '$name' } }, { $sort: { nvDivDv: -1 } }];
    expect(names(await Node.aggregate(own))).toBe('c,b,a,R');
  });

  test('is refused in a sort that has lost the key', async () => {
    const { Node, from } = await plant();
    const $group = { _id: null, all: { $push: '$$ROOT' } };
    for (const pipeline of [
      [{ $project: { name: 1 } }, { $sort }],
      [{ $project: { nvDivDv: '$treeInfo.nvDivDv' } }, { $sort }],
      [{ $project: { 'treeInfo.nvDivDv': 1 } }, { $sort: { 'treeInfo.nvDivDv': 1 } }],
      [{ $group }, { $set: { all: { $sortArray: { input: '$all', sortBy: $sort } } } }],
      [{ $lookup: { from, pipeline: [], as: 'all' } }, { $unwind: '$all' }, { $sort: { 'all.treeInfo.nvDivDv': 1 } }],
    ]) {
      const { code, message } = await errorOf(() => Node.aggregate(pipeline));
      expect([code, message]).toEqual([INVALID, expect.stringContaining('treeInfo.sortKey')]);
    }
  });

  test('and parent is the parent field in a pipeline too', async () => {
    const { Node, from } = await plant();
    const $match = { parent: null };
    for (const pipeline of [
      [{ $match }],
      [{ $project: { name: 1, parent: 1 } }, { $match }],
      [{ $match: { $expr: { $eq: ['$parent', null] } } }],
      [
        { $lookup: { from, localField: '_id', foreignField: 'parent', as: 'kids' } },
        { $match: { 'kids.0': { $exists: true } } },
      ],
    ])
      expect(names(await Node.aggregate(pipeline)), JSON.stringify(pipeline)).toBe('R');
  });
});

describe('what cannot be kept right is refused by name', () => {
  const applied = (fields, options, schemaOptions) => new Schema(fields, schemaOptions).plugin(treePlugin, options);

  test.each([
    ['TTL', () => applied({ at: { type: Date, expires: 60 } })],
    ['TTL', () => db.compile(db.schema({}, { at: Date }).index({ at: 1 }, { expireAfterSeconds: 0 }))],
    ['Schema.Types.ObjectId', () => applied({ shop: Object }, { scope: 'shop' })],
    ['Queryable Encryption', () => applied({}, {}, { encryptionType: 'queryableEncryption' })],
  ])('in the schema: %s', async (words, call) => {
    expect(await errorOf(call)).toMatchObject({ code: INVALID, message: expect.stringContaining(words) });
  });

  test('a TTL index that only the collection has, for as long as it is there', async () => {
    await db.native.collection('expiring').createIndex({ at: 1 }, { expireAfterSeconds: 60 });
    const Node = await db.compile(db.schema(), { collection: 'expiring' });
    expect(await Node.getTree()).toEqual([]);
    await db.refuses(Node, INVALID, () => Node.create({ name: 'A' }));
    await db.collection(Node).dropIndex('at_1');
    await Node.create({ name: 'B' });
    expect(await db.shape(Node)).toBe('B');
  });

  // A router has no `local` database.
  test.each(['admin', 'config', ...(isSharded ? [] : ['local'])])(
    'a change in the %s database, but not a read',
    async (dbName) => {
      const schema = db.schema({ history: true }, {}, { autoIndex: false, autoCreate: false });
      const Node = await db.compile(schema, { connection: await db.connect({ dbName }) });
      for (const call of [() => Node.create({}), () => Node.rebuildTree()])
        expect(await codeOf(call)).toBe('TREE_UNSUPPORTED_WRITE');
      expect(await Node.getTree()).toEqual([]);
    },
  );
});

test('parent means the stored field in the expressions of filters, updates and pipelines', async () => {
  const Node = await db.model({}, { note: {} });
  const { A } = await db.plant(Node, 'A(B,C),D');
  await Node.updateMany({}, [{ $set: { note: ['$parent', { $literal: '$parent' }] } }], { updatePipeline: true });
  expect((await Node.findOne({ name: 'B' })).note).toEqual([A._id, '$parent']);
  expect(await Node.aggregate([{ $match: { $expr: { $eq: ['$$ROOT.parent', A._id] } } }])).toHaveLength(2);
  await Node.deleteMany({ $expr: { $ne: ['$parent', null] } });
  expect(await db.shape(Node)).toBe('A,D');
});

test('a blank parent does not stand for the roots in a call that could delete them', async () => {
  const Node = await db.model();
  await db.plant(Node, 'A(B),D');
  for (const call of [
    () => Node.deleteMany({ parent: '' }),
    () => Node.syncTree([], { parent: '', missing: 'delete' }),
  ])
    await db.refuses(Node, 'TREE_INVALID_OPTION', call);
});

test('a pipeline sorts by the exact key when its sort is a Map too', async () => {
  const Node = await db.model();
  const [{ pipeline }] = await db.commands(() => Node.aggregate([{ $sort: new Map([['treeInfo.nvDivDv', 1]]) }]));
  expect(pipeline).toEqual([{ $sort: { 'treeInfo.sortKey': 1 } }]);
});
