/** The plugins of docs/plugins.md, each with its real package. */
import { createRequire } from 'node:module';
import aggregatePaginate from 'mongoose-aggregate-paginate-v2';
import autopopulate from 'mongoose-autopopulate';
import softDelete from 'mongoose-delete';
import leanVirtuals from 'mongoose-lean-virtuals';
import paginate from 'mongoose-paginate-v2';
import slugUpdater from 'mongoose-slug-updater';
import uniqueValidator from 'mongoose-unique-validator';
import { patchHistoryPlugin } from 'ts-patch-mongoose';
import { expect, onTestFinished, test, vi } from 'vitest';
import { treePlugin } from '../../src/index.js';
import { keyOfPlace, spell } from '../support/checker.js';
import { errorOf, mongoose, names, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const QUICK = { autoIndex: false, autoCreate: false };
/** Some plugins load the package named `mongoose` themselves, and so cannot be tried on another. */
const isOtherMongoose = mongoose !== createRequire(import.meta.url)('mongoose');

test.skipIf(isOtherMongoose)('mongoose-delete hides a node, which keeps its place and its subtree', async () => {
  const Node = await db.compile(db.schema({}, {}, QUICK).plugin(softDelete, { overrideMethods: 'all' }));
  const { A, B, E } = await db.plant(Node, 'A(B(C),D),E');
  await B.delete();
  expect([spell(await Node.getTree()), names(await A.getDescendants())]).toEqual(['A(D),E', 'C,D']);
  await A.moveTo({ parent: E });
  await Node.restore({ _id: B._id });
  expect(spell(await Node.getTree())).toBe('E(A(B(C),D))');
  await Node.delete({ $or: [{ _id: B._id }, { 'treeInfo.path': B._id }] });
  expect(names(await A.getDescendants())).toBe('D');
  await db.refuses(Node, 'TREE_HAS_CHILDREN', () => A.deleteOne());
  await A.deleteOne({ withHidden: true });
  expect(await db.shape(Node)).toBe('E');
});

test('mongoose-paginate-v2 and mongoose-aggregate-paginate-v2 page in exact tree order', async () => {
  const Node = await db.compile(db.schema({}, {}, QUICK).plugin(paginate).plugin(aggregatePaginate));
  // So far to the right that a double cannot tell the children apart.
  const parent = await new Node({ name: 'R' }).setPosition(...keyOfPlace([2 ** 53 - 1])).save();
  for (const name of 'edcba') await parent.addChild({ name }, { index: 0 });
  expect(await Node.distinct('treeInfo.nvDivDv', { parent })).toHaveLength(1);

  const page = { sort: 'nvDivDv', limit: 2, page: 2 };
  const children = () => Node.aggregate([{ $match: { parentId: parent._id } }]);
  const pages = [
    await Node.paginate({ parent }, page),
    await Node.aggregatePaginate(children(), { ...page, useFacet: true }),
    await Node.aggregatePaginate(children(), { ...page, useFacet: false }),
  ];
  expect(pages.map(({ docs, totalDocs }) => [names(docs), totalDocs])).toEqual(times(3, () => ['c,d', 5]));
});

test('mongoose-lean-virtuals adds virtuals to lean trees and links', async () => {
  const schema = db.schema({}, {}, QUICK).plugin(leanVirtuals);
  schema.virtual('loud').get(function () {
    return this.name.toUpperCase();
  });
  const Node = await db.compile(schema);
  await db.plant(Node, 'a(b(c))');
  const lean = { virtuals: true };
  const [a] = await Node.getTree({ lean });
  expect([spell([a]), a.nvDivDv, a.children[0].loud]).toEqual(['a(b(c))', 1, 'B']);
  const b = await Node.findOne({ name: 'b' }).populate('parent children ancestors').lean(lean);
  expect([b.parent, ...b.children, ...b.ancestors].map(({ loud }) => loud)).toEqual(['A', 'C', 'A']);
});

test('mongoose-autopopulate follows a parent field and a children virtual of your own', async () => {
  const parentId = { type: 'ObjectId', ref: 'Up', autopopulate: { maxDepth: 2 } };
  const Up = db.connection.model('Up', db.schema({}, { parentId }, QUICK).plugin(autopopulate));
  const { a, c, d, e } = await db.plant(Up, 'a(b(c(d))),e');
  expect([d.parentId.name, d.parentId.parentId.name, d.isDescendantOf(a)]).toEqual(['c', 'b', true]);
  await c.moveTo({ parent: e });
  expect([await db.shape(Up), c.parentId.name]).toEqual(['a(b),e(c(d))', 'e']);

  const schema = new mongoose.Schema({ name: String }, QUICK);
  schema.virtual('children', { ref: 'Down', localField: '_id', foreignField: 'parentId', autopopulate: true });
  const Down = db.connection.model('Down', schema.plugin(treePlugin).plugin(autopopulate));
  await (await db.plant(Down, 'R(a(x),b)')).b.moveUp();
  expect(spell(await Down.getRoots())).toBe('R(b,a(x))');
});

test('mongoose-unique-validator reports a twin, and lets racing findOrCreateByPath calls agree', async () => {
  const schema = db.schema().index({ parentId: 1, name: 1 }, { unique: true }).plugin(uniqueValidator);
  let rival;
  schema.pre('validate', async () => {
    const run = rival;
    rival = undefined;
    await run?.();
  });
  const Node = await db.compile(schema);
  const ends = await Promise.all(times(6, () => Node.findOrCreateByPath(['A', 'B', 'C'])));
  expect(new Set(ends.map(({ id }) => id)).size).toBe(1);
  // The rival gets there between the look for the names and their validation.
  rival = () => Node.findOrCreateByPath(['A', 'D']);
  await Node.findOrCreateByPath(['A', 'D', 'E']);
  expect(await db.shape(Node)).toBe('A(B(C),D(E))');

  const twin = await errorOf(() => Node.create({ name: 'C', parent: ends[0].parentId }));
  expect([twin.name, twin.errors.name.kind]).toEqual(['ValidationError', 'unique']);
  const moved = await errorOf(() => Node.updateOne({ name: 'E' }, { name: 'C', parent: ends[0].parentId }));
  expect(moved.code).toBe(11000);
});

test('mongoose-slug-updater makes slugs that are unique among siblings, on save', async () => {
  const slug = { type: String, slug: 'name', uniqueGroupSlug: ['parentId'] };
  const Node = await db.compile(db.schema({}, { slug }, QUICK).plugin(slugUpdater));
  const poetry = await Node.findOrCreateByPath(['Old Books', 'Poetry']);
  expect(await poetry.getPathNames({ field: 'slug' })).toEqual(['old-books', 'poetry']);
  const twin = await Node.create({ name: 'Poetry', parent: poetry.parentId });
  const root = await Node.create({ name: 'Poetry' });
  expect([twin.slug, root.slug]).toEqual([expect.stringMatching(/^poetry-./), 'poetry']);
  expect((await Node.findByPath(['old-books', twin.slug], { field: 'slug' })).id).toBe(twin.id);
  await Node.importTree({ name: 'Imported' });
  expect((await Node.findOne({ name: 'Imported' })).slug).toBeUndefined();
});

test.skipIf(isOtherMongoose)('ts-patch-mongoose records the node that was moved, and not its subtree', async () => {
  await mongoose.connect(db.uri, { dbName: db.dbName });
  onTestFinished(() => mongoose.disconnect());
  const Node = await db.compile(db.schema({}, {}, QUICK).plugin(patchHistoryPlugin, { omit: ['treeInfo'] }));
  const { B, D, E } = await db.plant(Node, 'A(B(C),D),E');
  await B.moveTo({ parent: E });
  await Node.updateOne({ _id: D._id }, { parentId: E._id });
  expect(await db.shape(Node)).toBe('A,E(B(C),D)');
  await vi.waitFor(async () => {
    const history = await db.native.collection('history').find().sort('_id').toArray();
    expect(history.map(({ collectionId, patch }) => [collectionId.toString(), patch.at(-1)])).toEqual(
      [B, D].map(({ id }) => [id, { op: 'replace', path: '/parentId', value: E.id }]),
    );
  }, 10_000);
});
