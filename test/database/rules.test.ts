import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, test } from 'vitest';
import { codeOf, errorOf, keyOf, mongoose, useDatabase } from '../support/harness.js';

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

  test("run by default for a document's delete, and not for a query's", async () => {
    const { Node, log } = await withHooks({});
    const { a } = await db.plant(Node, 'a(b(veto)),c(d)');
    for (const call of [() => a.deleteOne(), () => a.deleteDescendants()])
      expect((await errorOf(call)).message).toBe('no');
    expect(await db.shape(Node)).toBe('a(b(veto)),c(d)');
    log.length = 0;
    await Node.deleteOne({ name: 'a' });
    await (await Node.findOne({ name: 'c' })).deleteOne();
    expect(log.join()).toBe('pre c 2,pre d 2,post d 0,post c 0');
  });

  test('run by default if only a discriminator or a subdocument has them, and cost nothing where there are none', async () => {
    const veto = (schema) =>
      schema.pre('deleteOne', { document: true, query: false }, () => Promise.reject(new Error('no')));
    const [Base, Off] = [await db.model(), await db.model({ deleteHooks: false })];
    const costs = [];
    for (const Model of [Base, Off]) {
      const { a } = await db.plant(Model, 'a(b(c))');
      costs.push((await db.commands(() => a.deleteOne())).length);
    }
    expect(costs[0]).toBe(costs[1]);

    const Locked = Base.discriminator('Locked', veto(new mongoose.Schema({})));
    const WithFile = await db.model({}, { file: veto(new mongoose.Schema({ url: String })) });
    for (const [Model, Child] of [
      [Base, Locked],
      [WithFile, WithFile],
    ]) {
      const top = await Model.create({ name: 'top' });
      await Child.create({ name: 'locked', parent: top, file: {} });
      expect([(await errorOf(() => top.deleteOne())).message, await db.shape(Model)]).toEqual(['no', 'top(locked)']);
    }
  });

  test('never run with false', async () => {
    const { Node, log } = await withHooks({ deleteHooks: false });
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

test('the event of a merge names its target, and that of a delete none', async () => {
  const events = [];
  const note = (event) => event.to ?? events.push([event.node.name, 'mergedInto' in event && event.mergedInto]);
  const Node = await db.model({ beforeMove: note, afterMove: note, onDelete: 'makeRoots' });
  const { a, leaf, gone, T } = await db.plant(Node, 'a(x),leaf,gone(y),T');
  await a.mergeInto(T);
  await leaf.mergeInto(T.id);
  await gone.deleteOne();
  expect(events).toEqual(
    [
      ['a', T._id],
      ['leaf', T._id],
      ['gone', false],
    ].flatMap((event) => [event, event]),
  );
});

test('afterMove starts in the order of the changes, each time in the context of its own caller', async () => {
  const [user, seen] = [new AsyncLocalStorage(), []];
  const schema = db.schema({ afterMove: ({ node }) => void seen.push([node.name, user.getStore()]) });
  schema.post(
    'save',
    async ({ name }) => void (name === 'a' && (await user.run('d', () => Node.insertMany({ name: 'd' })))),
  );
  const Node = await db.compile(schema);
  await Promise.all([
    user.run('a', () => Node.create({ name: 'a' })),
    user.run('b', () => Node.insertMany([{ name: 'b' }])),
    user.run('c', () => Node.bulkWrite([{ insertOne: { document: { name: 'c' } } }])),
  ]);
  const made = (await db.shape(Node)).split(',');
  expect([made.length, seen]).toEqual([4, made.map((name) => [name, name])]);
});
