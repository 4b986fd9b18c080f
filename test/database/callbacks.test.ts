/** Callbacks that write, and bulks that a callback or a wait stops half way. */
import { once } from 'node:events';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { TreeError } from '../../src/index.js';
import { errorOf, hasTransactions, mongoose, names, times, useDatabase } from '../support/harness.js';

const db = useDatabase();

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

test("a callback's write to another tree is not overtaken by the process's later writers of that tree", async () => {
  let [isWaiting, isDone, overtaken] = [false, false, 0];
  async function beforeMove({ node }) {
    if (node.name === 'logged') isWaiting = false;
    if (node.name === 'steady') {
      overtaken += Number(isWaiting);
      await sleep(20);
    }
    if (node.name !== 'a') return;
    isWaiting = true;
    await Node.create({ name: 'logged', shop: 'B' });
  }
  const Node = await db.model({ scope: 'shop', transactions: false, beforeMove }, { shop: String });
  const streams = times(2, async () => {
    while (!isDone && overtaken < 50) await Node.create({ name: 'steady', shop: 'B' });
  });
  for (let round = 0; round < 3; round++) await Node.create({ name: 'a', shop: 'A' });
  isDone = true;
  await Promise.all(streams);
  expect([await db.shape(Node, { shop: 'A' }), overtaken < 10]).toEqual(['a,a,a', true]);
});

test.each([
  ['swallows', () => {}],
  ['wraps', (cause) => Promise.reject(new Error('wrapped', { cause }))],
])('a change starts again although its callback %s the conflict that its write has met', async (_, handle) => {
  let arrived = 0;
  async function beforeMove({ node }) {
    if (node.name === 'logged') return;
    for (arrived++; arrived < 2; ) await setImmediate();
    await Node.create({ name: 'logged', shop: node.shop === 'A' ? 'B' : 'A' }).catch(handle);
  }
  const Node = await db.model({ scope: 'shop', transactions: false, beforeMove }, { shop: String });
  await Promise.all([...'AB'].map((shop) => Node.create({ name: 'own', shop })));
  for (const shop of 'AB') expect((await db.shape(Node, { shop })).split(',').sort()).toEqual(['logged', 'own']);
});

test("a callback's write that waits for one tree keeps nobody from the others that it wants", async () => {
  const logged = [...'BC'].map((shop) => ({ name: 'logged', shop }));
  const beforeMove = ({ node }) => node.name === 'a' && Node.insertMany(logged);
  const Node = await db.model({ scope: 'shop', transactions: false, beforeMove }, { shop: String });
  await Node.create({ name: 'R', shop: 'B' });
  await db.records(Node).updateMany({}, { $set: { owner: 'another', until: new Date(Date.now() + 60_000) } });
  const waiting = Node.create({ name: 'a', shop: 'A' });
  while (!(await db.records(Node).findOne({ waitingOwner: { $exists: true } }))) await setImmediate();
  await Node.create({ name: 'free', shop: 'C' });
  await db.records(Node).updateOne({ owner: 'another' }, { $set: { until: null } });
  await waiting;
  expect(await db.shape(Node, { shop: 'C' })).toBe('free,logged');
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

describe('a bulk that is stopped', () => {
  const rows = () => [{ name: 'a' }, { name: 'b' }, { name: 'c' }];
  /** The oldest Mongoose 8 sends nothing of an unordered `bulkSave`, for any model. */
  async function skipUnlessSent({ skip }, options) {
    const Plain = await db.compile(new mongoose.Schema({ name: String }));
    await Plain.bulkSave([new Plain()], options).catch(() => {});
    skip((await db.docs(Plain)).length === 0);
  }
  const vetoing = (error) => ({
    beforeMove({ node }) {
      if (node.name === 'b') throw error;
    },
  });

  test.for([
    [true, new Error('no'), 'a'],
    [false, new Error('no'), 'a,c'],
    [true, new RangeError('no'), 'a'],
  ])(
    'by a veto, ordered: %s, throws that %o, and tells what it has stored',
    async ([ordered, veto, stored], context) => {
      await skipUnlessSent(context, { ordered });
      const Node = await db.model(vetoing(veto));
      const documents = rows().map((row) => new Node(row));
      expect(await errorOf(() => Node.bulkSave(documents, { ordered }))).toBe(veto);
      expect([await db.shape(Node), names(documents.filter(({ isNew }) => !isNew))]).toEqual([stored, stored]);

      await db.clear(Node);
      const inserts = rows().map((document) => ({ insertOne: { document } }));
      expect(await errorOf(() => Node.bulkWrite(inserts, { ordered }))).toBe(veto);
      const told = [veto.message, veto.result.insertedCount, veto.writeErrors.map(({ index }) => index)];
      expect([await db.shape(Node), ...told]).toEqual([stored, 'no', stored.split(',').length, [1]]);
    },
  );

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

  test.for([
    ['bulkSave', { ordered: true }, 'TREE_BUSY'],
    ['bulkSave', { ordered: false }, 'TREE_BUSY'],
    ['bulkSave', { maxTimeMS: 2000 }, 50],
    ['insertMany', { ordered: false }, 'TREE_BUSY'],
  ])('by a busy tree in %s with %j tells what it has stored', async ([method, options, expected], context) => {
    if (method === 'bulkSave') await skipUnlessSent(context, options);
    const Node = await db.model({ scope: 'shop', lockTimeoutMs: options.maxTimeMS ? 30_000 : 300 }, { shop: String });
    await db.plant(Node, 'R', { shop: 'B' });
    await db.records(Node).updateMany({}, { $set: { owner: 'another', until: new Date(Date.now() + 60_000) } });
    // A thousand rows are one change, and so is a node with a key. That change does not need the other tree.
    const size = method === 'insertMany' ? 1000 : 1;
    const documents = times(size + 2, (index) => new Node({ name: index, shop: index < size ? 'A' : 'B' }));
    if (size === 1) documents[0].setPosition(1, 1);

    const { code, result } = await errorOf(() => Node[method](documents, options));
    const unsaved = names(documents.filter(({ isNew }) => isNew));
    expect([code, result.insertedCount, unsaved]).toEqual([expected, size, `${size},${size + 1}`]);
    expect([(await db.tree(Node, { shop: 'A' })).length, await db.shape(Node, { shop: 'B' })]).toEqual([size, 'R']);
  });
});
