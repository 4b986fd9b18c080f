import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { spell } from '../support/checker.js';
import { codeOf, keyOf, mongoose, names, stagesOf, useDatabase } from '../support/harness.js';

const db = useDatabase();
const [A, B] = [{ shop: 'A' }, { shop: 'B' }];

describe('scopes', () => {
  let Node;
  let n;
  const shapes = async () => [await db.shape(Node, A), await db.shape(Node, B)];

  beforeAll(async () => {
    Node = await db.model({ scope: 'shop' }, { shop: { type: String, required: true } });
  });

  beforeEach(async () => {
    await db.clear(Node);
    n = { ...(await db.plant(Node, 'R(a(x),b)', A)), ...(await db.plant(Node, 'S(c)', B)) };
  });

  test('each has its own keys, and a sort keeps each together', async () => {
    expect([keyOf(n.R), keyOf(n.S), n.R.isSiblingOf(n.S)]).toEqual(['1/1', '1/1', false]);
    expect(names(await Node.find().sort('nvDivDv'))).toBe('R,a,x,b,S,c');
    expect(names(await Node.find().sort('-nvDivDv'))).toBe('c,S,b,x,a,R');
    expect(await stagesOf(Node.find(A).sort('nvDivDv'))).not.toContain('SORT');
    expect(names(await Node.getDescendantsOf([n.S.id, n.a.id]))).toBe('x,c');
    expect(await Node.getCommonAncestor([n.a, n.c])).toBeNull();
    expect(
      (await Node.find({ parent: null }).sort('nvDivDv').populate('children')).map((root) => names(root.children)),
    ).toEqual(['a,b', 'c']);
  });

  test('a call that names no node needs the scope', async () => {
    const calls = {
      getRoots: [],
      getLeaves: [],
      getTree: [],
      findByPath: [['R']],
      findOrCreateByPath: [['R']],
      sortRoots: ['name'],
      importTree: [[]],
    };
    for (const [name, args] of Object.entries(calls)) {
      for (const scope of [undefined, {}, { shop: undefined }, { shop: { $ne: null } }, { ...A, other: 1 }]) {
        expect(await codeOf(() => Node[name](...args, { scope }))).toBe('TREE_INVALID_OPTION');
      }
      await Node[name](...args, { scope: A });
    }
    expect(spell(await Node.getTree({ scope: B }))).toBe('S(c)');
    expect([(await Node.verifyTree()).checked, (await Node.verifyTree({ scope: B })).checked]).toEqual([6, 2]);
  });

  test('a new node inherits the scope ahead of validation', async () => {
    const child = new Node({ name: 'd', parent: n.S });
    expect(child.shop).toBe('B');
    await child.save();
    await (await Node.findById(n.S).select('_id')).addChild({ name: 'e' });
    await new Node({ name: 'f' }).moveTo({ before: n.c.id });
    await n.c.findOrCreateByPath(['g']);
    expect(await shapes()).toEqual(['R(a(x),b)', 'S(f,c(g),d,e)']);
  });

  test.each([
    ['a new node', () => Node.create({ ...A, parent: n.S })],
    ['a parent', () => n.a.set({ parent: n.S }).save()],
    ['a neighbour', () => n.a.moveTo({ after: n.S })],
    ["a child's scope alone", () => Node.updateOne({ name: 'a' }, B)],
    ['an imported node', () => Node.importTree({ ...A }, { parent: n.S })],
    [
      'a row under a row',
      () =>
        Node.insertMany([
          { ...A, _id: n.R.id.replace(/^./, 'f') },
          { ...B, parentId: n.R.id.replace(/^./, 'f') },
        ]),
    ],
  ])('%s of another tree is refused', (_, call) => db.refuses(Node, 'TREE_SCOPE_MISMATCH', call));

  test('a subtree is carried over with its root, or along with a new parent', async () => {
    await n.a.set({ ...B, parent: n.c }).save();
    expect(await shapes()).toEqual(['R(b)', 'S(c(a(x)))']);
    await Node.updateOne({ name: 'S' }, A);
    expect(await shapes()).toEqual(['R(b),S(c(a(x)))', '']);
    await Node.updateMany(A, B);
    expect(await shapes()).toEqual(['', 'R(b),S(c(a(x)))']);
    await (await Node.findById(n.x)).set(A).moveTo({ parent: null });
    await n.S.copyTo({ parent: n.x });
    expect(await shapes()).toEqual(['x(S(c(a)))', 'R(b),S(c(a))']);
  });

  test('a replacement or overwrite that omits the scope keeps it', async () => {
    await Node.replaceOne({ name: 'a' }, { name: 'a2' });
    await n.b.overwrite({ name: 'b2' }).save();
    expect(await shapes()).toEqual(['R(a2(x),b2)', 'S(c)']);
  });

  test('children populate from an index, whatever is selected', async () => {
    const [{ find, filter }] = await db.queries(() => n.R.populate('children', 'name'));
    const explained = await db.connection.db.command({ explain: { find, filter }, verbosity: 'queryPlanner' });
    expect([names(n.R.children), JSON.stringify(explained).includes('COLLSCAN')]).toEqual(['a,b', false]);
  });

  test('a chained condition cannot replace the scope', async () => {
    expect(await Node.getRoots({ scope: A }).where(B)).toEqual([]);
  });

  test('an upsert goes to the tree that its filter names, and an inherited scope follows the parent', async () => {
    await Node.updateOne({ name: 'p', shop: { $in: ['B', 'B'] } }, { name: 'p' }, { upsert: true });
    await Node.updateOne({ name: 'q', shop: { $all: ['B'] } }, { name: 'q' }, { upsert: true });
    await new Node({ name: 'r', parent: n.R }).set({ parent: n.c }).save();
    expect(await shapes()).toEqual(['R(a(x),b)', 'S(c(r)),p,q']);
  });

  test("a replacement takes its parent's scope only if it inserts", async () => {
    const [filter, replacement] = [{ _id: n.a._id }, { name: 'a', parent: n.c }];
    for (const call of [
      () => Node.replaceOne(filter, replacement),
      () => Node.findOneAndReplace(filter, replacement),
      () => Node.bulkWrite([{ replaceOne: { filter, replacement } }]),
    ])
      await db.refuses(Node, 'TREE_SCOPE_MISMATCH', call);
    await Node.replaceOne({ name: 'new' }, { name: 'new', parent: n.c }, { upsert: true });
    await Node.replaceOne(filter, { ...replacement, ...B });
    expect(await shapes()).toEqual(['R(b)', 'S(c(new,a(x)))']);
  });

  test('a new node whose moveTo has failed still takes the scope of its next parent', async () => {
    const node = new Node({ name: {}, parent: n.a });
    await expect(node.moveTo({ parent: n.b })).rejects.toThrow('validation failed');
    await node.set({ name: 'new' }).moveTo({ parent: n.c });
    expect(await shapes()).toEqual(['R(a(x),b)', 'S(c(new))']);
  });

  test('a delete may span trees, or take whole ones', async () => {
    await Node.deleteMany({ name: { $in: ['a', 'c'] } });
    expect(await shapes()).toEqual(['R(b)', 'S']);
    expect((await Node.deleteMany(A)).deletedCount).toBe(2);
    expect(await shapes()).toEqual(['', 'S']);
    expect((await Node.deleteMany({})).deletedCount).toBe(1);
  });

  test("the plugin's commands carry the scope, apart from look-ups by id", async () => {
    const sent = await db.commands(async () => {
      const added = await n.a.addChild({ name: 'y' }, { index: 0 });
      await n.b.setPosition(3, 2).save();
      await n.a.moveTo({ parent: n.b, sortedBy: 'name' });
      await n.a.sortChildren('name');
      await n.a.copyTo({ after: n.R });
      await Node.sortRoots('-name', { scope: A });
      await Promise.all([
        n.R.getTree(),
        n.R.getChildren(),
        added.getAncestors(),
        added.getSiblings(),
        added.getOutlineNumber(),
        Node.getLeaves({ scope: A }),
      ]);
      await Node.findOrCreateByPath(['R', 'z'], { scope: A });
      await Node.verifyTree({ scope: A });
      await Node.rebuildTree({ scope: A });
      await n.b.deleteOne();
    });
    const filters = sent
      .filter((command) => command[command.commandName] === Node.collection.collectionName && !command.listIndexes)
      .flatMap(
        ({ filter, query, pipeline, updates, deletes, documents }) =>
          documents ?? (updates ?? deletes)?.map(({ q }) => q) ?? [filter ?? query ?? pipeline[0].$match],
      );
    const isScoped = (filter) => filter.shop === 'A' || filter.$and?.some(isScoped) || filter.$or?.every(isScoped);
    const isLookUp = (filter) =>
      Object.keys(filter).join() === '_id' || filter.$or?.every((part) => isLookUp(part) || isScoped(part));
    expect(filters.length).toBeGreaterThan(50);
    expect(filters.filter((filter) => !isScoped(filter) && !isLookUp(filter))).toEqual([]);
    expect(
      sent
        .flatMap(({ updates, deletes }) => updates ?? deletes ?? [])
        .filter(({ q }) => !isScoped(q) && q._id !== '["sA"]'),
    ).toEqual([]);
  });
});

test('a scope may be several fields, nested ones and ones with a default', async () => {
  const Node = await db.model(
    { scope: ['owner.org', 'menu'] },
    { owner: { org: Number, team: String }, menu: { type: String, default: 'main' } },
  );
  const root = await Node.create({ name: 'R', owner: { org: 1 }, menu: 'footer' });
  const child = await Node.create({ name: 'a', parent: root });
  await Node.replaceOne({ name: 'a' }, { name: 'a' });
  await child.overwrite({ name: 'b' }).save();
  await Node.updateOne({ name: 'R' }, { owner: { org: 2, team: 'x' } });
  expect(await db.shape(Node, { 'owner.org': 2, menu: 'footer' })).toBe('R(b)');
  expect(spell(await Node.getTree({ scope: { owner: { org: '2' }, menu: 'footer' } }))).toBe('R(b)');
  await Node.replaceOne({ name: 'new' }, { name: 'new' }, { upsert: true });
  expect(await db.shape(Node, { menu: 'main' })).toBe('new');
});

test('a scope inside a subdocument is read as it is stored, past any getter', async () => {
  const owner = new mongoose.Schema({ org: { type: Number, get: (org) => `#${org}` }, team: String });
  const Node = await db.model({ scope: 'owner.org' }, { owner });
  await Node.insertMany(['R', 'S'].map((name) => ({ name, owner: { org: 1 } })));
  const S = await Node.findOne({ name: 'S' });
  await Node.create({ name: 'c', parentId: S._id, owner: { org: 1 } });
  await Node.updateOne({ _id: S._id }, { owner: { org: 1, team: 'x' } });
  await Node.updateOne({ name: 'new' }, { $setOnInsert: { owner: { org: 1 } } }, { upsert: true });
  expect(await db.shape(Node)).toBe('R,S(c),new');
});

test("an upsert's node goes into the tree that its nested default, its filter or its own fields name", async () => {
  const fields = { owner: { org: { type: Number, default: 1 }, team: String } };
  const Node = await db.model({ scope: 'owner.org', lockTimeoutMs: 2000 }, fields);
  const upsert = { upsert: true };
  await Node.replaceOne({ name: 'a' }, { name: 'a' }, upsert);
  await Node.replaceOne({ 'owner.org': 2, name: 'b' }, { name: 'b', owner: { team: 'x' } }, upsert);
  await Node.updateOne({ 'owner.org': null, name: 'c' }, { $setOnInsert: { 'owner.org': 3 } }, upsert);
  expect(await Promise.all([1, 2, 3].map((org) => db.shape(Node, { 'owner.org': org })))).toEqual([...'abc']);
});

describe('discriminators', () => {
  let count = 0;
  const withTypes = async (options) => {
    const Base = await db.model(options, {}, { discriminatorKey: 'kind' });
    const type = (value, fields) => Base.discriminator(`${value}${++count}`, new mongoose.Schema(fields), value);
    return { Base, Folder: type('folder', { color: String }), File: type('file', { size: Number }) };
  };

  test('share one tree', async () => {
    const { Base, Folder, File } = await withTypes({});
    const docs = await Folder.create({ name: 'docs' });
    const file = await File.create({ name: 'a', size: 1, parent: docs });
    await Folder.insertMany([{ name: 'b', parent: docs }]);
    await File.updateOne({ name: 'a' }, { parent: await Folder.findOrCreateByPath(['docs', 'a']) });
    await Base.importTree({ name: 'c', kind: 'file', size: 2 }, { parent: docs });
    expect(await db.shape(Base)).toBe('docs(b,a(a),c)');
    expect(names(await docs.getChildren())).toBe('b,a,c');
    expect((await File.findById(file).populate('parent')).parent).toBeInstanceOf(Folder);
    const [root] = await Base.getTree();
    expect(root.children[1].children[0]).toBeInstanceOf(File);
    expect((await (await docs.copyTo({ parent: null })).getLeaves()).map((leaf) => leaf.size)).toEqual([
      undefined,
      1,
      2,
    ]);
    expect((await Folder.deleteMany({ name: 'docs' })).deletedCount).toBe(2);
    expect(await db.shape(Base)).toBe('');
  });

  test('have a tree each if the scope names their key', async () => {
    const { Base, Folder, File } = await withTypes({ scope: 'kind' });
    const [folder, file] = [await Folder.create({ name: 'F' }), await File.create({ name: 'f' })];
    await folder.addChild({ name: 'G' });
    await File.importTree([{ name: 'g' }]);
    expect([keyOf(file), spell(await Folder.getTree()), names(await File.getRoots())]).toEqual(['1/1', 'F(G)', 'f,g']);
    await db.refuses(Base, 'TREE_SCOPE_MISMATCH', () => File.create({ parent: folder }));
    await db.refuses(Base, 'TREE_SCOPE_MISMATCH', () => Base.create({ parent: folder }));
    await File.deleteMany({});
    expect(await db.shape(Base)).toBe('F(G)');
  });

  test('may be given the plugin again, but not alone', async () => {
    const Base = await db.model();
    const Again = Base.discriminator('Again', db.schema());
    await Again.init();
    await Again.create({ name: 'b', parent: await Base.create({ name: 'a' }) });
    expect([await db.shape(Base), (await Base.listIndexes()).length]).toEqual(['a(b)', 5]);
    const Plain = await db.compile(new mongoose.Schema({}));
    expect(await codeOf(() => Plain.discriminator('Alone', db.schema()))).toBe('TREE_INVALID_OPTION');
  });
});

test.each([
  [{ $exists: false }, 'null,set'],
  [{ $exists: true }, 'missing'],
  [{ $type: 'null' }, 'missing,set'],
  [{ $not: { $type: 'null' } }, 'null'],
  [{ $ne: 'A' }, 'set'],
  [null, 'set'],
])('a missing scope and a null one are one tree, of which deleteMany by %j leaves %s', async (shop, left) => {
  const Node = await db.model({ scope: 'shop' }, { shop: String });
  await Node.insertMany([{ name: 'missing' }, { name: 'null', shop: null }, { name: 'set', shop: 'A' }]);
  const { deletedCount } = await Node.deleteMany({ shop });
  const roots = [...(await db.tree(Node, { shop: null })), ...(await db.tree(Node, A))];
  expect([spell(roots), deletedCount + roots.length]).toEqual([left, 3]);
});

test('reads that start from an id alone find out that its tree is not built', async () => {
  const Node = await db.model({ scope: 'shop' }, { _id: String, shop: String });
  await db.collection(Node).insertMany([
    { _id: 'R', ...A },
    { _id: 'a', parentId: 'R', ...A },
  ]);
  await Node.create([
    { _id: 'S', ...B },
    { _id: 'b', name: 'b', parent: 'S', ...B },
  ]);
  const partial = await Node.findById('R').select('_id');
  for (const read of [
    () => Node.getDescendantsOf(['S', 'R']),
    () => partial.getChildren(),
    () => partial.getDescendants(),
  ])
    expect(await codeOf(read)).toBe('TREE_NOT_BUILT');
  expect(names(await Node.getDescendantsOf('S'))).toBe('b');
});

test.each([
  ['its own', { type: String, default: 'main' }, {}],
  ["the subdocument's", String, { shop: 'main' }],
])(
  'a scope in a subdocument gives way to the stored one if it is %s default, and not if it is set',
  async (_, shop, whole) => {
    const owner = { type: new mongoose.Schema({ shop }, { _id: false }), default: () => ({ ...whole }) };
    const Node = await db.model({ scope: 'owner.shop' }, { owner });
    const { R, a } = await db.plant(Node, 'R(a),S', { 'owner.shop': 'A' });
    await Node.replaceOne({ _id: a._id }, { name: 'a2' });
    await Node.replaceOne({ name: 'S' }, { name: 'S2' });
    await Node.create({ name: 'b', parent: R });
    expect(await db.shape(Node, { 'owner.shop': 'A' })).toBe('R(a2,b),S2');
    const stranger = new Node({ name: 'c' });
    stranger.owner.shop = 'B';
    await db.refuses(Node, 'TREE_SCOPE_MISMATCH', () => stranger.set({ parent: R }).save());
    const saved = await Node.create([{ name: 'd' }, { name: 'e' }], { ordered: true });
    expect(names(await saved[0].getSiblings())).toBe('e');
  },
);
