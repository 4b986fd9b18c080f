/** How many nodes a drag rewrites, with and without the `gaps` option. */
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { drags } from '../../benchmarks/drag-workload.js';
import { readTreeFile } from '../../src/cli/files/index.js';
import { flat, parse, spell } from '../support/checker.js';
import { codeOf, hasTransactions, isStress, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const folder = process.env.TREE_DATA_DIR;
const GAPS = { gaps: true };
const family = (name, size) => `${name}(${times(size, (i) => `${name}${i}`)})`;
const placesOf = async (Node) => spell(await db.tree(Node), ({ name, place }) => `${name}@${place.at(-1)}`);

/** The names of the nodes whose key a call changes, in the order of their ids. */
async function rekeyedBy(Node, call) {
  const before = new Map((await db.docs(Node)).map(({ name, treeInfo }) => [name, treeInfo.sortKey]));
  await call();
  const docs = await db.docs(Node);
  return docs.flatMap(({ name, treeInfo }) => (before.has(name) && before.get(name) !== treeInfo.sortKey ? name : []));
}

describe('without gaps', () => {
  test.each([
    ['left', `gap,light,${family('H', 40)},gap2,x`, 'H'],
    ['right', `gap,${family('H', 40)},light,gap2,x`, 'light'],
  ])('the lighter side makes room, here the %s', async (_, text, before) => {
    const Node = await db.model();
    const n = await db.plant(Node, text);
    await Node.deleteMany({ name: /gap/ });
    expect(await rekeyedBy(Node, () => n.x.moveTo({ before: n[before] }))).toEqual(['light', 'x']);
  });

  test('weight counts, and not the number of siblings', async () => {
    const Node = await db.model();
    const n = await db.plant(Node, `gap,a,b,c,H(${family('h', 40)}),gap2,x`);
    await Node.deleteMany({ name: /gap/ });
    expect(await rekeyedBy(Node, () => n.x.moveTo({ before: n.H }))).toEqual(['a', 'b', 'c', 'x']);
    expect(await db.shape(Node)).toMatch(/^a,b,c,x,H\(/);
  });

  test('a heavy shift leaves room ahead of each sibling that it moves, and appends still take the next position', async () => {
    const Node = await db.model();
    const n = await db.plant(Node, `S(x,y,z),${family('A', 20)},${family('B', 20)}`);
    expect(await rekeyedBy(Node, () => n.x.moveTo({ before: n.A }))).toHaveLength(43);
    expect(await rekeyedBy(Node, () => n.y.moveTo({ before: n.A }))).toEqual(['y']);
    expect(await rekeyedBy(Node, () => n.z.moveTo({ before: n.B }))).toEqual(['z']);
    await Node.create({ name: 'last' });
    const [b, last] = (await db.tree(Node)).slice(-2);
    expect(last.place[0] - b.place[0]).toBe(1n);
  });

  test('a short drag in a long list rewrites only the siblings that it passes', async () => {
    const Node = await db.model();
    const n = await db.plant(Node, `${times(600, (i) => `s${i}`)}`);
    expect(await rekeyedBy(Node, () => n.s120.moveTo({ before: n.s100 }))).toHaveLength(21);
    expect(await rekeyedBy(Node, () => n.s300.moveTo({ after: n.s320 }))).toHaveLength(21);
  });

  test('a node that keeps its position while its siblings pass it has moved all the same', async () => {
    const moves = [];
    const Node = await db.model({ afterMove: ({ from, to }) => moves.push([from?.index, to.index]) });
    const { a, b, c } = await db.plant(Node, `a,b,${family('c', 40)}`);
    await c.setPosition(101, 1).save();
    await b.setPosition(100, 1).save();
    await a.setPosition(47, 1).save();
    moves.length = 0;
    await a.moveTo({ before: c });
    expect([(await placesOf(Node)).slice(0, 16), moves]).toEqual(['b@46,a@47,c@101(', [[0, 1]]]);
  });
});

describe('with gaps', () => {
  const SPREAD = 'a@256(b@32(c@8(d@4(e@2(f@2,g@4)),h@8)),i@64),j@512';
  const TEXT = SPREAD.replace(/@\d+/g, '');
  const rows = (nodes, parentId) =>
    nodes.flatMap(({ name, children }) => [{ _id: name, name, parentId }, ...rows(children, name)]);

  test.each([
    ['create', (Node) => Node.create(rows(parse(TEXT)), { ordered: true })],
    ['insertMany', (Node) => Node.insertMany(rows(parse(TEXT)))],
    ['importTree', (Node, nested) => Node.importTree(nested)],
    ['syncTree', (Node, nested) => Node.syncTree(nested)],
    ['rebuildTree', (Node) => Node.collection.insertMany(rows(parse(TEXT))).then(() => Node.rebuildTree())],
  ])('%s leaves room, most of it near the top', async (_, store) => {
    const Node = await db.model(GAPS, { _id: String });
    const withIds = ({ name, children }) => ({ _id: name, name, children: children.map(withIds) });
    await store(Node, parse(TEXT).map(withIds));
    expect(await placesOf(Node)).toBe(SPREAD);
    expect((await Node.rebuildTree()).changed).toBe(0);
  });

  test('so does a copy, by the depth at which it lands', async () => {
    const Node = await db.model(GAPS);
    const { b } = await db.plant(Node, 'a(b(c,d))');
    await b.copyTo({ parent: null });
    expect(await placesOf(Node)).toBe('a@256(b@32(c@8,d@16)),b@512(c@32,d@64)');
  });

  test('a stored tree gets its gaps from one rebuild, and loses them to one without the option', async () => {
    const Dense = await db.model();
    const Spread = await db.compile(db.schema(GAPS), { collection: Dense.collection.collectionName });
    await db.plant(Dense, TEXT);
    const dense = await placesOf(Dense);
    expect(await Spread.rebuildTree({ dryRun: true })).toEqual({ checked: 10, changed: 10, problems: [] });
    await Spread.rebuildTree();
    expect([await placesOf(Dense), (await db.records(Dense).findOne()).format]).toEqual([SPREAD, 3]);
    await Dense.rebuildTree();
    expect(await placesOf(Dense)).toBe(dense);
  });

  test('every way to drag rewrites only what was dragged', async () => {
    const Node = await db.model(GAPS);
    const n = await db.plant(Node, 'A(a),B(b),C(c),x,y');
    const arranged = (text) => text.split(',').map((name) => ({ _id: n[name]._id, children: below[name] }));
    const below = { A: [{ _id: n.a._id }], B: [{ _id: n.b._id }], C: [{ _id: n.c._id }] };
    for (const [drag, rekeyed, order] of [
      [() => n.x.moveTo({ before: n.B }), 'x', 'A,x,B,C,y'],
      [() => n.x.moveUp(), 'x', 'x,A,B,C,y'],
      [() => n.x.moveDown(), 'x', 'A,x,B,C,y'],
      [() => n.y.moveTo({ index: 0 }), 'y', 'y,A,x,B,C'],
      [() => Node.moveMany([n.x, n.y], { after: n.B }), 'x,y', 'A,B,x,y,C'],
      [() => Node.arrangeTree(arranged('y,A,B,x,C')), 'y', 'y,A,B,x,C'],
    ]) {
      expect(`${await rekeyedBy(Node, drag)}`).toBe(rekeyed);
      expect((await db.shape(Node)).replace(/\(.\)/g, '')).toBe(order);
    }
  });

  test('the option is a boolean', async () => {
    expect(await codeOf(() => db.schema({ gaps: 16 }))).toBe('TREE_INVALID_OPTION');
  });
});

// The counts do not depend on the server, so one pair is enough.
describe.runIf(hasTransactions && process.env.TREE_MONGOOSE === 'mongoose')('on large trees', () => {
  const withIds = (nodes, next) => nodes.map(({ children }) => ({ _id: next.id++, children: withIds(children, next) }));
  const realTree = async (file) => (await readTreeFile(join(folder, `${file}.jsonl.gz`))).nodes;
  const flatTree = (size) => times(size, () => ({ children: [] }));

  async function planted(options, nodes) {
    const Node = await db.model(options, { _id: Number });
    const roots = withIds(nodes, { id: 1 });
    await Node.importTree(roots);
    await db.collection(Node).createIndex({ 'treeInfo.stamp': 1 });
    /** How many nodes a call writes, apart from the parents whose counts change. */
    const writtenBy = async (call, parents = []) => {
      const [last] = await db.collection(Node).find().sort('treeInfo.stamp', -1).limit(1).toArray();
      await call();
      const written = { 'treeInfo.stamp': { $gt: last.treeInfo.stamp } };
      return db.collection(Node).countDocuments({ ...written, _id: { $nin: parents } });
    };
    return { Node, roots, writtenBy };
  }

  async function expectBystanders(options, nodes, most, count = 300) {
    const { Node, roots, writtenBy } = await planted(options, nodes);
    const beyondSafe = await Node.countDocuments({ 'treeInfo.snv': { $type: 'string' } });
    expect(beyondSafe / flat(roots).length).toBeLessThan(0.1);
    let bystanders = 0;
    for (const { node, before, parent } of drags(roots, count)) {
      const document = await Node.findById(node._id);
      const spared = [document.parentId, parent?._id ?? null, ...flat([node]).map(({ _id }) => _id)];
      bystanders += await writtenBy(() => document.moveTo({ before: before._id }), spared);
    }
    expect(spell(await db.tree(Node), ({ id }) => id)).toBe(spell(roots, ({ _id }) => _id));
    expect(bystanders / count).toBeLessThanOrEqual(most);
    await Node.collection.drop();
  }

  test('60 drags among 2,000 roots rewrite no more than three times the tree', () =>
    expectBystanders({}, flatTree(2000), 100, 60));

  describe.runIf(isStress)('300 drags have few bystanders', () => {
    test('among 20,000 roots', () => expectBystanders({}, flatTree(20_000), 200));

    test('and a family too large to be read whole still makes room', () =>
      expectBystanders({}, flatTree(110_000), 30_000, 6));

    test.runIf(folder).each([
      ['shopify-categories', {}, 150],
      ['shopify-categories', GAPS, 1],
      ['glottolog-languages', GAPS, 1],
      ['spring-boot-files', GAPS, 1],
    ])('in %s with %j', async (file, options, most) => expectBystanders(options, await realTree(file), most));
  });

  test.runIf(isStress && folder).each([
    ['at index 0', () => ({ parent: null, index: 0 })],
    ['before the first root', (first) => ({ before: first })],
  ])("300 inserts %s of Shopify's taxonomy, with gaps, rewrite at most three times the tree", async (_, target) => {
    const { Node, roots, writtenBy } = await planted(GAPS, await realTree('shopify-categories'));
    let [first, written] = [roots[0]._id, 0];
    for (const _id of times(300, (i) => -1 - i)) {
      written += await writtenBy(() => new Node({ _id }).moveTo(target(first)), [_id]);
      first = _id;
    }
    expect((await db.tree(Node)).map(({ doc }) => doc._id)).toEqual([
      ...times(300, (i) => i - 300),
      ...roots.map(({ _id }) => _id),
    ]);
    expect(written).toBeLessThanOrEqual(3 * flat(roots).length);
    await Node.collection.drop();
  });
});
