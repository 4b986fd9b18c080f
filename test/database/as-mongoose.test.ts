/** A tree model behaves as a plain one does. Where it can, a test runs the same code on both. */
import { randomUUID } from 'node:crypto';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { TreeError, treePlugin } from '../../src/index.js';
import { WriteError } from '../../src/mongoose/bulk-result.js';
import { driverWriteError } from '../../src/mongoose/internals/index.js';
import { codeOf, errorOf, mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();
const { Schema } = mongoose;
const { ObjectId } = Schema.Types;
const QUICK = { autoIndex: false, autoCreate: false };

const plainSchema = (fields = {}, options = {}) =>
  new Schema({ name: String, ...fields }, { ...QUICK, suppressReservedKeysWarning: true, ...options });
const treeSchema = (fields = {}, options = {}, treeOptions = {}) =>
  plainSchema(fields, options).plugin(treePlugin, treeOptions);

/** Runs `use` with each kind of schema, expects the same result, and returns it. */
async function onBoth(use) {
  const plain = await use(plainSchema);
  expect(await use(treeSchema)).toEqual(plain);
  return plain;
}

describe('a delete by parent: undefined', () => {
  test('is refused in every form, before middleware sees it', async () => {
    const hook = vi.fn(function () {
      this.where({ deleted: { $ne: true } });
    });
    const schema = treeSchema({ shop: Number, deleted: Boolean }, {}, { scope: 'shop' });
    const Node = await db.compile(schema.pre(['deleteMany', 'deleteOne', 'findOneAndDelete'], hook));
    const Special = Node.discriminator('Special', new Schema({}));
    const { C } = await db.plant(Node, 'A(B(C),D),E', { shop: 1 });
    const { parent } = await Node.findById(C).select('name');
    const calls = [
      () => Node.deleteMany({ parent }),
      () => Node.deleteOne({ shop: 1, parent }),
      () => Node.findOneAndDelete({ $and: [{ shop: 1 }, { parent: { $eq: parent } }] }),
      () => Node.deleteMany({ $or: [{ _id: C._id }, { parent }] }),
      () => Node.find({ parent: { $in: [parent] } }).deleteMany(),
      () => Special.deleteMany({ parent }),
      () => Node.bulkWrite([{ insertOne: { document: { shop: 1 } } }, { deleteMany: { filter: { parent } } }]),
    ];
    for (const call of calls) await db.refuses(Node, 'TREE_INVALID_OPTION', call);
    expect((await errorOf(calls[0])).message).toContain('parent: undefined');
    expect(hook).not.toHaveBeenCalled();

    await Node.deleteMany({ parent: C.parent });
    await Node.deleteMany({ parent: null, name: 'E' });
    expect(await db.shape(Node)).toBe('A(B,D)');
    await Node.deleteMany({ parent: null });
    expect(await db.shape(Node)).toBe('');
  });
});

test.each([
  ['has none', Number, 'parentId'],
  ['has a default', { type: Number, default: () => -Math.random() }, 'parentId'],
  ['has none, under parentField: parent', Number, 'parent'],
])('a save hook may assign an _id that %s', async (_, _id, parentField) => {
  let last = 0;
  const schema = treeSchema({ _id }, {}, { parentField }).pre('save', function () {
    if (this.isNew) this._id = ++last;
  });
  const Node = await db.compile(schema);
  await Node.findOrCreateByPath(['A', 'B', 'C']);
  await Node.findOrCreateByPath(['A', 'D']);
  const E = new Node({ name: 'E' });
  const F = new Node({ name: 'F', parent: E });
  await db.refuses(Node, 'TREE_NODE_NOT_FOUND', () => F.save());
  await E.save();
  await F.save();
  expect(await db.shape(Node)).toBe('A(B(C),D),E(F)');
});

test("nested children of a new node are refused under strict: 'throw'", async () => {
  const Node = await db.compile(treeSchema({}, { strict: 'throw' }));
  const nested = { name: 'A', children: [{ name: 'B' }] };
  const calls = [
    () => Node.create(nested),
    () => Node.insertMany([nested]),
    () => Node.bulkWrite([{ insertOne: { document: nested } }]),
    () => new Node().set(nested).save(),
  ];
  for (const call of calls) expect((await errorOf(call)).message).toContain('importTree');
  await Node.create({ name: 'leaf', children: [] });
  await Node.importTree(nested);
  // A node that is sent back whole has its children already.
  await Node.replaceOne({ name: 'A' }, nested);
  await Node.bulkWrite([{ replaceOne: { filter: { name: 'A' }, replacement: nested } }]);
  expect(await db.shape(Node)).toBe('leaf,A(B)');
});

describe('a parent without an _id', () => {
  test('is refused in a filter or an update, where it would stand for the root level', async () => {
    const Node = await db.model();
    await db.plant(Node, 'a(x),b');
    const parent = await Node.findOne({ name: 'a' }).select('-_id');
    for (const call of [
      () => Node.find({ parent }),
      () => Node.deleteMany({ parent }),
      () => Node.deleteMany({ parent: { $in: [{ _id: undefined }] } }),
      () => Node.bulkWrite([{ deleteOne: { filter: { parent } } }]),
      () => Node.updateOne({ name: 'x' }, { parent: { _id: undefined } }),
      () => Node.create({ name: 'y', parent: { _id: undefined } }),
      () => Node.insertMany([{ name: 'y', parent }]),
      () => Node.bulkWrite([{ insertOne: { document: { name: 'y', parent } } }]),
    ])
      await db.refuses(Node, 'TREE_NODE_NOT_FOUND', call);
    const y = new Node({ name: 'y', parent });
    const inserted = await Node.insertMany([y, { name: 'z', parent: y }, { name: 'c' }], { ordered: false });
    expect([names(inserted), await db.shape(Node)]).toEqual(['c', 'a(x),b,c']);
  });

  test('is followed in insertMany once a hook has given it one', async () => {
    const schema = db.schema({}, { _id: String });
    schema.pre('validate', function () {
      this._id ??= this.name;
    });
    const Node = await db.compile(schema);
    const parent = new Node({ name: 'P' });
    await Node.insertMany([{ name: 'a', parent }, parent, new Node({ name: 'b', parent })]);
    expect(await db.shape(Node)).toBe('P(a,b)');
  });
});

test('with UUIDs for ids, the two names of a parent are compared as ids', async () => {
  const Node = await db.model({}, { _id: { type: mongoose.Schema.Types.UUID, default: () => randomUUID() } });
  const { a, b } = await db.plant(Node, 'a,b');
  await Node.create({ name: 'x', parent: a, parentId: `${a._id}` });
  const x = await Node.findOne({ name: 'x' });
  await x.set({ parent: b, parentId: `${a._id}` }).save();
  expect(await db.shape(Node)).toBe('a,b(x)');
});

describe('errors', () => {
  const unique = (make) => make().index({ name: 1 }, { unique: true });
  async function compileUnique(schema) {
    const Model = await db.compile(schema);
    await db.collection(Model).createIndex({ name: 1 }, { unique: true });
    await Model.create({ name: 'taken' });
    return Model;
  }

  test('a failed ordered insertMany says that it stored nothing, to error middleware too', async () => {
    const seen = [];
    const schema = unique(treeSchema).post('insertMany', (error, _, next) => {
      seen.push(error.insertedDocs.length);
      next(error);
    });
    const Node = await compileUnique(schema);
    const a = new Node({ name: 'a' });
    const error = await errorOf(() => Node.insertMany([{ name: 'taken', parent: a }, a, { name: 'b' }]));
    expect(error).toMatchObject({ code: 11000, insertedCount: 0, insertedDocs: [], writeErrors: [{ index: 0 }] });
    expect([error.insertedIds, error.result.insertedCount, seen, a.isNew]).toEqual([{}, 0, [0], true]);
    const lone = await errorOf(() => Node.insertMany([{ name: 'taken' }]));
    expect([lone.name, lone.insertedCount, lone.insertedDocs]).toEqual(['MongoBulkWriteError', 0, []]);
    expect(await db.shape(Node)).toBe('taken');
  });

  test("a bulk's writeErrors are the driver's", async () => {
    const rows = [{ name: 'a' }, { name: 'taken' }];
    await onBoth(async (make) => {
      const Model = await compileUnique(unique(make));
      const errors = [
        await errorOf(() => Model.bulkWrite(rows.map((document) => ({ insertOne: { document } })))),
        await errorOf(() => Model.insertMany([{ name: 'b' }, rows[1]], { ordered: false })),
      ];
      return errors.map(({ constructor: Class, writeErrors: [first] }) => ({
        classes: [Class, first.constructor],
        keys: [Object.keys(first), Object.keys(JSON.parse(JSON.stringify(first)))],
        values: [first.index, first.code, first.err.op.name],
      }));
    });
  });

  test("the stand-in for the driver's WriteError reads as that does", async () => {
    const details = { index: 1, code: 11000, errmsg: 'taken', errInfo: {}, op: { name: 'a' } };
    const read = (error) => [
      error.index,
      error.code,
      error.errmsg,
      error.errInfo,
      error.getOperation(),
      error.toJSON(),
    ];
    const Drivers = driverWriteError(await db.compile(plainSchema()));
    expect(read(new WriteError(details))).toEqual(read(new Drivers(details)));
  });

  test("a failed save's stack has its caller", async () => {
    const Node = await compileUnique(unique(treeSchema));
    for (const fields of [{ name: 'taken' }, { parent: new mongoose.Types.ObjectId() }]) {
      const theCaller = async () => void (await new Node(fields).save());
      expect((await errorOf(theCaller)).stack).toContain('theCaller');
    }
  });

  test("one build's TreeError is an instance of another's", async () => {
    const other = await import('../../src/errors.js?other');
    class Narrower extends TreeError {}
    const error = new other.TreeError('TREE_CYCLE', '');
    expect(other.TreeError).not.toBe(TreeError);
    expect([error, new Narrower(), new Error(), null].map((value) => value instanceof TreeError)).toEqual([
      true,
      true,
      false,
      false,
    ]);
    expect([error instanceof Narrower, new Narrower() instanceof Narrower]).toEqual([false, true]);
  });

  test('an upsert of _id: null is refused as that', async () => {
    const Node = await db.compile(treeSchema());
    const [update, upsert] = [{ name: 'a' }, true];
    for (const _id of [null, undefined]) {
      const calls = [
        () => Node.updateOne({ _id }, update, { upsert }),
        () => Node.findOneAndReplace({ _id }, update, { upsert }),
        () => Node.bulkWrite([{ updateOne: { filter: { _id }, update, upsert } }]),
      ];
      for (const call of calls) await db.refuses(Node, 'TREE_INVALID_OPTION', call);
    }
  });

  test.each([
    ['capped', { size: 4096 }],
    ['timeseries', { timeField: 'at' }],
  ])('a %s collection is refused at set-up', async (option, value) => {
    const refusal = { code: 'TREE_INVALID_OPTION', message: expect.stringContaining(option) };
    expect(await errorOf(() => treeSchema({ at: Date }, { [option]: value }))).toMatchObject(refusal);
    expect(await errorOf(() => db.compile(treeSchema({ at: Date }).set(option, value)))).toMatchObject(refusal);
  });
});

describe("an application's static insertMany", () => {
  const own = mongoose.Model.insertMany;
  test.each([
    ['drops the options', (Model, rows) => own.call(Model, rows)],
    ['passes them on', (Model, rows, options) => own.call(Model, rows, options)],
    [
      'inserts in parts',
      async (Model, rows, options) => [
        ...(await own.call(Model, rows[0], options)),
        ...(await own.call(Model, rows[1])),
      ],
    ],
  ])('that %s returns the documents', async (_, insert) => {
    const places = [];
    const results = await onBoth(async (make) => {
      const schema = make().static('insertMany', function (...args) {
        return insert(this, ...args);
      });
      const Model = await db.compile(schema);
      const documents = await Model.insertMany([{ name: 'a' }, new Model({ name: 'b' })]);
      places.push(documents.map((document) => document.nvDivDv));
      return documents.map(({ name, isNew }) => [name, isNew]);
    });
    expect([results.flat(), places[1]]).toEqual([
      ['a', false, 'b', false],
      [1, 2],
    ]);
  });

  test('has its own arguments and result', async () => {
    const result = await onBoth(async (make) => {
      const schema = make().static('insertMany', async function (rows, prefix, suffix) {
        return (await own.call(this, rows)).map(({ name }) => prefix + name + suffix);
      });
      return (await db.compile(schema)).insertMany([{ name: 'a' }], '<', '>');
    });
    expect(result).toEqual(['<a>']);
  });
});

test("a patch of Mongoose's prototypes that comes after the model still runs", async () => {
  await onBoth(async (make) => {
    const Model = await db.compile(make());
    const exec = vi.spyOn(mongoose.Query.prototype, 'exec');
    onTestFinished(() => exec.mockRestore());
    exec.mockClear();
    await Model.find();
    return exec.mock.calls.length;
  });
});

describe('parent stands for the parent field', () => {
  test('in castObject, validate, distinct and isModified', async () => {
    const Node = await db.compile(treeSchema({ parentId: { type: ObjectId, required: true } }));
    const parent = new Node();
    for (const given of [parent, parent.id]) {
      expect(Node.castObject({ name: 1, parent: given })).toEqual({ name: '1', parentId: parent._id });
      expect(await Node.validate({ parent: given })).toEqual({ parentId: parent._id });
    }
    for (const call of [() => Node.castObject({ parent: 'junk' }), () => Node.validate({}, ['parent'])])
      expect(Object.keys((await errorOf(call)).errors)).toEqual(['parentId']);
    await parent.save({ validateBeforeSave: false });
    const child = await Node.create({ parent });
    expect(await Node.distinct('parent', { parent })).toEqual([parent._id]);
    expect([child.isModified('parent'), child.set({ parent: child }).isModified('name parent')]).toEqual([false, true]);
  });

  test('and where a loaded node gets both names, the one that changed wins', async () => {
    const Node = await db.compile(treeSchema({}, { toObject: { virtuals: true } }));
    const { A, B, C } = await db.plant(Node, 'A(x),B,C');
    const writes = [
      [(x) => x.set({ ...x.toObject(), parent: B }).save(), 'A,B(x),C'],
      [(x) => x.set({ ...x.toObject(), parentId: C.id }).save(), 'A,B,C(x)'],
      [(x) => x.overwrite({ parent: A, name: 'x', parentId: x.parentId }).save(), 'A(x),B,C'],
      [(x) => x.updateOne({ ...x.toObject(), parent: null }), 'A,B,C,x'],
      [
        (x) =>
          x
            .set({ ...x.toObject(), parentId: A.id })
            .set({ ...x.toObject(), parent: B })
            .save(),
        'A,B(x),C',
      ],
    ];
    for (const [write, shape] of writes) {
      await write(await Node.findOne({ name: 'x' }).populate('parent'));
      expect(await db.shape(Node)).toBe(shape);
    }
    const x = await Node.findOne({ name: 'x' }).populate({ path: 'parent', match: { name: 'hidden' } });
    for (const fields of [x.toObject(), { parent: A, parentId: C._id }])
      expect(await codeOf(() => x.set(fields))).toBe('TREE_INVALID_OPTION');
  });
});

test.each(['schema', 'set', 'save', 'get', 'validate', 'overwrite', 'isModified', 'isRoot'])(
  'a path may be named %s',
  async (path) => {
    const Node = await db.compile(treeSchema({ [path]: String }));
    const a = await Node.create({ name: 'a', [path]: 'first' });
    const [b] = await Node.insertMany([{ name: 'b', [path]: 'second' }]);
    b[path] += '!';
    b.parent = a;
    await b.$save();
    const c = await b.findOrCreateByPath(['c'], { defaults: { [path]: 'third' } });
    expect([await db.shape(Node), await c.getPathNames()]).toEqual(['a(b(c))', ['a', 'b', 'c']]);
    expect([a.treeInfo.path.length, c.toJSON().treeInfo.depth]).toEqual([0, 2]);
    expect((await a.getDescendants({ includeSelf: true })).map((node) => node[path])).toEqual([
      'first',
      'second!',
      'third',
    ]);
    const copy = await b.copyTo({ parent: null }, { transform: ({ name }) => ({ name: name.toUpperCase() }) });
    await c.moveTo({ parent: copy });
    await Node.importTree({ name: 'd' }, { parent: b, saveEach: true });
    await Node.syncTree([{ name: 'd', [path]: 'synced' }], { parent: b, pathField: 'name' });
    expect([await db.shape(Node), (await b.getTree()).toJSON().children[0][path]]).toEqual([
      'a(b(d)),B(C,c)',
      'synced',
    ]);
  },
);

test('an _id may be of a custom SchemaType', async () => {
  class Code extends mongoose.SchemaType {
    constructor(path, options) {
      super(path, options, 'UpperCaseCode');
    }

    cast(value) {
      return `${value?._id ?? value}`.toUpperCase();
    }
  }
  Schema.Types.Code = Code;
  onTestFinished(() => delete Schema.Types.Code);
  const Node = await db.compile(treeSchema({ _id: Code }));
  await Node.importTree([{ _id: 'a', name: 'a', children: [{ _id: 'b', name: 'b' }] }]);
  const c = await Node.create({ _id: 'c', name: 'c', parent: 'a' });
  await c.moveTo({ parent: 'b' });
  expect([await db.shape(Node), [...c.treeInfo.path]]).toEqual(['a(b(c))', ['A', 'B']]);
  expect([names(await Node.getDescendantsOf('a')), names((await c.populate('ancestors')).ancestors)]).toEqual([
    'b,c',
    'a,b',
  ]);
});

test("a tree's schema is plain data inside another", async () => {
  const result = await onBoth(async (make) => {
    const schema = make({ code: { type: String, index: true } });
    const Node = await db.compile(schema);
    const node = await Node.create({ name: 'b', parent: await Node.create({ name: 'a' }) });
    const Log = await db.compile(plainSchema({ snapshot: schema, older: [schema] }));
    const { _id } = await Log.create({ snapshot: node, older: [node.toObject()] });
    const log = await Log.findById(_id);
    expect(log.snapshot.toObject()).toEqual(node.toObject());
    await log.set({ 'snapshot.name': 'c' }).save();
    await Log.updateOne({ _id }, { $push: { older: node } });
    const { snapshot, older } = (await Log.findById(_id)).toJSON({ virtuals: true });
    expect(await Node.countDocuments()).toBe(2);
    return [snapshot.name, names(older), log.snapshot.parent() === log, Log.schema.indexes().map(([fields]) => fields)];
  });
  expect(result).toEqual(['c', 'b,b', true, [{ 'snapshot.code': 1 }, { 'older.code': 1 }]]);
});

test('a collection that is capped on the server alone is refused by name', async () => {
  await db.native.createCollection('ring', { capped: true, size: 4096 });
  const Node = await db.compile(treeSchema(), { collection: 'ring' });
  await db.refuses(Node, 'TREE_INVALID_OPTION', () => Node.create({}));
});

test.each([123, 'text', true, null, undefined])('init(%j) ends as it does without the plugin', async (value) => {
  const outcomeOf = (Model) => {
    try {
      return Object.keys(new Model().init(value).toObject());
    } catch (error) {
      return `${error.name}: ${error.message}`;
    }
  };
  expect(outcomeOf(await db.model())).toEqual(outcomeOf(await db.compile(new mongoose.Schema({ name: String }))));
});
