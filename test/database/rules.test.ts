import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { TreeError } from '../../src/index.js';
import { codeOf, errorOf, hasTransactions, keyOf, mongoose, names, times, useDatabase } from '../support/harness.js';

const db = useDatabase();

describe('onDelete', () => {
  test.each([
    ['cascade', 'R(A,C)'],
    ['reparent', 'R(A,x,y,C)'],
    ['makeRoots', 'R(A,C),x,y'],
    ['restrict', 'TREE_HAS_CHILDREN'],
  ])('%s gives %s, by document and by query', async (onDelete, expected) => {
    const Node = await db.model({ onDelete });
    const filter = { name: 'B' };
    const deletes = [
      (B) => B.deleteOne(),
      () => Node.deleteMany(filter),
      () => Node.findOneAndDelete(filter),
      () => Node.bulkWrite([{ deleteOne: { filter } }]),
    ];
    for (const remove of deletes) {
      await Node.deleteMany({});
      const { B } = await db.plant(Node, 'R(A,B(x,y),C)');
      if (onDelete === 'restrict') await db.refuses(Node, expected, () => remove(B));
      else expect(await remove(B).then(() => db.shape(Node))).toBe(expected);
    }
  });

  test("a child may take its parent's name under a unique index, but a clash takes the delete back", async () => {
    const Node = await db.compile(
      db.schema({ onDelete: 'reparent' }).index({ parentId: 1, name: 1 }, { unique: true }),
    );
    const { clash } = await db.plant(Node, 'R(same(same),clash(x(y),C),C(z))');
    expect(await codeOf(() => clash.deleteOne())).toBe(11000);
    expect(await codeOf(() => Node.deleteMany({ name: ['clash', 'z'] }))).toBe(11000);
    expect(await db.shape(Node)).toBe('R(same(same),clash(x(y),C),C(z))');
    await Node.deleteOne({ name: 'same', 'treeInfo.depth': 1 });
    expect(await db.shape(Node)).toBe('R(same,clash(x(y),C),C(z))');
  });

  test('a subtree that breaks a unique index in its new scope stays where it was', async () => {
    const Node = await db.compile(
      db.schema({ scope: 'shop' }, { shop: String, note: String }).index({ shop: 1, name: 1 }, { unique: true }),
    );
    const { a } = await db.plant(Node, 'R(a(x,taken,y))', { shop: 'A' });
    const { taken } = await db.plant(Node, 'taken', { shop: 'B' });
    expect(await codeOf(() => a.set({ shop: 'B', note: 'moved' }).moveTo({ before: taken }))).toBe(11000);
    expect([await db.shape(Node, { shop: 'A', note: null }), await db.shape(Node, { shop: 'B' })]).toEqual([
      'R(a(x,taken,y))',
      'taken',
    ]);
  });
});

describe('deleteHooks', () => {
  const withHooks = async (options) => {
    const log = [];
    const schema = db.schema(options);
    schema.pre('deleteOne', { document: true, query: false }, async function () {
      if (this.name === 'veto') throw new Error('no');
      log.push(`pre ${this.name} ${await Node.countDocuments()}`);
    });
    schema.post(
      'deleteOne',
      { document: true, query: false },
      async (node) => void log.push(`post ${node.name} ${await Node.countDocuments()}`),
    );
    const Node = await db.compile(schema);
    return { Node, log };
  };

  test('run once for each node, deepest first, with every pre hook before the first delete', async () => {
    const { Node, log } = await withHooks({ deleteHooks: true });
    await (await db.plant(Node, 'a(b,c(d))')).a.deleteOne();
    expect(log.splice(0).join()).toBe('pre a 4,pre d 4,pre b 4,pre c 4,post d 0,post b 0,post c 0,post a 0');
    await db.plant(Node, 'a(b)');
    await Node.deleteMany({});
    expect(log.splice(0).join()).toBe('pre b 2,pre a 2,post b 0,post a 0');
    await (await db.plant(Node, 'a(b)')).a.deleteDescendants();
    expect(log.join()).toBe('pre b 2,post b 1');
  });

  test('can veto', async () => {
    const { Node } = await withHooks({ deleteHooks: true });
    await db.plant(Node, 'a(veto(b))');
    expect([(await errorOf(() => Node.deleteOne({ name: 'a' }))).message, await db.shape(Node)]).toEqual([
      'no',
      'a(veto(b))',
    ]);
  });

  test('are off by default', async () => {
    const { Node, log } = await withHooks({});
    await (await db.plant(Node, 'a(veto)')).a.deleteOne();
    expect(log).toEqual(['pre a 2', 'post a 0']);
  });
});

/** Every way to put the node `a`, or a new node of that name, under `b`. */
const PLACEMENTS = {
  create: (Node, { b }) => Node.create({ name: 'a', parent: b }),
  save: (_, { a, b }) => a.set({ parent: b }).save(),
  setPosition: (_, { a }) => a.setPosition(5, 2).save(),
  moveTo: (_, { a, b }) => a.moveTo({ parent: b }),
  addChild: (_, { b }) => b.addChild({ name: 'a' }),
  updateMany: (Node, { b }) => Node.updateMany({ name: 'a' }, { parent: b }),
  replaceOne: (Node, { b }) => Node.replaceOne({ name: 'a' }, { name: 'a', parent: b }),
  upsert: (Node, { b }) => Node.updateOne({ name: 'a', parent: b }, { name: 'a' }, { upsert: true }),
  insertMany: (Node, { b }) => Node.insertMany([{ name: 'a', parent: b }]),
  bulkSave: (Node, { a, b }) => Node.bulkSave([a.set({ parent: b })]),
  bulkWrite: (Node, { b }) => Node.bulkWrite([{ insertOne: { document: { name: 'a', parent: b } } }]),
  importTree: (Node, { b }) => Node.importTree({ name: 'a' }, { parent: b }),
  copyTo: (_, { a, b }) => a.copyTo({ parent: b }),
  findOrCreateByPath: (Node) => Node.findOrCreateByPath(['b', 'a']),
  arrangeTree: (Node, { R, a, b }) => Node.arrangeTree([{ _id: R.id }, { _id: b.id, children: [{ _id: a.id }] }]),
};

test('canNest, beforeMove and afterMove apply on every path that places a node', async () => {
  let mode;
  const events = [];
  const listen = (name) => (event) => {
    if (mode === 'veto') throw new Error('no');
    events.push([name, event.node.name, event.to]);
  };
  const Node = await db.model({
    canNest: async (parent, child) => mode !== 'rule' || `${parent?.name} ${child.name}` !== 'b a',
    beforeMove: listen('before'),
    afterMove: listen('after'),
  });
  for (const [name, place] of Object.entries(PLACEMENTS)) {
    const load = async () => Object.fromEntries((await Node.find()).map((node) => [node.name, node]));
    mode = undefined;
    await db.clear(Node);
    const { a, b } = await db.plant(Node, 'R(a),b');
    mode = 'rule';
    await db.refuses(Node, 'TREE_RULE', async () => place(Node, await load()));
    expect(await a.canMoveTo({ parent: b })).toBe(false);
    mode = 'veto';
    expect([(await errorOf(async () => place(Node, await load()))).message, await db.shape(Node)], name).toEqual([
      'no',
      'R(a),b',
    ]);
    mode = undefined;
    events.length = 0;
    await place(Node, await load());
    const to = { parentId: b._id, index: 0 };
    expect(events, name).toEqual([
      ['before', 'a', to],
      ['after', 'a', to],
    ]);
  }
});

describe('a bulk that is stopped', () => {
  const rows = () => [{ name: 'a' }, { name: 'b' }, { name: 'c' }];
  const vetoing = (error) => ({
    beforeMove({ node }) {
      if (node.name === 'b') throw error;
    },
  });

  test.each([
    [true, new Error('no'), 'a'],
    [false, new Error('no'), 'a,c'],
    [true, new RangeError('no'), 'a'],
  ])('by a veto, ordered: %s, throws that %o, and tells what it has stored', async (ordered, veto, stored) => {
    const Node = await db.model(vetoing(veto));
    const documents = rows().map((row) => new Node(row));
    expect(await errorOf(() => Node.bulkSave(documents, { ordered }))).toBe(veto);
    expect([await db.shape(Node), names(documents.filter(({ isNew }) => !isNew))]).toEqual([stored, stored]);

    await db.clear(Node);
    const inserts = rows().map((document) => ({ insertOne: { document } }));
    expect(await errorOf(() => Node.bulkWrite(inserts, { ordered }))).toBe(veto);
    const told = [veto.message, veto.result.insertedCount, veto.writeErrors.map(({ index }) => index)];
    expect([await db.shape(Node), ...told]).toEqual([stored, 'no', stored.split(',').length, [1]]);
  });

  test.each([new RangeError('no'), new TreeError('TREE_RULE', 'no')])(
    'by %o in an unordered insertMany lacks only that row and its descendants',
    async (veto) => {
      const Node = await db.model(vetoing(veto));
      const [a, b, c] = rows().map((row) => new Node(row));
      const documents = [a, b, new Node({ name: 'x', parent: b }), c, new Node({ name: 'y', parent: c })];
      expect(await errorOf(() => Node.insertMany(documents, { ordered: false }))).toBe(veto);
      expect([await db.shape(Node), names(documents.filter(({ isNew }) => isNew))]).toEqual(['a,c(y)', 'b,x']);
    },
  );

  test('by a delete hook goes on if it is unordered', async () => {
    const schema = db.schema({ deleteHooks: true });
    schema.pre('deleteOne', { document: true, query: false }, function () {
      if (this.name === 'x') throw new Error('no');
    });
    const Node = await db.compile(schema);
    await db.plant(Node, 'a,b(x),c');
    const deletes = [{ name: 'x' }, ...rows()].map((filter) => ({ deleteOne: { filter } }));
    const { message, result } = await errorOf(() => Node.bulkWrite(deletes, { ordered: false }));
    expect([message, result.deletedCount, await db.shape(Node)]).toEqual(['no', 2, 'b(x)']);
  });

  test.each([
    ['bulkSave', { ordered: true }, 'TREE_BUSY'],
    ['bulkSave', { ordered: false }, 'TREE_BUSY'],
    ['bulkSave', { maxTimeMS: 2000 }, 50],
    ['insertMany', { ordered: false }, 'TREE_BUSY'],
  ])('by a busy tree in %s with %j tells what it has stored', async (method, options, expected) => {
    const Node = await db.model({ scope: 'shop', lockTimeoutMs: options.maxTimeMS ? 30_000 : 300 }, { shop: String });
    await db.plant(Node, 'R', { shop: 'B' });
    await db.records(Node).updateMany({}, { $set: { owner: 'another', until: new Date(Date.now() + 60_000) } });
    // The first thousand are one change, which does not need the other tree.
    const documents = times(1002, (index) => new Node({ name: index, shop: index < 1000 ? 'A' : 'B' }));

    const { code, result } = await errorOf(() => Node[method](documents, options));
    const unsaved = names(documents.filter(({ isNew }) => isNew));
    expect([code, result.insertedCount, unsaved]).toEqual([expected, 1000, '1000,1001']);
    expect([(await db.tree(Node, { shop: 'A' })).length, await db.shape(Node, { shop: 'B' })]).toEqual([1000, 'R']);
  });
});

test('events name only the nodes that the caller did, and canNest also guards those who inherit a place', async () => {
  const events = [];
  const Node = await db.model({
    onDelete: 'reparent',
    canNest: (parent, child) => parent !== null || child.name !== 'x',
    afterMove: ({ node, from, to }) => events.push([node.name, keyOf(node), from?.index, to]),
  });
  const { R, b, c } = await db.plant(Node, 'R(a,b(x),c)');
  events.length = 0;
  await c.moveTo({ index: 0 });
  await c.moveUp();
  await b.deleteOne();
  expect(events).toEqual([
    ['c', '3/2', 2, { parentId: R._id, index: 0 }],
    ['b', '7/4', 2, null],
  ]);
  await db.refuses(Node, 'TREE_RULE', () => R.deleteOne());
});

test('a throw in afterMove undoes nothing, and the document counts as saved', async () => {
  const Node = await db.model({ afterMove: () => Promise.reject(new Error('late')) });
  const node = new Node({ name: 'a' });
  expect((await errorOf(() => node.save())).message).toBe('late');
  expect([node.isNew, keyOf(node), await db.shape(Node)]).toEqual([false, '1/1', 'a']);
});

test('a write from a callback joins the running change', async () => {
  const after = [];
  const Node = await db.model(
    {
      lockTimeoutMs: 2000,
      async beforeMove({ node, from, to }) {
        if (!from || !to) return;
        await Promise.all(['p', 'q'].map((name) => Node.create({ name, parent: to.parentId })));
        await Node.updateOne({ _id: node._id }, { $inc: { moves: 1 } });
      },
      // The slot is taken first, because the queries of two separate creates may answer in either order.
      async afterMove({ node }) {
        const slot = after.push(node.name) - 1;
        after[slot] = `${node.name} ${await Node.countDocuments({ _id: node._id }).session(null)}`;
      },
    },
    { moves: Number },
  );
  const { a, b } = await db.plant(Node, 'a(x),b');
  after.length = 0;
  await a.moveTo({ parent: b });
  expect([await db.shape(Node), (await Node.findById(a)).moves, after]).toEqual([
    'b(p,q,a(x))',
    1,
    ['p 1', 'q 1', 'a 1'],
  ]);
});

test('a write from a callback joins the change also if it spans other trees', async () => {
  const beforeMove = async ({ from, to }) => from && to && Node.deleteMany({ name: 'expired' });
  const Node = await db.model({ scope: 'shop', lockTimeoutMs: 2000, beforeMove }, { shop: String });
  const { a, b } = await db.plant(Node, 'a(x),b(expired(y))', { shop: 'B' });
  for (const shop of 'AC') await db.plant(Node, 'c(expired)', { shop });
  await a.moveTo({ parent: b });
  const shapes = await Promise.all([...'ABC'].map((shop) => db.shape(Node, { shop })));
  expect(shapes).toEqual(['c', 'b(a(x))', 'c']);
  expect(await db.records(Node).countDocuments({ $or: [{ note: { $ne: null } }, { until: { $ne: null } }] })).toBe(0);
});

test.each([
  ['the other tree', (shop) => (shop === 'A' ? 'B' : 'A')],
  ['both trees', () => ['A', 'B']],
])('changes in two trees whose callbacks write to %s do not wait for each other for ever', async (_, shopsFor) => {
  let arrived = 0;
  async function beforeMove({ node, from, to }) {
    if (!from || !to) return;
    for (arrived++; arrived < 2; ) await setImmediate();
    await Node.deleteMany({ shop: shopsFor(node.shop), name: 'expired' });
  }
  const Node = await db.model(
    { scope: 'shop', transactions: false, lockTimeoutMs: 10_000, beforeMove },
    { shop: String },
  );
  const trees = [
    await db.plant(Node, 'a,b,expired', { shop: 'A' }),
    await db.plant(Node, 'a,b,expired', { shop: 'B' }),
  ];
  await Promise.all(trees.map(({ a, b }) => a.moveTo({ parent: b })));
  expect([await db.shape(Node, { shop: 'A' }), await db.shape(Node, { shop: 'B' })]).toEqual(['b(a)', 'b(a)']);
});

test("a callback's write to a tree that is merely busy waits for it, and the callback runs once", async () => {
  let runs = 0;
  const beforeMove = ({ node }) => node.name === 'b' && ++runs && Node.create({ name: 'a', shop: 'A' });
  const Node = await db.model({ scope: 'shop', transactions: false, beforeMove }, { shop: String });
  await Node.create({ name: 'R', shop: 'A' });
  await db.records(Node).updateMany({}, { $set: { owner: 'another', until: new Date(Date.now() + 1500) } });
  await Node.create({ name: 'b', shop: 'B' });
  expect([runs, await db.shape(Node, { shop: 'A' }), await db.shape(Node, { shop: 'B' })]).toEqual([1, 'R,a', 'b']);
});

test("a callback's write to another tree may have a callback that writes to the first", async () => {
  const next = { a: { name: 'b', shop: 'B' }, b: { name: 'c', shop: 'A' } };
  const beforeMove = ({ node }) => next[node.name] && Node.create(next[node.name]);
  const Node = await db.model({ scope: 'shop', lockTimeoutMs: 2000, beforeMove }, { shop: String });
  await Node.create({ name: 'a', shop: 'A' });
  expect([await db.shape(Node, { shop: 'A' }), await db.shape(Node, { shop: 'B' })]).toEqual(['c,a', 'b']);
  expect(await db.records(Node).countDocuments({ note: { $ne: null } })).toBe(0);
});

test.each([
  ['by itself', () => ({})],
  ["with the event's session", ({ session }) => ({ session })],
])('a bulk that a callback starts %s and does not await is not mixed up with the change', async (_, optionsFor) => {
  let start;
  const Node = await db.model({ scope: 'shop', beforeMove: (event) => start?.(event) }, { shop: String });
  const { a, b, p, q } = await db.plant(Node, 'a(x),b,p(y),q(z)', { shop: 'A' });
  let bulk;
  start = async (event) => {
    start = undefined;
    const move = ({ _id }, parent) => ({ updateMany: { filter: { _id }, update: { parent } } });
    bulk = Node.bulkWrite([move(p, a), move(q, a), move(p, q)], optionsFor(event));
    await once(db.connection.getClient(), 'commandSucceeded');
    await once(db.connection.getClient(), 'commandSucceeded');
  };
  await a.moveTo({ parent: b });
  expect([(await bulk).modifiedCount, await db.shape(Node)]).toEqual([3, 'b(a(x,q(z,p(y))))']);
});

test('a write that a callback does not await may have a callback that writes', async () => {
  let unawaited;
  let resume;
  const Node = await db.model({
    lockTimeoutMs: 2000,
    async beforeMove({ node }) {
      if (node.name === 'a') {
        unawaited ??= Node.create({ name: 'b' });
        if (!resume) await new Promise((resolve) => (resume = resolve));
      } else if (node.name === 'b') {
        resume();
        await setImmediate();
        await Node.create({ name: 'c' });
      }
    },
  });
  await Node.create({ name: 'a' });
  await unawaited;
  expect(await db.shape(Node)).toBe('c,b,a');
});

test("a server's error that a callback swallows does not keep the change from being made", async () => {
  const Log = await db.compile(new mongoose.Schema({ _id: String }));
  await Log.create({ _id: 'once' });
  let runs = 0;
  const beforeMove = ({ session }) => Log.create([{ _id: 'once' }], { session }).catch(() => runs++);
  const Node = await db.model({ beforeMove });
  await Node.create({ name: 'a' });
  expect([await db.shape(Node), runs]).toEqual(['a', hasTransactions ? 4 : 1]);
});
