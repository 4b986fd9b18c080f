import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { treePlugin } from '../../src/index.js';
import { spell } from '../support/checker.js';
import { codeOf, errorOf, mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();
const { Schema } = mongoose;

test.each([
  [{ parentFeild: 'x' }, {}, 'parentFeild'],
  [{ onDelete: 'nothing' }, {}, 'onDelete'],
  [{ maxDepth: 1001 }, {}, 'maxDepth'],
  [{ maxDepth: 0 }, {}, 'maxDepth'],
  [{ lockTimeoutMs: -1 }, {}, 'lockTimeoutMs'],
  [{ order: { name: 2 } }, {}, 'order'],
  [{ canNest: true }, {}, 'canNest'],
  [{ scope: 'shop' }, {}, 'shop'],
  [{ parentField: 'children' }, {}, 'parentField'],
  [{}, { children: [String] }, 'childrenField'],
  [{}, { parent: String }, 'parentField'],
  [{}, { parentId: Number }, 'parentField'],
  [{}, { _id: [String] }, '_id'],
])('the options %j on %j throw, and the message names %s', async (options, fields, word) => {
  const error = await errorOf(() => db.schema(options, fields));
  expect([error.code, error.message]).toEqual(['TREE_INVALID_OPTION', expect.stringContaining(word)]);
});

test('every method refuses an option that it does not know', async () => {
  const Node = await db.model();
  const { a, b } = await db.plant(Node, 'a,b');
  const bad = { typo: true };
  const reads =
    'getParent getRoot getAncestors getChildren getDescendants getLeaves getSiblings getPreviousSibling getNextSibling getTree';
  const calls = [
    ...`${reads} getPathNames getOutlineNumber moveUp moveDown deleteDescendants moveTo canMoveTo copyTo`
      .split(' ')
      .map((name) => () => a[name](bad)),
    ...['moveTo', 'canMoveTo', 'copyTo'].map((name) => () => a[name]({ parent: b }, bad)),
    ...['isAncestorOf', 'isDescendantOf', 'isSiblingOf', 'addChild'].map((name) => () => a[name](b, bad)),
    ...[a, Node].flatMap((self) => ['findByPath', 'findOrCreateByPath'].map((name) => () => self[name](['x'], bad))),
    ...['getRoots', 'getLeaves', 'getTree', 'verifyTree', 'rebuildTree'].map((name) => () => Node[name](bad)),
    ...['getDescendantsOf', 'getCommonAncestor', 'importTree', 'arrangeTree'].map(
      (name) => () => Node[name]([a, b], bad),
    ),
    () => a.sortChildren('name', bad),
    () => Node.sortRoots('name', bad),
  ];
  for (const call of calls) await db.refuses(Node, 'TREE_INVALID_OPTION', call);
});

let counter = 0;
test.each([
  ['ObjectId', { type: Schema.Types.ObjectId, auto: true }],
  ['String', { type: String, default: () => `$id.${++counter}` }],
  ['Number', { type: Number, default: () => counter++ }],
  ['UUID', { type: Schema.Types.UUID, default: () => randomUUID() }],
])('ids of type %s', async (_, id) => {
  counter = 0;
  const Node = await db.model({}, { _id: id });
  const { R, a, b, x, S } = await db.plant(Node, 'R(a(x),b),S');
  const child = await Node.create({ name: 'c', parent: R });
  await a.moveTo({ parent: `${S._id}` });
  await Node.updateOne({ _id: b._id }, { parent: x });
  await Node.insertMany([{ name: 'd', parent: child }]);
  await S.copyTo({ before: child });
  expect(await db.shape(Node)).toBe('R(S(a(x(b))),c(d)),S(a(x(b)))');
  expect([
    child.isDescendantOf(R),
    names(await S.getDescendants({ maxDepth: 2 })),
    names(await a.getAncestors()),
  ]).toEqual([true, 'a,x', 'S']);
  expect(names((await Node.findById(S._id).populate('children')).children)).toBe('a');
  expect(spell([await a.getTree({ lean: true })])).toBe('a(x(b))');
  expect(await a.getOutlineNumber()).toBe('2.1');
  await db.collection(Node).updateMany({}, { $unset: { treeInfo: 1 } });
  await Node.rebuildTree({ order: 'name' });
  await R.deleteOne();
  expect([await db.shape(Node), (await Node.verifyTree()).ok]).toEqual(['S(a(x(b)))', true]);
});

test.each([
  ['up', {}],
  ['parent', {}],
  ['parent', { parent: { type: Schema.Types.ObjectId, default: null, index: true } }],
])('parentField %s with the fields %j', async (parentField, fields) => {
  const Node = await db.model({ parentField, childrenField: 'items' }, { ...fields, children: Number });
  await Node.importTree({ name: 'R', children: 2, items: [{ name: 'a' }, { name: 'b' }] });
  const [R, a] = await Node.find().sort('nvDivDv');
  const c = await Node.create({ name: 'c', parent: a });
  expect(c.parent.name).toBe('a');
  await Node.replaceOne({ name: 'b' }, { name: 'B' });
  await Node.updateOne({ name: 'B' }, { parent: a });
  const unpopulated = await Node.findOne({ name: 'B' }).populate({ path: 'parent', match: { name: 'none' } });
  await unpopulated.setPosition(8, 5).save();
  expect(await db.shape(Node)).toBe('R(a(B,c))');
  await c.moveTo({ parent: R });
  expect(`${c.populated(parentField) ?? c[parentField]}`).toBe(R.id);
  const [nested] = JSON.parse(JSON.stringify(await Node.getTree({ populate: 'parent' })));
  expect([nested.children, names(nested.items), nested.parentId]).toEqual([2, 'a,c', undefined]);
});

test('order applies to lists of siblings and to nesting, and to nothing else', async () => {
  const Node = await db.model({ order: '-name' });
  const { R, a } = await db.plant(Node, 'R(a(x,y),c,b),S');
  expect(names(await Node.getRoots())).toBe('S,R');
  expect(names(await R.getChildren({ includeSelf: true }))).toBe('R,c,b,a');
  expect(names(await a.getSiblings())).toBe('c,b');
  expect(names((await R.populate('children')).children)).toBe('c,b,a');
  expect(spell(await Node.getTree())).toBe('S,R(c,b,a(y,x))');
  expect(names(await R.getDescendants())).toBe('c,b,a,y,x');
  expect([names(await R.getLeaves()), (await a.getNextSibling()).name, await a.getOutlineNumber()]).toEqual([
    'x,y,c,b',
    'c',
    '1.1',
  ]);
});

describe('applying the plugin', () => {
  test('twice is harmless, unless the options differ', async () => {
    const schema = db.schema({ maxDepth: 5 }).plugin(treePlugin).plugin(treePlugin, { maxDepth: 5 });
    expect(await codeOf(() => schema.plugin(treePlugin, { maxDepth: 6 }))).toBe('TREE_INVALID_OPTION');
    const Node = await db.compile(schema);
    await Node.create({ name: 'b', parent: await Node.create({ name: 'a' }) });
    expect([await db.shape(Node), (await Node.listIndexes()).length]).toEqual(['a(b)', 5]);
  });

  test('before a path that is named like any of its calls leaves that path alone', async () => {
    const Node = await db.compile(db.schema().add({ isLeaf: String, getParent: Number }));
    const node = await Node.create({ name: 'a', isLeaf: 'own', getParent: 1 });
    expect([node.isLeaf, node.getParent, node.isRoot()]).toEqual(['own', 1, true]);
  });

  test('to a subdocument makes its tree calls fail clearly', async () => {
    const Owner = await db.compile(new Schema({ items: [db.schema()] }));
    const { items } = await Owner.create({ items: [{ name: 'a' }] });
    expect((await errorOf(() => items[0].getChildren())).message).toContain('not on a subdocument');
  });

  test('survives cloning and adding the schema, and one schema serves two models', async () => {
    const schema = db.schema();
    const models = [];
    for (const variant of [schema, schema, schema.clone(), new Schema({}).add(schema)])
      models.push(await db.compile(variant));
    for (const [index, Node] of models.entries()) {
      await Node.create({ name: 'child', parent: await Node.create({ name: `${index}` }) });
      expect(await db.shape(Node)).toBe(`${index}(child)`);
      expect((await Node.findOne({ name: 'child' }).populate('parent').lean()).parent.name).toBe(`${index}`);
    }
  });

  test('respects a custom typeKey, and loose or throwing strictness', async () => {
    for (const strict of [false, 'throw']) {
      const Node = await db.model({}, {}, { typeKey: '$type', strict, toJSON: { virtuals: true }, id: false });
      const { a, b } = await db.plant(Node, 'a,b');
      await Node.updateOne({ name: 'b' }, { ...b.toJSON(), parentId: undefined, parent: a, children: [] });
      expect(await db.shape(Node)).toBe('a(b)');
      expect(Object.keys((await db.docs(Node))[1]).sort()).toEqual(['__v', '_id', 'name', 'parentId', 'treeInfo']);
    }
  });
});

test('order may be the reverse of the keys', async () => {
  const Node = await db.model({ order: '-nvDivDv' });
  await db.plant(Node, 'R(a,b),S');
  expect(spell(await Node.getTree())).toBe('S,R(b,a)');
});
