/** `moveMany`, `mergeInto` and `syncTree`, which each change many nodes at once. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { nestPaths } from '../../src/index.js';
import { flat, parse, spell } from '../support/checker.js';
import { errorOf, hasTransactions, isSharded, mongoose, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const START = 'R(a(a1),b,c,d),S(x,y)';
const counts = (insertedCount, modifiedCount, movedCount, deletedCount) => ({
  insertedCount,
  modifiedCount,
  movedCount,
  deletedCount,
});
const byPath = { pathField: 'name' };

describe.each([
  ['a plain schema', {}],
  ['a schema that tracks edits', { timestamps: true, optimisticConcurrency: true }],
])('%s', (_, schemaOptions) => {
  let Node;
  let n;
  const events = [];
  const withIds = (nodes) =>
    nodes.map(({ name, children }) => ({ _id: n[name]?.id, name, children: withIds(children) }));
  const input = (text) => withIds(parse(text));

  beforeAll(async () => {
    const options = {
      canNest: (parent, child) => !(parent?.name === 'y' && child.name === 'c'),
      afterMove: (event) => events.push(event),
    };
    const fields = {
      name: { type: String, maxLength: 9 },
      code: { type: Number, unique: true, sparse: true },
      tags: [{ label: String }],
    };
    Node = await db.model(options, fields, schemaOptions);
  });

  beforeEach(async () => {
    await db.clear(Node);
    n = await db.plant(Node, START);
    events.length = 0;
  });

  test.each([
    [() => [[n.d, n.a], { before: n.y }], 'R(b,c),S(x,d,a(a1),y)', 2],
    [() => [[n.a, n.a1, n.b, n.a], { parent: n.R, index: 1 }], 'R(c,a(a1),b,d),S(x,y)', 2],
    [() => [[n.x.id, n.b.id, n.d.id], { after: n.b.id }], 'R(a(a1),x,b,d,c),S(y)', 3],
    [() => [[n.c, n.a], { parent: null }], 'R(b,d),S(x,y),c,a(a1)', 2],
    [() => [[n.x, n.y], { parent: n.R, index: -3 }], 'R(a(a1),b,c,x,y,d),S', 2],
    [() => [[], { parent: n.R }], START, 0],
  ])('moveMany, case %#', async (args, shape, movedCount) => {
    expect([await Node.moveMany(...args()), await db.shape(Node)]).toEqual([{ movedCount }, shape]);
  });

  test('moveMany shows the given documents their places, and tells of each', async () => {
    await Node.moveMany([n.d, n.a, n.a1], { before: n.y });
    expect([n.d.parentId, n.a1.treeInfo.path.map(String)]).toEqual([n.S._id, [n.S.id, n.a.id]]);
    expect(events.map(({ node, from, to, reparented }) => [node.name, from.index, to.index, reparented])).toEqual([
      ['d', 3, 1, []],
      ['a', 0, 2, []],
    ]);
  });

  test.each([
    ['TREE_CYCLE', () => Node.moveMany([n.x, n.a], { parent: n.a1 })],
    ['TREE_CYCLE', () => Node.moveMany([n.a, n.a1], { after: n.a1 })],
    ['TREE_RULE', () => Node.moveMany([n.b, n.c], { parent: n.y })],
    ['TREE_NODE_NOT_FOUND', () => Node.moveMany([n.b, new Node()], { parent: n.y })],
    ['TREE_INVALID_OPTION', () => Node.moveMany(n.b, { parent: n.y })],
    ['TREE_INVALID_OPTION', () => Node.moveMany([n.b], { parent: n.y, sortedBy: 'name' })],
    ['TREE_CYCLE', () => n.R.mergeInto(n.a1)],
    ['TREE_CYCLE', () => n.b.mergeInto(n.b)],
    ['TREE_RULE', () => n.R.mergeInto(n.y)],
    ['TREE_NODE_NOT_FOUND', () => n.b.mergeInto(new Node())],
    ['TREE_NODE_NOT_FOUND', () => Node.hydrate({ _id: new Node()._id }).mergeInto(n.b)],
    ['TREE_INVALID_OPTION', () => Node.deleteOne({ name: 'a' }, { onDelete: 'reparant' })],
    ['TREE_HAS_CHILDREN', () => Node.findByIdAndDelete(n.a.id, { onDelete: 'restrict' })],
    ['TREE_INVALID_OPTION', () => Node.syncTree(input('R(a(a1),b,c),S(x,y)'))],
    ['TREE_INVALID_OPTION', () => Node.syncTree(input('R(a(a1),b,c,d,b),S(x,y)'))],
    ['TREE_INVALID_OPTION', () => Node.syncTree(input('x,y,b'), { parent: n.S })],
    ['TREE_INVALID_OPTION', () => Node.syncTree(parse('T,T'), { ...byPath, missing: 'keep' })],
    ['TREE_INVALID_OPTION', () => Node.syncTree([{ code: 'seven' }], { key: 'code', missing: 'keep' })],
    ['TREE_INVALID_OPTION', () => Node.syncTree([], { key: 'nothing' })],
    ['TREE_RULE', () => Node.syncTree(input('R(a(a1),b,d),S(x,y(c))'))],
    ['TREE_RULE', () => Node.syncTree(input('R(a(a1),b,d),S(x,y(c))'), { dryRun: true })],
  ])('%s, case %#, leaves all as it was', (code, call) => db.refuses(Node, code, call));

  test('mergeInto returns the target as it is now, and tells whose parent changed', async () => {
    const target = await n.R.mergeInto(n.S);
    // Older Mongoose leaves this flag alone in deleteOne.
    const plain = await (await db.compile(new mongoose.Schema())).create({});
    await plain.deleteOne();
    expect([await db.shape(Node), target.treeInfo.childCount, n.R.$isDeleted()]).toEqual([
      'S(x,y,a(a1),b,c,d)',
      6,
      plain.$isDeleted(),
    ]);
    expect(events.map(({ node, to, reparented }) => [node.name, to, reparented])).toEqual([
      ['R', null, [n.a._id, n.b._id, n.c._id, n.d._id]],
    ]);
    expect((await n.a.mergeInto(n.S.id)).treeInfo.childCount).toBe(6);
  });

  test.each([
    [(options) => n.a.deleteOne(options), { deletedCount: 1 }],
    [(options) => Node.deleteOne({ name: 'a' }, options), { deletedCount: 1 }],
    [(options) => Node.deleteMany({ name: 'a' }, options), { deletedCount: 1 }],
    [(options) => Node.findOneAndDelete({ name: 'a' }, options), { name: 'a' }],
    [
      (options) => Node.bulkWrite([{ deleteOne: { filter: { name: 'a' } } }], options),
      { deletedCount: 1, matchedCount: 0 },
    ],
  ])('onDelete on delete call %# overrides the option', async (call, result) => {
    expect(await call({ onDelete: 'reparent' })).toMatchObject(result);
    expect([await db.shape(Node), events[0].reparented]).toEqual(['R(a1,b,c,d),S(x,y)', [n.a1._id]]);
  });

  test('syncTree by path keeps what is missing in its slot', async () => {
    const sync = (options) =>
      Node.syncTree(nestPaths([['S', 'y', 'z'], ['T']]), { ...byPath, missing: 'keep', ...options });
    expect([await sync({ dryRun: true }), await db.shape(Node)]).toEqual([counts(2, 0, 0, 0), START]);
    expect([await sync(), await db.shape(Node)]).toEqual([counts(2, 0, 0, 0), 'R(a(a1),b,c,d),S(x,y(z)),T']);
  });

  test('syncTree renames, moves, inserts and deletes at once, and then writes nothing', async () => {
    await Node.updateOne({ name: 'b' }, { code: 1 });
    await Node.updateOne({ name: 'c' }, { code: 2 });
    const nodes = input('S(new(a1,y),c),R(d)');
    Object.assign(nodes[0].children[0], { _id: new Node().id, code: '1' });
    Object.assign(nodes[0].children[1], { name: 'C', tags: [{ label: 7 }] });
    expect(await Node.syncTree(nodes, { missing: 'delete' })).toEqual(counts(1, 1, 3, 3));
    expect([await db.shape(Node), (await Node.findById(n.c)).code]).toEqual(['S(new(a1,y),C),R(d)', 2]);
    expect(
      events
        .filter(({ to }) => !to)
        .map(({ node }) => node.name)
        .sort(),
    ).toEqual(['a', 'b', 'x']);
    const before = await db.docs(Node);
    expect([await Node.syncTree(nodes), await db.docs(Node)]).toEqual([counts(0, 0, 0, 0), before]);
    for (const lean of [true, false])
      expect(await Node.syncTree(await Node.getTree({ lean }))).toEqual(counts(0, 0, 0, 0));
  });

  test('syncTree matches by a cast key under a parent, and refuses a key that is elsewhere or is there twice', async () => {
    await Node.updateOne({ name: 'x' }, { code: 7 });
    const options = { key: 'code', missing: 'keep' };
    expect(
      await Node.syncTree([{ code: 8, name: 'p', children: [{ code: '7' }] }], { ...options, parent: n.S }),
    ).toEqual(counts(1, 0, 1, 0));
    expect(await db.shape(Node)).toBe('R(a(a1),b,c,d),S(y,p(x))');
    await db.refuses(Node, 'TREE_INVALID_OPTION', () => Node.syncTree([{ code: 7 }], { ...options, parent: n.R }));
    await Node.create({ name: 'R' });
    await db.refuses(Node, 'TREE_INVALID_OPTION', () => Node.syncTree([{ name: 'R' }], { ...byPath, missing: 'keep' }));
  });

  test('a sync that fails, in validation or on the server, changes nothing', async () => {
    await Node.updateOne({ name: 'R' }, { code: 1 });
    const stateOf = async () =>
      (await db.docs(Node)).map(({ treeInfo: { stamp, ...info }, ...doc }) => ({ doc, info }));
    const before = await stateOf();
    for (const [at, fields, expected] of [
      [0, { name: 'much too long' }, { name: 'ValidationError', inputPath: 'nodes[0].children[0]' }],
      [1, { name: 'much too long' }, { name: 'ValidationError', inputPath: 'nodes[0].children[1]' }],
      [0, { code: 1 }, { code: 11000 }],
      [1, { code: 1 }, { code: 11000 }],
    ]) {
      const nodes = input('S(a(a1),new(y)),R(d,c)');
      Object.assign(nodes[1].children[0], { name: 'D' });
      Object.assign(nodes[0].children[at], fields);
      expect(await errorOf(() => Node.syncTree(nodes, { missing: 'delete' }))).toMatchObject(expected);
      expect(await stateOf()).toEqual(before);
    }
  });

  test.runIf(schemaOptions.timestamps).each([
    ['arrangeTree', () => Node.arrangeTree(input('S(x,y,a(a1)),R(d,c,b)')), 'a'],
    ['syncTree', () => Node.syncTree(input('S(x,y,a(a1)),R(d,c,b)')), 'a'],
    ['moveMany', () => Node.moveMany([n.a.id, n.y.id], { before: n.x }), 'a'],
    ['mergeInto', () => n.S.mergeInto(n.b), 'x,y'],
    ['a delete', () => Node.deleteMany({ name: 'R' }, { onDelete: 'makeRoots' }), 'a,b,c,d'],
  ])('after %s only the nodes with a new parent count as edited', async (_, call, edited) => {
    await db.collection(Node).updateMany({}, { $set: { updatedAt: new Date(0) } });
    await call();
    const having = async (filter) => `${(await db.docs(Node, filter)).map(({ name }) => name).sort()}`;
    expect([await having({ updatedAt: { $gt: new Date(0) } }), await having({ __v: 1 })]).toEqual([edited, edited]);
    expect((await errorOf(() => n[edited[0]].set({ name: 'stale' }).save())).name).toBe('VersionError');
  });

  test('a refused moveTo leaves the document as it was', async () => {
    const { a, a1, S } = n;
    const before = a.toObject();
    for (const target of [{ parent: a1 }, { before: a1 }, { parent: new Node() }]) {
      await errorOf(() => a.moveTo(target));
      expect([a.toObject(), a.modifiedPaths()]).toEqual([before, []]);
    }
    await Node.updateOne({ _id: a._id }, { parent: S });
    await a.set({ name: 'A' }).save();
    expect(await db.shape(Node)).toBe('R(b,c,d),S(x,y,A(a1))');
  });
});

describe('nodes that query middleware hides', () => {
  const tenant = new AsyncLocalStorage();
  let Node;
  let a;
  let b;

  beforeAll(async () => {
    const schema = db.schema({ scope: 'shop' }, { shop: String, isTrashed: Boolean });
    schema.pre(/^find/, function () {
      if (tenant.getStore()) this.where({ shop: tenant.getStore(), isTrashed: null });
    });
    Node = await db.compile(schema);
  });

  beforeEach(async () => {
    await db.clear(Node);
    a = await db.plant(Node, 'A(B(C),D),E', { shop: 'a' });
    b = await db.plant(Node, 'X(Y)', { shop: 'b' });
  });

  test.each([
    ['importTree', (id) => Node.importTree([{ name: 'new' }], { parent: id })],
    ['copyTo', (id) => a.B.copyTo({ parent: id })],
    ['copyTo beside', (id) => a.B.copyTo({ after: id })],
    ["a new node's moveTo", (id) => new Node().moveTo({ parent: id })],
    ["a new node's moveTo beside", (id) => new Node().moveTo({ before: id })],
    ['moveTo', (id) => a.B.moveTo({ parent: id })],
    ['create', (id) => Node.create({ shop: 'a', parent: id })],
    ['addChild', (id) => a.B.addChild(id)],
    ['arrangeTree under it', (id) => Node.arrangeTree([], { parent: id })],
    ['arrangeTree of it', (id) => Node.arrangeTree([{ _id: id }])],
    ['syncTree under it', (id) => Node.syncTree([], { parent: id, missing: 'delete' })],
    ['syncTree of it', (id) => Node.syncTree([{ _id: id }], { scope: { shop: 'a' }, missing: 'keep' })],
    ['moveMany of it', (id) => Node.moveMany([id], { parent: null })],
    ['moveMany with it', (id) => Node.moveMany([a.B, id], { parent: null })],
    ['moveMany to it', (id) => Node.moveMany([a.B], { parent: id })],
    ['mergeInto', (id) => a.B.mergeInto(id)],
  ])("%s does not find another tenant's node", (_, call) =>
    db.refuses(Node, 'TREE_NODE_NOT_FOUND', () => tenant.run('a', async () => await call(b.X.id))),
  );

  test('keep their slots, and keep an ancestor from being deleted', async () => {
    const scope = { shop: 'a' };
    await Node.updateOne({ name: 'B' }, { isTrashed: true });
    await tenant.run('a', async () => {
      await Node.arrangeTree((await Node.getTree({ scope, lean: true })).reverse());
      expect(await db.shape(Node, scope)).toBe('E,A(B(C),D)');
      expect(await Node.syncTree(parse('A(B)'), { scope, ...byPath, missing: 'delete' })).toEqual(counts(1, 0, 0, 2));
      expect(await db.shape(Node, scope)).toBe('A(B(C),B)');
      await db.refuses(Node, 'TREE_HAS_CHILDREN', () => Node.syncTree([], { scope, missing: 'delete' }));
      expect(await Node.syncTree([], { scope, missing: 'delete', withHidden: true })).toEqual(counts(0, 0, 0, 4));
      expect(await db.shape(Node, scope)).toBe('');
    });
  });
});

test('saveEach lets save middleware give ids and slugs, in imports and in copies', async () => {
  let sequence = 0;
  const schema = db.schema({}, { _id: Number, slug: String });
  schema.pre('save', async function () {
    if (this.isNew) this._id ??= ++sequence;
    if (this.isModified('name')) this.slug = `${this.name}-${this._id}`;
  });
  const Node = await db.compile(schema);
  expect(await Node.importTree(parse('R(a(b),c)'), { saveEach: true })).toEqual({ insertedCount: 4 });
  const a = await Node.findById(2);
  expect((await a.copyTo({ before: a }, { saveEach: true })).slug).toBe('a-5');
  expect(`${flat(await db.tree(Node)).map(({ doc }) => doc.slug)}`).toBe('R-1,a-5,b-6,a-2,b-3,c-4');
  expect(await db.shape(Node)).toBe('R(a(b),a(b),c)');
});

test('a sync validates once and runs delete hooks once, though it is planned twice, and mergeInto runs its own', async () => {
  const runs = [];
  const schema = db.schema({ deleteHooks: true });
  schema.pre('validate', async function () {
    runs.push(`validate ${this.name}`);
  });
  for (const phase of ['pre', 'post'])
    schema[phase]('deleteOne', { document: true, query: false }, async function () {
      runs.push(`${phase} ${this.name}`);
    });
  const Node = await db.compile(schema);
  const { R } = await db.plant(Node, 'R(a(b))');
  runs.length = 0;
  await Node.syncTree(parse('R(c),S'), { ...byPath, missing: 'delete' });
  await R.mergeInto(await Node.findOne({ name: 'S' }));
  expect([runs.join(), await db.shape(Node)]).toEqual([
    'validate c,validate S,pre b,pre a,post b,post a,pre R,post R',
    'S(c)',
  ]);
});

test('of syncs that race, one inserts each node', async () => {
  const One = await db.model();
  const collection = One.collection.collectionName;
  const Other = await db.compile(db.schema(), { connection: await db.connect(), collection });
  const results = await Promise.all(times(6, (i) => [One, Other][i % 2].syncTree(parse(START), byPath)));
  expect([await db.shape(One), results.map(({ insertedCount }) => insertedCount).sort()]).toEqual([
    START,
    [0, 0, 0, 0, 0, 9],
  ]);
});

test.runIf(hasTransactions)("the calls join the caller's transaction", async () => {
  const Node = await db.model();
  const n = await db.plant(Node, START);
  const before = await db.docs(Node);
  const work = async (session) => {
    await Node.moveMany([n.b.id, n.c.id], { parent: n.x }, { session });
    await Node.syncTree(parse('T'), { ...byPath, missing: 'keep', session });
    await Node.importTree(parse('U(u)'), { saveEach: true, session });
    await Node.hydrate({ _id: n.R._id }).mergeInto(n.y.id, { session });
  };
  await errorOf(() => db.connection.transaction((session) => work(session).then(() => Promise.reject(new Error()))));
  expect(await db.docs(Node)).toEqual(before);
  await db.connection.transaction(work);
  expect(await db.shape(Node)).toBe('S(x(b,c),y(a(a1),d)),T,U(u)');
});

test.runIf(hasTransactions && !isSharded)('the commands of a call do not grow with its nodes', async () => {
  const Node = await db.model({}, {}, { timestamps: true });
  const n = await db.plant(Node, `R(${times(300, (i) => `a${i}(b${i})`)}),S(x,y)`);
  const costOf = async (call) => (await db.commands(call)).length;
  expect(
    await costOf(() =>
      Node.moveMany(
        times(150, (i) => n[`a${2 * i}`]),
        { before: n.y },
      ),
    ),
  ).toBeLessThanOrEqual(10);
  expect(await costOf(() => n.R.mergeInto(n.x))).toBeLessThanOrEqual(12);
  const nodes = await Node.getTree({ lean: true });
  expect(await costOf(() => Node.syncTree(nodes))).toBeLessThanOrEqual(4);
  for (const node of flat(nodes))
    Object.assign(node, { name: `${node.name}!`, children: [{ name: 'new' }, ...node.children] });
  expect(await costOf(() => Node.syncTree(nodes))).toBeLessThanOrEqual(15);
  expect(flat(await db.tree(Node))).toHaveLength(2 * 603);
});

// It is slow, so it meets each version and each kind of server once.
test.runIf(process.env.TREE_DATA_DIR && hasTransactions === (process.env.TREE_MONGOOSE === 'mongoose'))(
  'syncTree takes a real tree to an edited copy, keeps ids and other fields, and then writes nothing',
  async () => {
    const lines = `${gunzipSync(readFileSync(`${process.env.TREE_DATA_DIR}/shopify-categories.jsonl.gz`))}`
      .trim()
      .split('\n');
    const top = { children: [] };
    const nodes = new Map();
    for (const { id, parent, name } of lines.map((line) => JSON.parse(line)))
      (nodes.get(parent) ?? top).children.push(nodes.set(id, { code: id, name, children: [] }).get(id));
    const Node = await db.model({}, { code: String, note: { type: String, default: () => `${Math.random()}` } });
    await Node.importTree(top.children);
    const keptOf = async () => new Map((await db.docs(Node)).map(({ code, _id, note }) => [code, `${_id} ${note}`]));
    const before = await keptOf();

    const expected = counts(0, 0, 0, 0);
    const [shelter, ...others] = top.children;
    for (const [index, node] of flat(others).entries()) {
      if (index % 50 === 0) node.children.reverse();
      if (index % 50 === 1 && ++expected.modifiedCount) node.name += '!';
      if (index % 50 === 2 && ++expected.insertedCount)
        node.children.unshift({ code: `new${index}`, name: 'new', children: [] });
      if (index % 50 === 3 && node.children[0] && ++expected.movedCount) shelter.children.push(node.children.shift());
    }
    expected.deletedCount = flat(shelter.children.splice(0, 1)).length;
    const sync = () => Node.syncTree(top.children, { key: 'code', missing: 'delete' });
    expect(await sync()).toEqual(expected);
    expect(spell(await db.tree(Node), ({ doc }) => doc.code + doc.name)).toBe(
      spell(top.children, ({ code, name }) => code + name),
    );
    expect([...(await keptOf())].filter(([code, kept]) => before.get(code) !== kept)).toHaveLength(
      expected.insertedCount,
    );
    const sent = await db.commands(async () => expect(await sync()).toEqual(counts(0, 0, 0, 0)));
    expect(
      sent.filter((command) => [command.insert, command.update, command.delete].includes(Node.collection.name)),
    ).toEqual([]);
    await Node.collection.drop();
  },
);

test('nestPaths nests in order of first mention, under the names given', () => {
  expect(nestPaths([['B', 1], ['A'], ['B', 'x'], ['B', 1]], { field: 'title', childrenField: 'items' })).toEqual([
    {
      title: 'B',
      items: [
        { title: 1, items: [] },
        { title: 'x', items: [] },
      ],
    },
    { title: 'A', items: [] },
  ]);
  for (const paths of ['A', ['A'], [[null]]])
    expect(() => nestPaths(paths)).toThrow(expect.objectContaining({ code: 'TREE_INVALID_OPTION' }));
});
