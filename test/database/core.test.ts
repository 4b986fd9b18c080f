import Fraction from 'fraction.js';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { flat, keyOfPlace, parse } from '../support/checker.js';
import {
  codeOf,
  hasTransactions,
  isSharded,
  keyOf,
  mongoose,
  names,
  SAMPLE,
  times,
  useDatabase,
} from '../support/harness.js';

const db = useDatabase();
let Node;
let n;

beforeAll(async () => {
  Node = await db.model({}, {}, { timestamps: true, strictQuery: true });
});

beforeEach(async () => {
  await db.clear(Node);
  n = await db.plant(Node, SAMPLE);
});

const keys = async () => Object.fromEntries((await db.docs(Node)).map((doc) => [doc.name, keyOf(doc)]));

test('nodes created one by one get the keys of the paper, and one sort gives display order', async () => {
  await db.clear(Node);
  const create = async (nodes, parent) => {
    for (const { name, children } of nodes) await create(children, await Node.create({ name, parent }));
  };
  await create(parse(SAMPLE));
  expect(await db.shape(Node)).toBe(SAMPLE);
  expect(await keys()).toMatchObject({
    1: '1/1',
    2: '2/1',
    1.3: '7/4',
    2.1: '5/2',
    2.4: '14/5',
    '2.4.1': '31/11',
    '2.4.3': '65/23',
    '2.4.1.1': '79/28',
  });
  expect(names(await Node.find().sort('nvDivDv'))).toBe(names(flat(parse(SAMPLE))));
});

test('create of an array saves parents first and in order', async () => {
  await db.clear(Node);
  const parent = new Node({ name: 'R' });
  await Node.create([parent, ...times(5, (i) => ({ name: `c${i}`, parent })), { name: 'S' }]);
  expect(await db.shape(Node)).toBe('R(c0,c1,c2,c3,c4),S');
});

describe('setPosition', () => {
  test("2.4 takes 1.2's key, and only it gets a new updatedAt", async () => {
    await db.collection(Node).updateMany({}, { $set: { updatedAt: new Date(0) } });
    expect(n[2.4].setPosition(5, 3)).toBe(n[2.4]);
    expect(await db.shape(Node)).toBe(SAMPLE);
    await n[2.4].save();
    expect(await db.shape(Node)).toBe('1(1.1,2.4(2.4.1(2.4.1.1),2.4.2,2.4.3),1.2(1.2.1,1.2.2),1.3),2(2.1,2.2,2.3)');
    expect(await keys()).toMatchObject({ 2.4: '5/3', '2.4.1': '12/7', 1.2: '7/4', '1.2.1': '16/9', 1.3: '9/5' });
    expect([keyOf(n[2.4]), n[2.4].parentId, n[2.4].isModified()]).toEqual(['5/3', n[1]._id, false]);
    expect(names(await db.docs(Node, { $or: [{ updatedAt: { $gt: new Date(0) } }, { __v: { $ne: 0 } }] }))).toBe('2.4');
  });

  test("a root given a child's key goes in front of that child", async () => {
    await n[1].setPosition(new Fraction(8, 3)).save();
    expect(await db.shape(Node)).toBe('2(2.1,1(1.1,1.2(1.2.1,1.2.2),1.3),2.2,2.3,2.4(2.4.1(2.4.1.1),2.4.2,2.4.3))');
  });

  test('the shift stops at the first gap, and the slot that the node leaves is one', async () => {
    await n[2.3].setPosition('5', 2n).save();
    expect(await keys()).toMatchObject({ 2.3: '5/2', 2.1: '8/3', 2.2: '11/4', 2.4: '14/5' });
  });

  test("a node can take its own ancestor's key", async () => {
    await n['2.4.1'].setPosition(2, 1).save();
    expect(await db.shape(Node)).toBe('1(1.1,1.2(1.2.1,1.2.2),1.3),2.4.1(2.4.1.1),2(2.1,2.2,2.3,2.4(2.4.2,2.4.3))');
  });

  test('it places a new node, at any free key', async () => {
    await new Node({ name: 'new', parent: n[1] }).setPosition(3, 2).save();
    await new Node({ name: 'far' }).setPosition(10n ** 30n, 1).save();
    await Node.create({ name: 'further' });
    expect(await db.shape(Node)).toMatch(/^1\(new,1.1,.*,far,further$/);
    expect((await keys()).further).toBe(`${10n ** 30n + 1n}/1`);
  });

  test('a later save of the same document does not repeat it', async () => {
    await n[2.1].setPosition(3, 2).save();
    await n[1.3].setPosition(3, 2).save();
    await n[2.1].set({ name: 'x', parent: n[1] }).save();
    expect(await db.shape(Node)).toMatch(/^1\(1.3,x,1.1,/);
  });
});

describe('parent', () => {
  test.each([null, undefined, ''])('clearing it with %j makes the last root', async (cleared) => {
    n[1.2].parent = cleared;
    expect(await db.shape(Node)).toBe(SAMPLE);
    await n[1.2].save();
    expect(await db.shape(Node)).toMatch(/^1\(1.1,1.3\),2\(.*\),1.2\(1.2.1,1.2.2\)$/);
  });

  test('takes a document, a lean node, an id or an id string', async () => {
    const parents = [n[1.1], { _id: n[1.1]._id }, n[1.1]._id, n[1.1].id];
    for (const [index, parent] of parents.entries()) await n[`2.${index + 1}`].set({ parent }).save();
    expect(await db.shape(Node)).toMatch(/^1\(1.1\(2.1,2.2,2.3,2.4\(/);
    expect(n[2.1].parent).toBe(n[1.1]);
    n[2.1].parentId = n[2]._id;
    expect(n[2.1].parent).toEqual(n[2]._id);
  });

  test('setting the stored parent is no move, but a stale copy does not decide that', async () => {
    const before = await db.docs(Node);
    await n[1.1].set({ parent: n[1] }).save();
    expect(await db.docs(Node)).toEqual(before);
    await Node.updateOne({ name: '1.1' }, { parent: null });
    await n[1.1].set({ parent: n[1] }).save();
    expect(await db.shape(Node)).toMatch(/^1\(1.2\(1.2.1,1.2.2\),1.3,1.1\)/);
  });

  test('works in filters, under strictQuery', async () => {
    expect(names(await Node.find({ parent: n[1] }).sort('nvDivDv'))).toBe('1.1,1.2,1.3');
    expect(await Node.countDocuments({ $or: [{ parent: null }, { parent: { $in: [n[1.2], n['2.4.1'].id] } }] })).toBe(
      5,
    );
    expect(await Node.countDocuments({ parent: n[1], parentId: n[2]._id })).toBe(0);
    expect(await Node.where('parent').equals(n[1].id).countDocuments()).toBe(3);
    expect((await Node.deleteMany({ parent: n[2] })).deletedCount).toBe(4);
    expect(await db.shape(Node)).toBe('1(1.1,1.2(1.2.1,1.2.2),1.3),2');
  });

  test('populates, hydrated and lean, and so do children', async () => {
    await n[1.3].moveTo({ index: 0 });
    for (const lean of [false, true]) {
      const node = await Node.findOne({ name: '1.2' })
        .select('name')
        .populate({ path: 'parent', populate: 'children' })
        .lean(lean);
      expect([node.parent.name, names(node.parent.children)]).toEqual(['1', '1.3,1.1,1.2']);
    }
  });

  test('a populate that finds nothing moves nothing, and a later assignment still does', async () => {
    const nothing = { path: 'parent', match: { name: 'none' } };
    const loaded = [
      await Node.findOne({ name: '1.2' }).populate(nothing),
      ...(await Node.find({ name: '1' }).populate(nothing)),
      await n[2.1].populate(nothing),
    ];
    for (const node of loaded) {
      expect([node.parent ?? null, node.isModified()]).toEqual([null, false]);
      await node.save();
    }
    expect(await db.shape(Node)).toBe(SAMPLE);
    await loaded[0].set({ parent: null }).save();
    expect(await db.shape(Node)).toMatch(/,1.2\(1.2.1,1.2.2\)$/);
  });
});

test('deleting a middle child and appending another gives no duplicate key', async () => {
  await n[1.2].deleteOne();
  expect(keyOf(await Node.create({ name: 'new', parent: n[1] }))).toBe('9/5');
  expect(await db.shape(Node)).toMatch(/^1\(1.1,1.3,new\)/);
});

test('deleteDescendants keeps the node', async () => {
  await n[2].deleteDescendants();
  expect(await db.shape(Node)).toBe('1(1.1,1.2(1.2.1,1.2.2),1.3),2');
  expect(n[2].isLeaf()).toBe(true);
});

test.each([
  ['itself as parent', 'TREE_CYCLE', () => n[2].set({ parent: n[2] }).save()],
  ['a descendant as parent', 'TREE_CYCLE', () => n[2].set({ name: 'x', parent: n['2.4.1'] }).save()],
  ['a key below itself', 'TREE_CYCLE', () => n[2].setPosition(31, 11).save()],
  ['a missing parent', 'TREE_NODE_NOT_FOUND', () => Node.create({ parent: new mongoose.Types.ObjectId() })],
  ['an unsaved parent', 'TREE_NODE_NOT_FOUND', () => n[1].set({ parent: new Node() }).save()],
  ['a key under no node', 'TREE_NODE_NOT_FOUND', () => n[1].setPosition(7, 2).save()],
  [
    'a key that disagrees with the parent',
    'TREE_INVALID_KEY',
    () => n[1.1].set({ parent: n[2] }).setPosition(5, 3).save(),
  ],
  ['a new root with the key of a child', 'TREE_INVALID_KEY', () => new Node({ parent: null }).setPosition(3, 2).save()],
  ...[
    [4, 3],
    [6, 4],
    [0, 1],
    [1, 0],
    [-1, 1],
    [1.5, 1],
    [Number.NaN, 1],
  ].map((key) => [key.join('/'), 'TREE_INVALID_KEY', () => n[1].setPosition(...key).save()]),
  ['a key that makes a term too long', 'TREE_LIMIT', () => n[2].setPosition('9'.repeat(19_999), 1).save()],
])('%s is refused with %s', (_, code, call) => db.refuses(Node, code, call));

test('maxDepth counts the whole subtree', async () => {
  const Shallow = await db.model({ maxDepth: 3 });
  const { a, b, c, x } = await db.plant(Shallow, 'a(b(c)),x(y)');
  await db.refuses(Shallow, 'TREE_LIMIT', () => Shallow.create({ parent: c }));
  await db.refuses(Shallow, 'TREE_LIMIT', () => x.moveTo({ parent: b }));
  await x.moveTo({ parent: a });
  expect(await db.shape(Shallow)).toBe('a(b(c),x(y))');
});

test('the calls without a query', async () => {
  const node = n[2.4];
  const sent = await db.commands(async () => {
    await node.validate();
    expect(node.treeKeys()).toEqual({ nv: 14, dv: 5, snv: 17, sdv: 6 });
    expect(node.nextSiblingKeys()).toEqual({ nv: 17, dv: 6, snv: 20, sdv: 7 });
    expect(node.ancestorTreeKeys()).toEqual(n[2].treeKeys());
    expect(n[2].ancestorTreeKeys()).toEqual({ nv: 0, dv: 1, snv: 1, sdv: 0 });
    expect([node.nvDivDv, node.toFraction().toFraction()]).toEqual([2.8, '14/5']);
    expect([Node.positionFromNvDv(14, 5), Node.ancestorTreeKeys(14, 5).nv]).toEqual([4, 2]);
    expect([n[2].isRoot(), node.isRoot(), n[1.1].isLeaf(), node.isLeaf()]).toEqual([true, false, true, false]);
    expect([
      n[2].isAncestorOf(n['2.4.1']),
      n[1].isAncestorOf(node),
      node.isDescendantOf(n[2]),
      n[2].isDescendantOf(node),
    ]).toEqual([true, false, true, false]);
    expect([node.isSiblingOf(n[2.1]), n[1].isSiblingOf(n[2]), node.isSiblingOf(n[1.1])]).toEqual([true, true, false]);
    for (const method of ['isAncestorOf', 'isDescendantOf', 'isSiblingOf']) {
      expect([node[method](node), node[method](node, { includeSelf: true })]).toEqual([false, true]);
    }
    const unsaved = new Node({ parent: node });
    expect([unsaved.isRoot(), unsaved.isLeaf(), unsaved.isDescendantOf(n[2])]).toEqual([false, true, true]);
  });
  expect(sent).toEqual([]);
  const partial = await Node.findById(node).select('name');
  for (const call of [
    () => partial.treeKeys(),
    () => partial.isLeaf(),
    () => partial.isRoot(),
    () => new Node().treeKeys(),
  ]) {
    expect(await codeOf(call)).toBe('TREE_NOT_BUILT');
  }
});

describe('appends', () => {
  const append = (name, parent = n[1.1]) => Node.create({ name, parent });

  test.runIf(hasTransactions)('cost three commands under a node that the last few reached, and else four', async () => {
    const costs = [];
    for (const [name, parent] of [
      ['p', 1.1],
      ['q', 1.1],
      ['r', 'p'],
      ['s', 1.2],
      ['t', 1.1],
      ['u', null],
    ]) {
      const sent = await db.commands(async () => {
        n[name] = await append(name, n[parent] ?? null);
      });
      costs.push(sent.length);
    }
    // On a cluster an insert cannot share a command with its parent's count, as an upsert would need the shard key.
    expect(costs).toEqual(isSharded ? [5, 5, 5, 6, 5, 5] : [4, 3, 3, 4, 3, 4]);
    expect(await db.shape(Node)).toMatch(/^1\(1.1\(p\(r\),q,t\),1.2\(1.2.1,1.2.2,s\),.*,u$/);
  });

  test.runIf(hasTransactions)('that start together share one transaction', async () => {
    const sent = await db.commands(() => Promise.all(times(200, (index) => append(index))));
    expect(sent.filter(({ commandName }) => commandName === 'commitTransaction')).toHaveLength(1);
    await append('last');
    expect(await db.shape(Node)).toContain(`1(1.1(${times(200, String)},last),`);
  });

  test('keep their order among inserts that ask for a key', async () => {
    const [p, q, r] = ['p', 'q', 'r'].map((name) => new Node({ name }));
    await Node.create([p, q, r.setPosition(...keyOfPlace([4, 1])), { name: 's', parent: r }]);
    expect(await db.shape(Node)).toMatch(/,p,q\(r\(s\)\)$/);
  });

  test('report a refusal as such, even with no time to wait', async () => {
    const Hasty = await db.model({ lockTimeoutMs: 0 });
    const parent = await Hasty.create({});
    const { _id } = await Hasty.create({ parent });
    await db.refuses(Hasty, 11000, () => Hasty.create({ _id, parent }));
  });

  test.each([
    ['just too large', { text: 'x'.repeat(2 ** 24) }],
    ['too large for a command', { text: 'x'.repeat(2 ** 24 + 2 ** 19) }],
    ['too large for the driver', { text: 'x'.repeat(2 ** 25) }],
    ['nested too deeply', times(190, String).reduce((inner) => ({ inner }), {})],
    ['nested too deeply for a command', times(250, String).reduce((inner) => ({ inner }), { end: 1 })],
  ])('fail alone if %s', async (_, extra) => {
    const Loose = await db.model({}, { extra: {} }, { minimize: false });
    const parent = await Loose.create({ name: 'R' });
    await Loose.create({ name: 'a', parent });
    const saves = [{ name: 'bad', extra }, { name: 'b' }, { name: 'bad', extra }, { name: 'c' }].map((fields) =>
      new Loose({ ...fields, parent }).save(),
    );
    const outcomes = await Promise.allSettled(saves);
    expect(outcomes.map(({ status }) => status)).toEqual(['rejected', 'fulfilled', 'rejected', 'fulfilled']);
    expect(await db.shape(Loose)).toBe('R(a,b,c)');
  });

  test('never replace a raw document that has the same _id', async () => {
    await append('p');
    const { insertedId: _id } = await db.collection(Node).insertOne({ name: 'raw' });
    await db.refuses(Node, 11000, () => Node.create({ _id, name: 'q', parent: n[1.1] }));
  });

  test("follow the connection's BSON options and their own", async () => {
    const connection = await db.connect({ ignoreUndefined: true });
    const Loose = await db.compile(db.schema({}, { extra: {} }, { minimize: false }), { connection });
    const parent = await Loose.create({ name: 'R' });
    await Loose.create({ name: 'a', parent, extra: new Map([['gone', undefined]]) });
    expect((await db.docs(Loose, { name: 'a' }))[0].extra).toEqual({});
    await expect(new Loose({ parent, extra: { 'a.b': 1 } }).save({ checkKeys: true })).rejects.toThrow("'.'");
    expect(await db.shape(Loose)).toBe('R(a)');
  });

  test('notice that raw writes have replaced every root', async () => {
    await db.clear(Node);
    await db.collection(Node).insertOne({ name: 'raw' });
    expect((await append('bare', null)).treeInfo.nv).toBeUndefined();
    await Node.rebuildTree({ order: '-name' });
    expect(await db.shape(Node)).toBe('raw,bare');
  });

  test('notice what happened in between, also behind the back of the plugin', async () => {
    const p = await append('p');
    await p.setPosition(...keyOfPlace([1, 1, 2])).save();
    expect(keyOf(await append('q'))).toBe(keyOfPlace([1, 1, 3]).join('/'));
    await db.refuses(Node, 11000, () => Node.create({ _id: p._id, parent: n[1.1] }));
    await append('r');
    await db.collection(Node).insertOne({ name: 'raw' });
    expect((await append('bare')).treeInfo.nv).toBeUndefined();
    await Node.rebuildTree();
    await append('s');
    expect(await db.shape(Node)).toMatch(/^1\(1.1\(p,q,r,bare,s\),/);
    await db.clear(Node);
    await db.refuses(Node, 'TREE_NODE_NOT_FOUND', () => append('t'));
  });
});

test('create of an array keeps its order although validators take their time', async () => {
  for (const options of [{}, { canNest: () => true }]) {
    const Checked = await db.model(options, {
      size: { type: Number, min: 0 },
      part: new mongoose.Schema({ label: { type: String, required: true } }),
    });
    const _id = new mongoose.Types.ObjectId();
    await Checked.create([
      { _id, name: 'p', size: 1, part: { label: 'x' } },
      { name: 'k', parent: _id },
      { name: 'q', size: 1 },
      { name: 'r' },
    ]);
    expect(await db.shape(Checked)).toBe('p(k),q,r');
  }
});

test('a key that was refused gives way to a parent that is set next', async () => {
  await db.refuses(Node, 'TREE_CYCLE', () => n[2.4].setPosition(31, 11).save());
  await n[2.4].set({ parent: null }).save();
  expect(await db.shape(Node)).toMatch(/2.3\),2.4\(/);
});

test('parent and parentId together must agree, in documents as in updates', async () => {
  const body = { parent: n[1].toJSON(), parentId: n[2].id };
  const writes = [
    () => Node.create(body),
    () => n[2.4].set({ ...body, parentId: n[1.2].id }).save(),
    () => Node.replaceOne({ name: '1.1' }, body),
    () => Node.updateOne({ name: '1.1' }, body),
  ];
  for (const write of writes) await expect(async () => write()).rejects.toThrow('different nodes');
  await n[1.1].set({ ...body, parent: undefined }).save();
  expect(await db.shape(Node)).toMatch(/,1.1\)$/);
});
