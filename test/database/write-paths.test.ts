import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { codeOf, errorOf, keyOf, mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();
const START = 'R(a(x),b),S';
let Node;
let n;

beforeAll(async () => {
  const schema = db.schema(
    {},
    { note: String, tags: [{ _id: false, label: String }], hits: Number },
    { timestamps: true },
  );
  Node = await db.compile(schema.index({ parentId: 1, name: 1 }, { unique: true }));
});

beforeEach(async () => {
  await db.clear(Node);
  n = await db.plant(Node, START);
});

const A = { name: 'a' };
const updated = { acknowledged: true, matchedCount: 1, modifiedCount: 1, upsertedCount: 0, upsertedId: null };
const bulk = { matchedCount: 1, modifiedCount: 1, insertedCount: 0, deletedCount: 0 };
const oldNode = { name: 'a', treeInfo: { nv: 3, dv: 2 } };

const UPDATES = [
  ['save', (set) => n.a.set(set).save(), { note: 'new' }],
  ['updateOne', (set) => Node.updateOne(A, set), updated],
  ['updateMany', (set) => Node.updateMany(A, { $set: set }), updated],
  ['a chained updateMany', (set) => Node.find(A).updateMany(set), updated],
  ['findOneAndUpdate', (set) => Node.findOneAndUpdate(A, set).lean(), oldNode],
  ['findByIdAndUpdate', (set) => Node.findByIdAndUpdate(n.a.id, set, { returnDocument: 'after' }), { note: 'new' }],
  [
    'findOneAndUpdate with metadata',
    (set) => Node.findOneAndUpdate(A, set, { includeResultMetadata: true }).lean(),
    { value: oldNode, ok: 1 },
  ],
  ['doc.updateOne', (set) => n.a.updateOne(set), updated],
  [
    'an upsert that matches',
    (set) => Node.updateOne(A, { $set: set, $setOnInsert: { hits: 1 } }, { upsert: true }),
    updated,
  ],
  ['bulkWrite updateOne', (set) => Node.bulkWrite([{ updateOne: { filter: A, update: set } }]), bulk],
  [
    'bulkWrite updateMany',
    (set) =>
      Node.bulkWrite([{ updateMany: { filter: { ...A, parent: n.R }, update: { $set: set } } }], { ordered: false }),
    bulk,
  ],
  ['bulkSave', (set) => Node.bulkSave([n.a.set(set)]), bulk],
  ['middleware: false', (set) => Node.updateOne(A, set, { middleware: false }), updated],
  [
    'save without validation',
    (set) => n.a.set(set).save({ validateBeforeSave: false, middleware: false }),
    { note: 'new' },
  ],
];

const REPLACEMENTS = [
  ['replaceOne', (fields) => Node.replaceOne(A, fields), updated],
  ['doc.replaceOne', (fields) => n.a.replaceOne(fields), updated],
  ['findOneAndReplace', (fields) => Node.findOneAndReplace(A, fields).lean(), oldNode],
  ['bulkWrite replaceOne', (replacement) => Node.bulkWrite([{ replaceOne: { filter: A, replacement } }]), bulk],
  ['overwrite', (fields) => n.a.overwrite(fields).save(), { note: 'new' }],
];

const expectEdited = async (shape) =>
  expect([await db.shape(Node), names(await db.docs(Node, { note: 'new' }))]).toEqual([shape, 'a']);

describe.each([...UPDATES, ...REPLACEMENTS])('%s', (_, write, result) => {
  test('that sets the parent moves the node, along with the rest', async () => {
    expect(await write({ ...A, parent: n.S, note: 'new' })).toMatchObject(result);
    await expectEdited('R(b),S(a(x))');
  });

  test('that clears the parent makes a root', async () => {
    await write({ ...A, parentId: null, note: 'new' });
    await expectEdited('R(b),S,a(x)');
  });

  test('of a whole stale node, as in a PUT, neither fails nor reorders', async () => {
    const body = JSON.parse(JSON.stringify(n.a.toJSON({ virtuals: true })));
    await n.b.moveUp();
    await n.R.addChild({ name: 'c' });
    await write({ ...body, id: undefined, note: 'new' });
    await expectEdited('R(b,a(x),c),S');
  });

  test('into its own subtree is refused', () =>
    db.refuses(Node, 'TREE_CYCLE', () => write({ ...A, parent: n.x, note: 'new' })));

  test("that breaks the application's unique index leaves no trace", () =>
    db.refuses(Node, 11000, () => write({ name: 'S', parent: null })));
});

test.each(UPDATES)('a harmless %s sends exactly one command', async (_, write, result) => {
  const sent = await db.commands(async () => expect(await write({ note: 'new' })).toMatchObject(result));
  expect(sent).toHaveLength(1);
  await expectEdited(START);
});

test.each(REPLACEMENTS)('%s that omits the parent keeps the place', async (_, write) => {
  await write({ ...A, note: 'new' });
  await expectEdited(START);
});

test.each([
  ['doc.deleteOne', () => n.a.deleteOne(), { deletedCount: 1 }],
  ['deleteOne', () => Node.deleteOne(A), { acknowledged: true, deletedCount: 1 }],
  [
    'deleteMany of a node and its descendant',
    () => Node.deleteMany({ name: ['a', 'x'] }),
    { acknowledged: true, deletedCount: 2 },
  ],
  ['findOneAndDelete', () => Node.findOneAndDelete({ parent: n.R }, { sort: 'nvDivDv' }).lean(), oldNode],
  ['findByIdAndDelete', () => Node.findByIdAndDelete(n.a.id).select('name'), A],
  ['bulkWrite deleteOne', () => Node.bulkWrite([{ deleteOne: { filter: A } }]), { deletedCount: 1 }],
  ['bulkWrite deleteMany', () => Node.bulkWrite([{ deleteMany: { filter: A } }]), { deletedCount: 1 }],
])('%s cascades, and counts what it matched', async (_, write, result) => {
  expect(await write()).toMatchObject(result);
  expect(await db.shape(Node)).toBe('R(b),S');
});

const NEW = { name: 'new' };
test.each([
  ['create', (fields) => Node.create(fields)],
  ['insertOne', (fields) => Node.insertOne(fields)],
  ['insertMany', (fields) => Node.insertMany(fields)],
  ['a lean insertMany', (fields) => Node.insertMany([{ ...fields, parent: fields.parent.id }], { lean: true })],
  ['bulkSave', (fields) => Node.bulkSave([new Node(fields)])],
  ['bulkWrite insertOne', (document) => Node.bulkWrite([{ insertOne: { document } }])],
  ['an upsert by $set', (fields) => Node.updateOne(NEW, fields, { upsert: true })],
  ['an upsert by $setOnInsert', (fields) => Node.updateMany(NEW, { $setOnInsert: fields }, { upsert: true })],
  [
    'an upsert by its filter',
    ({ parent }) => Node.findOneAndUpdate({ ...NEW, parent }, { $inc: { hits: 1 } }, { upsert: true }),
  ],
  [
    'an upsert by pipeline',
    ({ parent }) => Node.updateOne({ parent, hits: 1 }, [{ $set: NEW }], { upsert: true, updatePipeline: true }),
  ],
  ['an upsert by replacement', (fields) => Node.findOneAndReplace(NEW, fields, { upsert: true })],
  ['an upsert in bulkWrite', (update) => Node.bulkWrite([{ updateOne: { filter: NEW, update, upsert: true } }])],
])('%s gives keys, whatever treeInfo it brings', async (_, write) => {
  await write({ ...NEW, parent: n.a, treeInfo: n.S.toObject().treeInfo });
  expect(await db.shape(Node)).toBe('R(a(x,new),b),S');
});

test('results are those that Mongoose would give', async () => {
  expect(await Node.updateOne({ name: 'none' }, { parent: null })).toEqual({
    ...updated,
    matchedCount: 0,
    modifiedCount: 0,
  });
  expect(await Node.updateOne(A, { parent: n.R }, { timestamps: false })).toEqual({ ...updated, modifiedCount: 0 });
  expect(await Node.updateMany({ name: ['a', 'b', 'x'] }, { parent: n.R }, { timestamps: false })).toEqual({
    ...updated,
    matchedCount: 3,
  });
  expect([
    await Node.findOneAndDelete({ name: 'none' }),
    await Node.findOneAndUpdate({ name: 'none' }, { parent: null }),
  ]).toEqual([null, null]);
  expect(keyOf(await Node.findOneAndUpdate(A, { $unset: { parent: 1 } }, { returnDocument: 'after' }))).toBe('3/1');
  const upserted = await Node.updateOne(NEW, { hits: 1 }, { upsert: true });
  expect(upserted).toMatchObject({ matchedCount: 0, upsertedCount: 1, upsertedId: (await Node.findOne(NEW))._id });
  expect(await db.shape(Node)).toBe('R(b,x),S,a,new');
  expect(await Node.deleteMany({})).toEqual({ acknowledged: true, deletedCount: 6 });
});

test('a move keeps positional operators and array filters working', async () => {
  await Node.updateOne(A, { tags: [{ label: 'p' }, { label: 'q' }] });
  await Node.updateOne({ 'tags.label': 'q' }, { parent: n.S, 'tags.$.label': 'Q' });
  await Node.updateMany(
    A,
    { parent: n.b, 'tags.$[t].label': 'P', $inc: { hits: 2 } },
    { arrayFilters: [{ 't.label': 'p' }] },
  );
  expect(await Node.findOne(A).lean()).toMatchObject({ tags: [{ label: 'P' }, { label: 'Q' }], hits: 2 });
  expect(await db.shape(Node)).toBe('R(b(a(x))),S');
});

test('the document that made a write shows its new place', async () => {
  await n.a.updateOne({ parent: n.S });
  await n.b.replaceOne({ name: 'b', parent: null });
  const [inserted] = await Node.insertMany([{ name: 'i' }]);
  const saved = new Node({ name: 'j' });
  await Node.bulkSave([saved, n.x.setPosition(9, 1)]);
  expect([n.a, n.b, inserted, saved, n.x].map(keyOf)).toEqual(['5/2', '3/1', '4/1', '5/1', '9/1']);
  expect([n.a.parentId, n.b.parentId, saved.isModified(), n.x.isModified()]).toEqual([n.S._id, null, false, false]);
});

test.each([
  ['doc.treeInfo.nv', () => Object.assign(n.a.treeInfo, { nv: 9 }) && n.a.save()],
  ['doc.treeInfo.path', () => n.a.treeInfo.path.push(n.S._id) && n.a.save()],
  ['treeInfo.nv of a new document', () => new Node().set('treeInfo.nv', 3).save()],
  ['$set inside treeInfo', () => Node.updateOne(A, { 'treeInfo.depth': 5 })],
  ['$inc inside treeInfo', () => Node.updateMany({}, { $inc: { 'treeInfo.childCount': 1 } })],
  ['$rename of the parent', () => Node.updateOne(A, { $rename: { parent: 'note' } })],
  ['$rename to the parent', () => Node.updateOne(A, { $rename: { note: 'parentId' } })],
  ['$max of the parent', () => Node.updateOne(A, { $max: { parentId: n.S._id } })],
  ['a pipeline that sets the parent', () => Node.updateOne(A, [{ $set: { parent: null } }], { updatePipeline: true })],
  [
    'a pipeline that sets inside the parent',
    () => Node.updateOne(A, [{ $set: { 'parent.name': 'p' } }], { updatePipeline: true }),
  ],
  [
    'a lean row with a path inside treeInfo',
    () => Node.insertMany([{ name: 'new', 'treeInfo.nv': 3 }], { lean: true }),
  ],
  [
    'a pipeline that replaces the document',
    () => Node.updateOne(A, [{ $project: { name: 1 } }], { updatePipeline: true }),
  ],
  [
    'a bulkWrite with one such among good ones',
    () =>
      Node.bulkWrite([{ deleteOne: { filter: A } }, { updateOne: { filter: {}, update: [{ $unset: 'parentId' }] } }]),
  ],
])('%s is refused', (_, write) => db.refuses(Node, 'TREE_UNSUPPORTED_WRITE', write));

test('setting or unsetting treeInfo whole is ignored', async () => {
  await Node.updateOne(A, { $unset: { treeInfo: 1 } }, { timestamps: false });
  await Node.updateOne(A, { treeInfo: { nv: 'nonsense' } });
  await Node.updateMany({}, [{ $unset: ['treeInfo', 'note'] }, { $set: { hits: 1, treeInfo: null } }], {
    updatePipeline: true,
  });
  await n.b.set({ treeInfo: undefined }).save();
  await Object.assign(n.x, { treeInfo: n.S.treeInfo }).save();
  await Object.assign(n.x, { _id: new mongoose.Types.ObjectId(), name: 'clone', isNew: true }).save();
  expect([await db.shape(Node), await Node.countDocuments({ hits: 1 })]).toEqual(['R(a(x,clone),b),S', 5]);
});

test('a pipeline may work with children, but never stores them', async () => {
  await Node.updateOne(A, [{ $set: { children: [1, 2] } }, { $set: { hits: { $size: '$children' } } }], {
    updatePipeline: true,
  });
  const [stored] = await db.docs(Node, A);
  expect([stored.hits, stored.children]).toEqual([2, undefined]);
});

test('undefined in a pipeline leaves the parent alone, and means for other fields what it does to the driver', async () => {
  await Node.updateOne(A, [{ $set: { parent: undefined, note: undefined } }], { updatePipeline: true });
  expect([(await db.docs(Node, A))[0].note, await db.shape(Node)]).toEqual([null, START]);
});

test('an update of several nodes that breaks a unique index takes all of it back', async () => {
  await Node.create(
    [
      { name: 'c', parent: n.b },
      { name: 'x', parent: n.S },
    ],
    { ordered: true },
  );
  await db.refuses(Node, 11000, () =>
    Node.updateMany({ name: ['b', 'c', 'x'] }, { parent: n.R, note: 'new', $inc: { hits: 1 } }),
  );
  await db.refuses(Node, 11000, () => new Node({ name: 'b' }).setPosition(3, 2).save());
});

test("ids that the call's own collation takes for the same are each written once", async () => {
  const Cased = await db.model({}, { _id: String });
  const rows = [['a'], ['A'], ['x', 'a'], ['y', 'A'], ['P']].map(([_id, parentId]) => ({ _id, name: _id, parentId }));
  await Cased.insertMany(rows);
  await Cased.updateMany({ name: 'a' }, { parent: 'P' }, { collation: { locale: 'en', strength: 2 } });
  expect(await db.shape(Cased)).toBe('P(a(x),A(y))');
});

test('a lean insertMany takes documents too', async () => {
  const Other = await db.model();
  const root = new Other({ name: 'R' });
  await Other.insertMany([root, new Other({ name: 'a', parent: root })], { lean: true });
  expect([await db.shape(Other), (await Other.findById(root)).name]).toEqual(['R(a)', 'R']);
});

test('an upsert whose pipeline works out the _id is refused where it would insert', async () => {
  const Other = await db.model({}, { _id: String });
  const pipeline = [{ $set: { _id: { $ifNull: ['$_id', 'mine'] }, name: 'b' } }];
  const upsert = () => Other.updateOne({ name: 'a' }, pipeline, { upsert: true, updatePipeline: true });
  await db.refuses(Other, 'TREE_UNSUPPORTED_WRITE', upsert);
  await Other.create({ _id: 'a', name: 'a' });
  expect([(await upsert()).modifiedCount, await db.shape(Other)]).toEqual([1, 'b']);
});

describe('bulkWrite', () => {
  const operations = () => [
    { insertOne: { document: { name: 'c', parent: n.R } } },
    { updateOne: { filter: { name: 'b' }, update: { note: 'new' } } },
    { insertOne: { document: { name: 'a', parent: n.R } } },
    { updateOne: { filter: { name: 'b' }, update: { name: 'c' } } },
    { updateOne: { filter: { name: 'c' }, update: { parent: n.S } } },
    { updateOne: { filter: NEW, update: { hits: 1 }, upsert: true } },
  ];

  test('stops at a failure, and reports what it did', async () => {
    const error = await errorOf(() => Node.bulkWrite(operations()));
    expect(error).toBeInstanceOf(mongoose.mongo.MongoBulkWriteError);
    expect(error).toMatchObject({
      code: 11000,
      writeErrors: [{ index: 2 }],
      result: { insertedCount: 1, modifiedCount: 1 },
    });
    expect(await db.shape(Node)).toBe('R(a(x),b,c),S');
  });

  test('goes on with ordered: false', async () => {
    const error = await errorOf(() => Node.bulkWrite(operations(), { ordered: false }));
    expect(error).toMatchObject({
      writeErrors: [{ index: 2 }, { index: 3 }],
      result: { insertedCount: 1, modifiedCount: 2, upsertedCount: 1 },
    });
    expect([Object.keys(error.result.upsertedIds), await db.shape(Node)]).toEqual([['5'], 'R(a(x),b),S(c),new']);
  });

  test('translates a parent that a hook adds, which strictQuery would drop', async () => {
    const schema = db.schema({}, {}, { strictQuery: true }).pre('bulkWrite', (first, second) => {
      const isCallback = typeof first === 'function';
      (isCallback ? second : first)[0].deleteMany.filter.parent = parent;
      if (isCallback) first();
    });
    const Hooked = await db.compile(schema);
    const { R: parent } = await db.plant(Hooked, 'R(a),S(b)');
    await Hooked.bulkWrite([{ deleteMany: { filter: {} } }]);
    expect(await db.shape(Hooked)).toBe('R,S(b)');
  });

  test('leaves the documents of a bulkSave knowing which were saved', async () => {
    const [before, after] = [new Node({ name: 'c' }), new Node({ name: 'd' })];
    expect(await codeOf(() => Node.bulkSave([before, n.a.set({ parent: n.x }), after]))).toBe('TREE_CYCLE');
    expect([before.isNew, after.isNew, await db.shape(Node)]).toEqual([false, true, `${START},c`]);
  });
});

test('deleteMany({}) reads no node', async () => {
  const sent = await db.commands(() => Node.deleteMany({}));
  expect(sent.filter(({ find, limit }) => find && !limit)).toEqual([]);
  expect(await db.docs(Node)).toEqual([]);
});
