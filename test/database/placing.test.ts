import { beforeAll, describe, expect, test } from 'vitest';
import { flat, parse, spell } from '../support/checker.js';
import { codeOf, mongoose, times, useDatabase } from '../support/harness.js';
import { ReferenceTree } from '../support/reference-tree.js';

const db = useDatabase();
let Node;

beforeAll(async () => {
  Node = await db.model({}, { rank: Number }, { timestamps: true });
});

const plant = async (text) => {
  await db.clear(Node);
  return db.plant(Node, text);
};

describe.each(['without gaps', 'with gaps'])('the grid, %s', (gaps) => {
  const TREE = 'R(a,P(b,leaf,branch(u(v),w),c),d),Q(e,f(g)),T';
  const LEVELS = {
    'the same parent': ['P', 'c'],
    'another parent': ['Q', 'f'],
    'root level': [null, 'Q'],
    "its own ancestor's level": ['R', 'P'],
  };
  const SPOTS = {
    before: (_, other) => [{ before: other }, (siblings) => siblings.findIndex(({ name }) => name === other.name)],
    after: (_, other) => [{ after: other }, (siblings) => siblings.findIndex(({ name }) => name === other.name) + 1],
    first: (parent) => [{ parent, index: 0 }, () => 0],
    last: (parent) => [{ parent }, (siblings) => siblings.length],
    'index 1': (parent) => [{ parent, index: 1 }, () => 1],
  };

  test.each(['leaf', 'branch'].flatMap((mover) => Object.keys(LEVELS).map((level) => [mover, level])))(
    'a %s to %s',
    async (mover, level) => {
      for (const [spot, describeSpot] of Object.entries(SPOTS)) {
        const n = await plant(gaps === 'with gaps' ? TREE.replace(/\w+/g, 'gap,$&') : TREE);
        await Node.deleteMany({ name: 'gap' });
        const tree = new ReferenceTree();
        tree.top.children = parse(TREE);
        const find = (name) => tree.all.find((node) => node.name === name) ?? tree.top;
        const [parent, other] = LEVELS[level];
        const [target, where] = describeSpot(n[parent] ?? null, n[other]);
        await n[mover].moveTo(target);
        tree.insert(find(mover), find(parent), where);
        expect(await db.shape(Node), spot).toBe(spell(tree.top.children));
      }
    },
  );
});

test('index is the final index', async () => {
  const { R, a } = await plant('R(a,b,c,d)');
  await a.moveTo({ parent: R, index: 2 });
  expect(await db.shape(Node)).toBe('R(b,c,a,d)');
  const before = await db.docs(Node);
  const sent = await db.commands(() => a.moveTo({ parent: R, index: 2 }));
  expect(sent.filter(({ update }) => update === Node.collection.collectionName)).toEqual([]);
  expect([await db.docs(Node), a.updatedAt]).toEqual([before, before[1].updatedAt]);
  for (const [index, shape] of [
    [99, 'R(b,c,d,a)'],
    [-2, 'R(b,c,a,d)'],
    [-99, 'R(a,b,c,d)'],
  ]) {
    await a.moveTo({ parent: R, index });
    expect(await db.shape(Node)).toBe(shape);
  }
});

test('a target that makes no sense is refused', async () => {
  const { R, a, b } = await plant('R(a,b)');
  const targets = [
    { parent: R, index: 1.5 },
    { index: '1' },
    {},
    undefined,
    b,
    { before: a, after: b },
    { before: b, parent: R, index: 0 },
    { before: null },
  ];
  for (const target of [
    ...targets,
    { index: 0, sortedBy: 'name' },
    { parent: { $ne: null } },
    { after: { _id: { $ne: null } } },
    { parent: 'nonsense' },
  ]) {
    await db.refuses(Node, 'TREE_INVALID_OPTION', () => a.moveTo(target));
  }
});

test('moveTo saves other edits, also if the node is already there', async () => {
  const { a, b } = await plant('a,b');
  await a.set({ name: 'A' }).moveTo({ after: b });
  await b.set({ name: 'B' }).moveUp();
  expect(await db.shape(Node)).toBe('B,A');
});

test('canMoveTo writes nothing', async () => {
  const { R, a, b } = await plant('R(a),b');
  const sent = await db.commands(async () => {
    expect([await a.canMoveTo({ parent: b }), await new Node().canMoveTo({ before: a })]).toEqual([true, true]);
    expect([
      await R.canMoveTo({ before: a }),
      await R.canMoveTo({ parent: R }),
      await a.canMoveTo({ parent: new Node() }),
    ]).toEqual([false, false, false]);
  });
  expect(sent.filter(({ commandName }) => !['find', 'aggregate'].includes(commandName))).toEqual([]);
});

test('addChild creates or moves, and refreshes the parent', async () => {
  const { R, b, c } = await plant('R,b,c');
  expect((await R.addChild({ name: 'a' })).parentId).toEqual(R._id);
  expect(await R.addChild(b, { index: 0 })).toBe(b);
  await R.addChild(c.id, { index: -2 });
  expect([await db.shape(Node), R.treeInfo.childCount]).toEqual(['R(b,c,a)', 3]);
});

test('sorts are stable, and sortedBy puts a node behind its equals', async () => {
  const { R, a, d } = await plant('R(d,c(x),b,a),Q');
  await Node.updateMany({ name: ['c', 'a'] }, { rank: 1 });
  await R.sortChildren({ rank: -1 });
  await Node.sortRoots('name');
  expect(await db.shape(Node)).toBe('Q,R(c(x),a,d,b)');
  await new Node({ name: 'e', rank: 1 }).moveTo({ parent: R, sortedBy: '-rank' });
  await a.moveTo({ parent: R, sortedBy: '-rank' });
  await d.set({ rank: 2 }).moveTo({ parent: R, sortedBy: '-rank' });
  expect(await db.shape(Node)).toBe('Q,R(d,c(x),a,e,b)');
  expect(await codeOf(() => R.sortChildren())).toBe('TREE_INVALID_OPTION');
});

test.each([
  ['at the front', ({ R }) => ({ parent: R, index: 0 })],
  ['after one node', ({ first }) => ({ after: first })],
  ['before one node', ({ last }) => ({ before: last })],
])('inserts %s seldom shift the siblings', async (_, target) => {
  const n = await plant(`R(first,last,${times(10, (i) => `s${i}`)})`);
  const sent = await db.commands(async () => {
    for (let count = 0; count < 60; count++) await new Node({ name: 'new' }).moveTo(target(n));
  });
  expect(sent.filter(({ updates }) => updates?.[0].multi).length).toBeLessThanOrEqual(6);
  expect(flat(await db.tree(Node))).toHaveLength(73);
});

test('setPosition shifts 1,000 siblings in at most 20 commands', async () => {
  const { s999 } = await plant(`R(${times(1000, (i) => `s${i}`)})`);
  expect((await db.commands(() => s999.setPosition(3, 2).save())).length).toBeLessThanOrEqual(20);
  expect(await db.shape(Node)).toBe(`R(s999,${times(999, (i) => `s${i}`)})`);
});

test('validators and hooks see the parent that moveTo gives, and a refusal leaves the document as it was', async () => {
  const seen = [];
  const schema = db.schema({}, { _id: String, parentId: { type: String, validate: (id) => id !== 'locked' } });
  const Checked = await db.compile(
    schema.pre('save', async function () {
      seen.push(this.parentId);
    }),
  );
  await Checked.insertMany(['a', 'b', 'locked'].map((_id) => ({ _id, name: _id })));
  const a = await Checked.findById('a');
  await expect(a.moveTo({ parent: 'locked' })).rejects.toThrow('validation failed');
  expect([a.parentId, a.isModified()]).toEqual([null, false]);
  await a.moveTo({ parent: 'b' });
  await new Checked({ _id: 'c', name: 'c' }).moveTo({ before: a });
  await a.moveTo({ after: 'b' });
  expect([seen, await db.shape(Checked)]).toEqual([['b', 'b', null], 'b(c),a,locked']);
});

test('canNest and sortedBy see unsaved edits of every kind', async () => {
  const Tagged = await db.model(
    { canNest: (parent, child) => !parent || child.tags.length === 0 },
    { tags: [String], rank: Number },
  );
  const [a, b] = await Tagged.create([1, 5, 9].map((rank) => ({ name: rank, rank })));
  a.tags.push('root only');
  await db.refuses(Tagged, 'TREE_RULE', () => a.moveTo({ parent: b }));
  await a.$inc('rank', 6).moveTo({ sortedBy: 'rank' });
  expect(await db.shape(Tagged)).toBe('5,1,9');
});

test('addChild moves a lean node, and a swap does not drop an assigned parent', async () => {
  const { R, b } = await plant('R,a,b');
  await R.addChild(await Node.findOne({ name: 'a' }).lean());
  await db.refuses(Node, 'TREE_INVALID_OPTION', () => b.set({ parent: R }).moveUp());
  expect(await db.shape(Node)).toBe('R(a),b');
});

test('a parent beside a neighbour refuses a drop from an old tab, and costs no command', async () => {
  const { Private, Public, a, b, x } = await plant('Private(a,b,x),Public');
  await Node.updateOne({ name: 'a' }, { parent: Public });
  for (const target of [
    { parent: Private, before: a },
    { parent: null, after: a },
  ]) {
    for (const call of [
      () => Node.moveMany([x], target),
      () => x.moveTo(target),
      () => a.moveTo(target),
      () => x.copyTo(target),
    ])
      await db.refuses(Node, 'TREE_CONFLICT', call);
    expect(await x.canMoveTo(target)).toBe(false);
  }
  const unchecked = await db.commands(() => Node.moveMany([x], { parent: undefined, before: b }));
  await Node.moveMany([x], { parent: Private.id, after: b });
  expect(await db.commands(() => Node.moveMany([x], { parent: Private, before: b }))).toHaveLength(unchecked.length);
  await b.moveTo({ parent: null, before: Public });
  expect(await db.shape(Node)).toBe('Private(x),b,Public(a)');
});

test.each([
  ['strings', { type: Map, of: String }, 'names.de', (de) => ({ de })],
  ['subdocuments', { type: Map, of: { text: String } }, 'names.de.text', (text) => ({ de: { text } })],
])('sortedBy looks into a Map of %s, for a new node and for an edited one', async (_, type, sortedBy, namesOf) => {
  const Named = await db.model({}, { names: type });
  const [a] = await Named.create(['a', 'c', 'e'].map((name) => ({ name, names: namesOf(name) })));
  await new Named({ name: 'b', names: namesOf('b') }).moveTo({ parent: null, sortedBy });
  expect(await db.shape(Named)).toBe('a,b,c,e');
  await a.set({ name: 'd', names: namesOf('d') }).moveTo({ sortedBy });
  await (await Named.findOne({ name: 'b' })).set({ name: 'f' }).set(sortedBy, 'f').moveTo({ sortedBy });
  expect(await db.shape(Named)).toBe('c,d,e,f');
});

test('a node may be given as a document of a model without the plugin', async () => {
  const Node = await db.model();
  const { a, c } = await db.plant(Node, 'a(x),b,c');
  const Plain = await db.compile(new mongoose.Schema({ name: String }), { collection: Node.collection.name });
  const b = await Plain.findOne({ name: 'b' });
  await Node.moveMany([b], { parent: c });
  await a.mergeInto(b);
  expect(await db.shape(Node)).toBe('c(b(x))');
});
