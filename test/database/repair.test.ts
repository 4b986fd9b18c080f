import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { flat } from '../support/checker.js';
import { codeOf, errorOf, keyOf, mongoose, names, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const [A, B] = [{ shop: 'A' }, { shop: 'B' }];

describe('damage', () => {
  const TREE = 'R(c,b(y,x),a),S';
  let Node;
  let n;

  beforeAll(async () => {
    Node = await db.model({ scope: 'shop' }, { shop: String }, { timestamps: true });
  });

  beforeEach(async () => {
    await db.clear(Node);
    n = { ...(await db.plant(Node, 'other(o1,o2)', B)), ...(await db.plant(Node, TREE, A)) };
    await n.o1.deleteOne();
  });

  const damage = (name, update) => Node.collection.updateOne({ name }, update);
  const nameOf = (id) => Object.values(n).find((node) => node._id.equals(id)).name;
  const spelt = (problems) => problems.map(({ kind, id }) => `${kind} ${nameOf(id)}`).sort();
  const set = (field, value) => () => ({ $set: { [`treeInfo.${field}`]: value } });

  test.each([
    ['nv', set('nv', 99), ['wrong-key b'], TREE],
    ['sdv', set('sdv', 'x'), ['wrong-key b'], TREE],
    ['path', set('path', [new mongoose.Types.ObjectId()]), ['wrong-path b'], TREE],
    ['depth', set('depth', 7), ['wrong-depth b'], TREE],
    ['sortKey', set('sortKey', 'zzz'), ['wrong-sort-key b'], TREE],
    ['sortKey, with one that is well formed', set('sortKey', 'b1b9'), ['wrong-sort-key b'], TREE],
    ['nvDivDv', set('nvDivDv', 1), ['wrong-nv-div-dv b'], TREE],
    ['childCount', set('childCount', 0), ['wrong-child-count b'], TREE],
    ['the whole treeInfo', () => ({ $unset: { treeInfo: 1 } }), ['missing-tree-info b'], 'R(c,a,b(y,x)),S'],
  ])('to %s is reported and repaired', async (_, update, problems, repaired) => {
    await damage('b', update());
    const before = await db.docs(Node);
    const report = await Node.verifyTree();
    expect([report.ok, report.checked, spelt(report.problems)]).toEqual([false, 9, problems]);
    const dry = await Node.rebuildTree({ scope: A, dryRun: true });
    expect(await db.docs(Node)).toEqual(before);
    expect(await Node.rebuildTree({ scope: A })).toEqual(dry);
    expect([await db.shape(Node, A), (await Node.verifyTree()).ok]).toEqual([repaired, true]);
    const changed = (await db.docs(Node)).filter((doc, index) => JSON.stringify(doc) !== JSON.stringify(before[index]));
    expect([names(changed), dry.changed]).toEqual(repaired === TREE ? ['b', 1] : ['b,y,x,a', 4]);
    expect(changed[0].updatedAt).toEqual(n.b.updatedAt);
  });

  test('a duplicate key', async () => {
    await damage('a', { $set: { treeInfo: n.c.toObject().treeInfo } });
    expect(spelt((await Node.verifyTree()).problems)).toEqual(['duplicate-key a', 'duplicate-key c']);
    await Node.rebuildTree();
    expect([await db.shape(Node, A), keyOf(await Node.findById(n.o2))]).toEqual(['R(c,a,b(y,x)),S', '3/2']);
  });

  test('a parent id that was changed behind the back of the plugin is the truth', async () => {
    await damage('y', { $set: { parentId: n.R._id } });
    expect(spelt((await Node.verifyTree()).problems)).toEqual(
      expect.arrayContaining(['wrong-child-count R', 'wrong-child-count b', 'wrong-key y', 'wrong-path y']),
    );
    await Node.rebuildTree();
    expect(await db.shape(Node, A)).toBe('R(c,b(x),a,y),S');
  });

  test.each([
    ['missing-parent', () => new mongoose.Types.ObjectId(), ['missing-parent b']],
    ['parent-in-other-scope', () => n.other._id, ['parent-in-other-scope b']],
    ['cycle', () => n.x._id, ['cycle b', 'cycle x']],
    ['cycle of one', () => n.b._id, ['cycle b']],
  ])('%s stops a rebuild, unless orphans become roots', async (_, parentId, problems) => {
    await damage('b', { $set: { parentId: parentId() } });
    expect(spelt((await Node.verifyTree()).problems)).toEqual([...problems, 'wrong-child-count R']);
    const before = await db.docs(Node);
    const [refused, preview] = [await errorOf(() => Node.rebuildTree()), await Node.rebuildTree({ dryRun: true })];
    expect([refused.code, spelt(refused.problems), await db.docs(Node)]).toEqual(['TREE_NOT_BUILT', problems, before]);
    expect([preview.changed, spelt(preview.problems)]).toEqual([0, problems]);
    expect(spelt((await Node.rebuildTree({ orphans: 'makeRoots' })).problems)).toEqual(problems);
    expect(await db.shape(Node, A)).toBe('R(c,a),S,b(y,x)');
  });

  test('verifyTree sends no write', async () => {
    await damage('b', set('depth', 7)());
    const sent = await db.commands(() => Node.verifyTree());
    expect([...new Set(sent.map(({ commandName }) => commandName))].sort()).toEqual([
      'aggregate',
      'find',
      'listIndexes',
    ]);
  });
});

test('rebuildTree takes an order, reports progress, and finishes even if the listener throws', async () => {
  const Node = await db.model({}, { rank: Number });
  await db.collection(Node).insertMany(times(2500, (index) => ({ name: `${index}`, rank: index })));
  const seen = [];
  expect(await Node.rebuildTree({ order: '-rank', onProgress: ({ checked }) => seen.push(checked) })).toEqual({
    checked: 2500,
    changed: 2500,
    problems: [],
  });
  expect([seen, (await db.tree(Node))[0].name]).toEqual([[1000, 2000, 2500], '2499']);
  await expect(Node.rebuildTree({ order: 'rank', onProgress: () => JSON.parse('') })).rejects.toThrow(SyntaxError);
  expect((await db.tree(Node))[0].name).toBe('0');
});

test('rebuildTree refuses a tree that is too deep', async () => {
  const Node = await db.model({ maxDepth: 2 }, { _id: Number });
  await db.collection(Node).insertMany([{ _id: 1, parentId: 2 }, { _id: 2, parentId: 3 }, { _id: 3 }]);
  await db.refuses(Node, 'TREE_LIMIT', () => Node.rebuildTree());
});

describe('a tree that is not built', () => {
  const legacy = async () => {
    const Node = await db.model({ scope: 'shop' }, { _id: String, shop: String });
    await db.collection(Node).insertMany([
      { _id: 'a', name: 'a', ...A },
      { _id: 'b', name: 'b', parentId: 'a', ...A },
    ]);
    return Node;
  };

  test('stores parent ids alone until rebuildTree has run, while other scopes work', async () => {
    const Node = await legacy();
    await Node.create({ _id: 'c', name: 'c', parent: 'a', ...A });
    await Node.insertMany([
      { _id: 'd', name: 'd', ...A },
      { _id: 'z', name: 'z', ...B },
    ]);
    await Node.updateOne({ _id: 'e' }, { name: 'e', parent: 'd', ...A }, { upsert: true });
    await (await Node.findById('b')).set({ parent: 'c' }).save();
    await Node.replaceOne({ _id: 'c' }, { name: 'C' });
    await db.refuses(Node, 11000, () =>
      Node.insertMany([
        { _id: 'f', ...A },
        { _id: 'a', ...A },
      ]),
    );
    await db.refuses(Node, 11000, () =>
      Node.insertMany([
        { _id: 'f', ...A },
        { _id: 'f', ...A },
      ]),
    );
    expect([await db.docs(Node, { ...A, treeInfo: { $exists: true } }), await db.shape(Node, B)]).toEqual([[], 'z']);
    await Node.rebuildTree();
    expect(await db.shape(Node, A)).toBe('a(C(b)),d(e)');
    expect(names(await Node.getRoots({ scope: A }))).toBe('a,d');
  });

  test('refuses deletes and tree calls', async () => {
    const Node = await legacy();
    const [a, b] = await Node.find();
    const scope = { scope: A };
    const calls = [
      ...[
        'getChildren',
        'getDescendants',
        'getAncestors',
        'getParent',
        'getSiblings',
        'getTree',
        'isRoot',
        'treeKeys',
        'moveUp',
      ].map((name) => () => b[name]()),
      ...['getRoots', 'getLeaves', 'getTree'].map((name) => () => Node[name](scope)),
      async () => (await Node.findById('a').select('shop')).getDescendants(),
      () => a.deleteOne(),
      () => Node.deleteMany({}),
      () => a.setPosition(2, 1).save(),
      () => a.addChild({ _id: 'new' }),
      () => Node.importTree({ _id: 'new' }, scope),
      () => Node.findOrCreateByPath(['new'], { ...scope, defaults: { _id: 'new' } }),
      () => Node.getRoots(scope).select('name').cursor().next(),
    ];
    for (const call of calls) await db.refuses(Node, 'TREE_NOT_BUILT', call);
  });

  test('can be built while the application writes', async () => {
    const Node = await db.model({}, { _id: Number });
    const Application = await db.compile(db.schema({}, { _id: Number }), {
      connection: await db.connect(),
      collection: Node.collection.collectionName,
    });
    await db.collection(Node).insertMany(times(3000, (index) => ({ _id: index, parentId: index ? index >> 3 : null })));
    let count = 0;
    let isBuilt = false;
    const writing = (async () => {
      for (let more = 5; more > 0; more -= isBuilt ? 1 : 0)
        await Application.create({ _id: 3000 + count++, parent: count });
    })();
    await Node.rebuildTree();
    isBuilt = true;
    await writing;
    expect(flat(await db.tree(Node))).toHaveLength(3000 + count);
  });
});

test('a newer format version stops structural writes, and says why', async () => {
  const Node = await db.model();
  const { a } = await db.plant(Node, 'a');
  expect(await db.records(Node).findOneAndUpdate({}, { $set: { format: 4 } })).toMatchObject({ format: 3 });
  for (const call of [() => Node.create({}), () => a.deleteOne(), () => Node.rebuildTree()])
    expect(await codeOf(call)).toBe('TREE_UNSUPPORTED_WRITE');
  await expect(Node.create({})).rejects.toThrow('format version 4');
  expect([names(await Node.getRoots()), (await db.records(Node).findOne()).format]).toEqual(['a', 4]);
});

test('documents in format 1, as written out here, are sound and writable', async () => {
  const Node = await db.model({}, { _id: String });
  const info = (path, [nv, dv, snv, sdv], sortKey, childCount) => ({
    path,
    depth: path.length,
    nv,
    dv,
    snv,
    sdv,
    nvDivDv: nv / dv,
    sortKey,
    childCount,
    stamp: 1.79e15,
  });
  await db.collection(Node).insertMany([
    { _id: 'a', name: 'a', parentId: null, treeInfo: info([], [2, 1, 3, 1], 'b2', 1) },
    { _id: 'b', name: 'b', parentId: 'a', treeInfo: info(['a'], [32, 11, 35, 12], 'b2c10', 0) },
  ]);
  await db.records(Node).insertOne({ _id: '[]', format: 1, stamp: 1.79e15, owner: 'gone', until: null });
  expect((await Node.verifyTree()).ok).toBe(true);
  await Node.updateOne({ _id: 'a' }, { parent: await Node.create({ _id: 'c', name: 'c' }) });
  expect(await db.shape(Node)).toBe('c(a(b))');
});

test('rebuildTree reads a parent id that was stored as a hex string', async () => {
  const Node = await db.model();
  const { insertedId } = await db.collection(Node).insertOne({ name: 'a' });
  await db.collection(Node).insertOne({ name: 'b', parentId: `${insertedId}` });
  await Node.rebuildTree();
  expect([await db.shape(Node), await Node.countDocuments({ parent: `${insertedId}` })]).toEqual(['a(b)', 1]);
});

test('a root whose parent id is the empty string is reported, and mended', async () => {
  const Node = await db.model();
  const { e } = await db.plant(Node, 'a,e(x)');
  await db.collection(Node).updateOne({ name: 'e' }, { $set: { parentId: '' } });
  expect((await Node.verifyTree()).problems.map(({ kind, id }) => `${kind} ${id}`)).toEqual([`missing-parent ${e.id}`]);
  expect([(await Node.rebuildTree()).changed, await db.shape(Node)]).toEqual([1, 'a,e(x)']);
});

test('a scope that holds an array is refused with its node', async () => {
  const Node = await db.model({ scope: 'shop' }, { shop: Number });
  const { b } = await db.plant(Node, 'a,b', { shop: 1 });
  await db.collection(Node).updateOne({ name: 'b' }, { $set: { shop: [1, 2] } });
  for (const call of ['verifyTree', 'rebuildTree'])
    await expect(Node[call]()).rejects.toMatchObject({ code: 'TREE_UNSUPPORTED_WRITE', ids: [b._id] });
});

test.each([
  ['a root', null, 0],
  ['a cycle', 4000, 4000],
])(
  'verifyTree takes few commands for a chain of 4,000 rows that are not built, and end in %s',
  async (_, top, cycles) => {
    const Node = await db.model({}, { _id: Number });
    await db.collection(Node).insertMany(times(4000, (i) => ({ _id: i + 1, parentId: i || top })));
    let problems;
    const sent = await db.commands(async () => ({ problems } = await Node.verifyTree()));
    const count = (kind) => problems.filter((problem) => problem.kind === kind).length;
    expect([count('missing-tree-info'), count('cycle'), problems.length]).toEqual([4000, cycles, 4000 + cycles]);
    expect(sent.length).toBeLessThan(100);
  },
);
