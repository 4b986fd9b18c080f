/** Reads under what applications add to queries: default sorts and limits, projections and transforms. */
import { expect, test } from 'vitest';
import { formatTree } from '../../src/index.js';
import { spell } from '../support/checker.js';
import { mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();
const QUICK = { autoIndex: false, autoCreate: false };
const TREE = 'R(z(y(x,w),b),m,a,k),S(q)';
const listed = (result) => names([result ?? []].flat());

/** TREE, in a model whose schema `define` has changed since it was stored. */
async function planted(define, schemaOptions = {}) {
  const Plain = await db.model({}, {}, QUICK);
  const nodes = Object.entries(await db.plant(Plain, TREE));
  const schema = db.schema({}, {}, { ...QUICK, ...schemaOptions });
  define?.(schema);
  const Node = await db.compile(schema, { collection: Plain.collection.collectionName });
  return { Node, ...Object.fromEntries(nodes.map(([name, node]) => [name, Node.hydrate(node.toObject())])) };
}

test.each([
  ['where there is none', (query) => query.getOptions().sort || query.sort('name')],
  ['always', (query) => query.sort('name')],
])('a hook that adds a sort %s does not disturb the reads that mean an order', async (_, addSort) => {
  const { Node, R, S, x, z, k } = await planted((schema) =>
    schema.pre(/^find/, function () {
      addSort(this);
    }),
  );
  const reads = [z.getNextSibling(), k.getPreviousSibling(), R.getNext(), S.getPrevious(), x.getAncestors()];
  expect((await Promise.all(reads)).map(listed)).toEqual(['m', 'a', 'z', 'k', 'R,z,y']);
  expect(listed(await x.getAncestors().cursor().toArray())).toBe('R,z,y');
  expect(listed(await x.getAncestors().sort('-nvDivDv'))).toBe('y,z,R');
  const paged = x.getAncestors();
  expect([await paged.clone().countDocuments(), listed(await paged.sort('-nvDivDv'))]).toEqual([3, 'y,z,R']);
  expect(await x.getPathNames()).toEqual(['R', 'z', 'y', 'x']);
  expect(spell(await Node.getTree({ order: '-name' }))).toBe('S(q),R(z(y(x,w),b),m,k,a)');
  expect(spell(await Node.getTree({ levels: [{ order: '-nvDivDv', limit: 2 }] }))).toBe('S(q),R(k,a)');
  expect(listed(await R.getChildren())).toBe('a,k,m,z');
});

test('a hook that caps results hides no node that a call names', async () => {
  const { Node, x, w, b, m, a } = await planted((schema) =>
    schema.pre('find', function () {
      this.limit(2);
    }),
  );
  const ids = [x, w, b, m, a].map(({ _id }) => _id);
  expect((await Node.getCommonAncestor(ids)).name).toBe('R');
  expect((await Node.getSubtreeTotals(ids)).map(({ count }) => count)).toEqual([1, 1, 1, 1, 1]);
});

test('getTree nests whatever a projection leaves out', async () => {
  const { Node } = await planted((schema) => schema.add({ meta: { title: String } }));
  for (const select of [{ _id: 1, meta: 0 }, { meta: { title: 0 } }, { name: 1, treeInfo: { depth: 1 } }])
    for (const lean of [false, true]) expect(spell(await Node.getTree({ select, lean }))).toBe(TREE);
  const { Node: Hiding } = await planted((schema) =>
    schema.pre('find', function () {
      this.select('-treeInfo');
    }),
  );
  expect(spell(await Hiding.getTree())).toBe(TREE);
});

test('also on a model with a discriminator, and beside a path that is not selected by default', async () => {
  const { Node } = await planted((schema) => schema.add({ secret: { type: String, select: false } }));
  Node.discriminator('Selected', new mongoose.Schema({ size: Number }, QUICK));
  for (const select of ['name', '-treeInfo', 'name -treeInfo', '-size', '+secret'])
    expect(spell(await Node.getTree({ select }))).toBe(TREE);
});

test('and whatever a lean transform drops', async () => {
  const { Node, y } = await planted();
  const transform = (row) => {
    delete row._id;
    delete row.treeInfo;
  };
  const lean = { transform };
  const own = await y.getTree({ lean });
  expect([spell([own]), '_id' in own]).toEqual(['y(x,w)', false]);
  expect(spell(await Node.getTree({ lean, levels: [{ limit: 1 }] }))).toBe('R(z(y(x)))');
  expect(spell(await Node.getTree({ lean, match: { name: 'b' } }))).toBe('R(z(b))');
});

test.skipIf(mongoose.version.startsWith('8.'))('a schema that is lean by default', async () => {
  const { Node, y } = await planted(undefined, { lean: true });
  const kinds = [await Node.getTree(), await Node.getTree({ lean: false })].map(([root]) => root instanceof Node);
  expect([kinds, await y.getPathNames()]).toEqual([
    [false, true],
    ['R', 'z', 'y'],
  ]);
});

test("an unsaved node's ancestors are the same whatever the query does with them", async () => {
  const { Node, y } = await planted();
  const unsaved = new Node({ parentId: y._id });
  expect(await unsaved.getAncestors().countDocuments()).toBe(3);
  expect((await unsaved.getAncestors().distinct('name')).sort()).toEqual(['R', 'y', 'z']);
  await unsaved.getRoot().findOneAndUpdate({}, { name: 'top' });
  expect(await db.shape(Node)).toBe(TREE.replace('R', 'top'));
});

test('a count that is chained on a read takes one command', async () => {
  const Node = await db.model({ scope: 'shop' }, { shop: String }, QUICK);
  const { R } = await db.plant(Node, 'R(a,b)', { shop: 'A' });
  const count = async () => expect(await Node.getDescendantsOf(R._id).countDocuments()).toBe(2);
  expect(await db.queries(count)).toHaveLength(1);
});

test('distinct subdocuments are not taken for nodes', async () => {
  const { Node, S, q } = await planted((schema) => schema.add({ tags: [{ label: String }] }));
  await Node.updateOne({ _id: q._id }, { tags: [{ label: 'new' }] });
  expect(await S.getChildren().distinct('tags')).toMatchObject([{ label: 'new' }]);
});

test("a row without its scope field is not in the tree of the field's default, but a saved document is", async () => {
  const Node = await db.model({ scope: 'shop' }, { shop: { type: String, default: 'main' } }, QUICK);
  const { insertedId } = await db.collection(Node).insertOne({ name: 'old' });
  await db.collection(Node).insertOne({ name: 'kid', parentId: insertedId });
  await Node.rebuildTree();
  const old = await Node.findOne({ name: 'old' });
  const [kid] = await old.getChildren();
  expect(names([kid, await kid.getParent()])).toBe('kid,old');
  const saved = [
    await Node.create({ name: 'a' }),
    ...(await Node.insertMany([{ name: 'b' }])),
    new Node({ name: 'c' }),
  ];
  await Node.bulkSave([saved[2]]);
  await saved[0].addChild({ name: 'x' });
  const { _id, treeInfo } = saved[0].toObject();
  expect(names(await Node.hydrate({ _id, treeInfo }).getChildren())).toBe('x');
  expect((await Promise.all(saved.map((node) => node.getSiblings()))).map(listed)).toEqual(['b,c', 'a,c', 'a,b']);
});

test('a lean root with a populated scope is a sibling of the other roots', async () => {
  const Shop = await db.compile(new mongoose.Schema({}, QUICK));
  const Node = await db.model({ scope: 'shop' }, { shop: { type: 'ObjectId', ref: Shop.modelName } }, QUICK);
  const { R, S } = await db.plant(Node, 'R,S', { shop: (await Shop.create({}))._id });
  expect(R.isSiblingOf(await Node.findById(S).populate('shop').lean())).toBe(true);
});

test("an aggregation's sort is exact if a hook adds it, and leaves a computed parent alone", async () => {
  const { Node } = await planted((schema) =>
    schema.pre('aggregate', function () {
      this.sort('-nvDivDv');
    }),
  );
  expect(names(await Node.aggregate([{ $match: {} }]))).toBe('q,S,k,a,m,b,w,x,y,z,R');
  const { Node: Plain } = await planted();
  const byName = [{ $set: { parent: '$name' } }, { $sort: { parent: 1 } }];
  expect(names(await Plain.aggregate(byName))).toBe('R,S,a,b,k,m,q,w,x,y,z');
});

test('populate stays in its database, where one schema serves two', async () => {
  const schema = db.schema({}, { _id: String }, QUICK);
  const connections = [db.connection, db.connection.useDb(`${db.dbName}_other`)];
  const [Own, Other] = connections.map((connection) => connection.model('Shared', schema));
  for (const Node of [Own, Other]) {
    const node = (_id, ...children) => ({ _id, name: Node === Own ? _id : 'theirs', children });
    await Node.importTree(node('a', node('b', node('c'))));
  }
  const row = () => Own.findById('b').lean();
  const b = await Own.populate(await row(), { path: 'parent children ancestors', ordered: true });
  const Product = db.connection.model(
    'Product',
    new mongoose.Schema({ category: { type: String, ref: 'Shared' } }, QUICK),
  );
  const product = await Product.populate({ category: await row() }, 'category.parentId');
  await connections[1].dropDatabase();
  expect(names([b.parent, ...b.children, ...b.ancestors, product.category.parentId])).toBe('a,c,a,a');
});

test('formatTree takes a dotted label', () => {
  expect(formatTree({ meta: { title: 'A' } }, { label: 'meta.title' })).toBe('A');
});
