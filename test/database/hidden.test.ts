/** A node that the model's `find` hides does not exist for the caller. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, beforeEach, describe, expect, test, vi } from 'vitest';
import { parse, spell } from '../support/checker.js';
import { codeOf, errorOf, names, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const FIELDS = { _id: String, shop: String, price: Number, secret: { type: String, select: false } };
const NOT_FOUND = 'TREE_NODE_NOT_FOUND';
const lifted = { withHidden: true };
const row = (name, more) => ({ _id: name, name, shop: 's', ...more });
const input = (text) =>
  parse(text).map(function withId({ name, children }) {
    return row(name, { price: 1, secret: 'x', children: children.map(withId) });
  });

describe.each([
  ['without a scope', {}, undefined],
  ['inside one tree', { scope: 'shop' }, { shop: 's' }],
])('%s', (_, options, scope) => {
  const hook = vi.fn(function () {
    if (!this.getOptions().seesAll) this.where({ name: /^[^H]/ });
  });
  let Node;
  let n;

  async function plant(text) {
    await db.clear(Node);
    await Node.importTree(input(text), { scope });
    n = Object.fromEntries((await Node.find().setOptions({ seesAll: true })).map((node) => [node.name, node]));
  }

  beforeAll(async () => {
    Node = await db.compile(db.schema({ ...options, history: true }, FIELDS).pre('find', hook));
  });
  beforeEach(() => plant('A(H(x),B,C),M'));

  const NAMING = {
    'moveMany of it': (H, more) => Node.moveMany([H], { parent: n.M }, more),
    'moveMany to it': (H, more) => Node.moveMany([n.M], { parent: H }, more),
    create: (H, more) => Node.create([row('new', { parent: H })], more),
    save: (H, more) => n.M.set({ parent: H }).save(more),
    insertMany: (H, more) => Node.insertMany([row('new', { parent: H })], more),
    bulkSave: (H, more) => Node.bulkSave([n.M.set({ parent: H })], more),
    updateOne: (H, more) => Node.updateOne({ _id: 'M' }, { parent: H }, more),
    "a document's updateOne": (H, more) => n.M.updateOne({ parent: H }, more),
    findOneAndUpdate: (H, more) => Node.findOneAndUpdate({ _id: 'M' }, { $set: { parent: H, price: 2 } }, more),
    replaceOne: (H, more) => Node.replaceOne({ _id: 'M' }, row('M', { parent: H }), more),
    'an upsert': (H, more) => Node.updateOne(row('new', { parent: H }), { price: 2 }, { upsert: true, ...more }),
    moveTo: (H, more) => n.M.moveTo({ parent: H }, more),
    'moveTo beside it': (H, more) => n.M.moveTo({ after: H }, more),
    addChild: (H, more) => n.M.addChild(H, more),
    copyTo: (H, more) => n.M.copyTo({ parent: H }, { transform: () => row('copy'), ...more }),
    mergeInto: (H, more) => n.M.mergeInto(H, more),
    importTree: (H, more) => Node.importTree(input('new'), { parent: H, ...more }),
    syncTree: (H, more) => Node.syncTree(input('new'), { parent: H, missing: 'keep', ...more }),
    arrangeTree: (H, more) => Node.arrangeTree([{ _id: 'x', children: [] }], { parent: H, ...more }),
    getSubtreeTotals: (H, more) => Node.getSubtreeTotals([H], more),
    getCommonAncestor: (H, more) => Node.getCommonAncestor([H, 'B'], more),
    getHistory: (H, more) => Node.getHistory({ node: H, ...more }),
  };

  test.each(Object.keys(NAMING))(
    '%s finds it only as a loaded document, or with withHidden',
    async (name) => {
      const call = NAMING[name];
      const refusalOf = (id) =>
        errorOf(() => call(id)).then(({ code, message }) => [code, message.replace(` ${id} `, '')]);
      const hidden = await refusalOf('H');
      expect([hidden[0], await db.shape(Node)]).toEqual([NOT_FOUND, 'A(H(x),B,C),M']);
      // A node that is gone still has its entries.
      if (name !== 'getHistory') expect(hidden).toEqual(await refusalOf('gone'));
      await call(n.H);
      const shape = await db.shape(Node);
      await plant('A(H(x),B,C),M');
      await call('H', lifted);
      expect(await db.shape(Node)).toBe(shape);
    },
    20_000,
  );

  test('nor is it the parent at a key, a listed node, or a node or a parent that an undo needs', async () => {
    const { nv, dv } = n.x.nextSiblingKeys();
    await db.refuses(Node, NOT_FOUND, () => Node.hydrate(n.M.toObject()).setPosition(nv, dv).save());
    expect(await n.M.canMoveTo({ parent: 'H' })).toBe(false);
    for (const call of ['arrangeTree', 'syncTree'])
      await db.refuses(Node, NOT_FOUND, () => Node[call](input('B,H(x),C'), { parent: 'A' }));
    for (const id of ['x', 'H']) {
      await Node.moveMany([id], { parent: 'M' }, lifted);
      const [{ seq }] = await Node.getHistory({ scope });
      await db.refuses(Node, NOT_FOUND, () => Node.undoChange(seq, { scope }));
      await Node.undoChange(seq, { scope, ...lifted });
    }
    expect(await db.shape(Node)).toBe('A(H(x),B,C),M');
  });

  test('a node that the same call inserts is trusted, and a repeated parent names nothing', async () => {
    const pair = (name) => [row(`H${name}`), row(name, { parent: `H${name}` })];
    await Node.create(pair('a'));
    await Node.create(...pair('b'));
    await Node.insertMany(pair('c'), { ordered: false });
    await Node.bulkSave(pair('d').map((fields) => new Node(fields)));
    await Node.importTree(input('He(e)'), { scope, saveEach: true });
    await Node.updateOne({ _id: 'x' }, { parent: 'H' });
    await n.x.set({ parent: 'H', price: 5 }).save();
    await n.x.copyTo({ index: 0 }, { transform: () => row('y') });
    expect(await db.shape(Node)).toBe('A(H(y,x),B,C),M,Ha(a),Hb(b),Hc(c),Hd(d),He(e)');

    const before = await db.docs(Node);
    const errors = await Node.create([row('H'), row('in', { parent: 'H' })], { aggregateErrors: true });
    expect([errors.map(({ code }) => code), await db.docs(Node)]).toEqual([[11000, NOT_FOUND], before]);
  });

  test.each([false, true])(
    'it is not copied, and the copy shows no deselected field, with saveEach %s',
    async (saveEach) => {
      const transform = ({ name }) => row(`_${name}`);
      const copy = await n.A.copyTo({ parent: n.M }, { transform, saveEach });
      expect([await db.shape(Node), copy.secret, copy.name]).toEqual(['A(H(x),B,C),M(_A(_B,_C))', undefined, '_A']);
      await copy.set({ price: 2 }).save();
      expect((await db.docs(Node, { _id: '_A' }))[0].secret).toBe('x');
    },
  );

  test('a delete takes it only if its filter matches it', async () => {
    await plant('A(B(H)),M(H2)');
    for (const call of [
      () => n.A.deleteOne(),
      () => Node.deleteMany({ _id: { $in: ['A', 'H2'] } }),
      () => Node.findByIdAndDelete('B'),
      () => n.M.deleteDescendants(),
      () => Node.syncTree(input('M'), { scope, missing: 'delete' }),
    ])
      await db.refuses(Node, 'TREE_HAS_CHILDREN', call);
    expect((await errorOf(() => n.A.deleteOne())).ids).toEqual(['A']);
    await Node.deleteMany({ _id: { $in: ['A', 'H'] } });
    await n.M.deleteOne({ onDelete: 'reparent' });
    expect(await db.shape(Node)).toBe('H2');
    await plant('A(H),B(H2)');
    await Promise.all([
      Node.deleteOne({ _id: 'H' }),
      Node.deleteOne({ _id: 'A' }),
      Node.deleteOne({ _id: 'B' }, lifted),
    ]);
    expect(await db.shape(Node)).toBe('');
  });

  test('it does not count', async () => {
    const totals = async (more) => (await Node.getSubtreeTotals(['A'], { sum: 'price', ...more }))[0].sum;
    expect([await totals(), await totals(lifted)]).toEqual([4, 5]);
    expect([await n.B.getOutlineNumber(), await n.B.getOutlineNumber(lifted)]).toEqual(['1.1', '1.2']);
    expect([await codeOf(() => n.x.getPathNames()), await n.x.getPathNames(lifted)]).toEqual([
      NOT_FOUND,
      ['A', 'H', 'x'],
    ]);
    for (const [call, expected] of [
      [() => n.B.moveUp(), 'H,B,H2,C'],
      [() => n.B.moveTo({ index: 0 }), 'H,B,H2,C'],
      [() => n.B.moveDown(), 'H,H2,C,B'],
      [() => n.C.moveUp(), 'H,C,B,H2'],
      [() => n.M.moveTo({ parent: n.A, index: 1 }), 'H,B,H2,M,C'],
      [() => n.M.moveTo({ parent: n.A, index: -3 }), 'M,H,B,H2,C'],
      [() => n.A.addChild(row('BB')).then((node) => node.moveTo({ sortedBy: 'name' })), 'H,B,H2,BB,C'],
      [() => n.B.moveUp(lifted), 'B,H,H2,C'],
    ]) {
      await plant('A(H,B,H2,C),M');
      await call();
      expect(names((await db.tree(Node))[0].children), `${call}`).toBe(expected);
    }
  });

  test("getTree passes options on to the application's own switch", async () => {
    const read = async (more) => spell(await Node.getTree({ scope, ...more }));
    const all = { options: { seesAll: true } };
    expect([await read(), await read(all), await read({ ...all, levels: [{ limit: 1 }] })]).toEqual([
      'A(B,C),M',
      'A(H(x),B,C),M',
      'A(H(x))',
    ]);
  });

  test('middleware is asked once for a call, and not by one that names only loaded documents', async () => {
    for (const [call, count] of [
      [() => n.M.moveTo({ before: 'B' }), 1],
      [() => Node.create(times(3, (i) => row(`n${i}`, { parent: 'B' }))), 1],
      [() => Node.syncTree(input('n1,n0(z)'), { parent: 'B', missing: 'delete' }), 1],
      [() => n.C.moveTo({ parent: n.B }), 0],
      [() => Node.moveMany(['C'], { parent: 'A' }, lifted), 0],
    ]) {
      hook.mockClear();
      await call();
      expect(hook, `${call}`).toHaveBeenCalledTimes(count);
    }
  });
});

test('middleware that adds no condition costs no command, and its error passes through', async () => {
  const [post, failure] = [vi.fn(), new Error('No tenant.')];
  let fails = false;
  const Hooked = await db.compile(
    db
      .schema({}, FIELDS)
      .pre('find', () => (fails ? Promise.reject(failure) : undefined))
      .post('find', post),
  );
  const costs = [];
  for (const Node of [await db.model({}, FIELDS), Hooked]) {
    await Node.importTree(input('A(B(C)),M'));
    const sent = await db.commands(async () => {
      await Node.create(row('new', { parent: 'A' }));
      await Node.moveMany(['B'], { parent: 'M', index: 0 });
      await Node.deleteOne({ _id: 'M' });
    });
    costs.push(sent.map(({ commandName }) => commandName));
  }
  expect([costs[1], post.mock.calls]).toEqual([costs[0], []]);
  fails = true;
  expect(await errorOf(() => Hooked.create(row('more', { parent: 'A' })))).toBe(failure);
});

test('saves that start together keep their order and share a change, however long middleware takes for each', async () => {
  let calls = 0;
  const schema = db.schema({}, FIELDS).pre('find', async function () {
    await sleep(calls++ % 3 === 0 ? 10 : 0);
    this.where({ name: /^[^H]/ });
  });
  const Node = await db.compile(schema);
  const A = await Node.create(row('A'));
  const sent = await db.commands(() =>
    Promise.all(times(30, (i) => Node.create(row(`${i}`, { parent: i % 2 ? A : 'A' })))),
  );
  expect(await db.shape(Node)).toBe(`A(${times(30, String)})`);
  expect(sent.length).toBeLessThan(60);
});

test('a delete runs no hook for a hidden node that stops it', async () => {
  const seen = [];
  const schema = db.schema({}, FIELDS).pre('find', function () {
    this.where({ name: /^[^H]/ });
  });
  schema.pre('deleteOne', { document: true, query: false }, function () {
    seen.push(this.name);
  });
  const Node = await db.compile(schema);
  await Node.importTree(input('A(B(H))'));
  await db.refuses(Node, 'TREE_HAS_CHILDREN', async () => (await Node.findById('A')).deleteOne());
  expect(seen).toEqual(['A']);
});

describe.each([
  ['equality', (shop) => ({ shop })],
  ['a list', (shop) => ({ shop: { $in: [shop, 'public'] }, price: { $ne: 0 } })],
  ['a choice', (shop) => ({ $or: [{ shop, price: 1 }, { shop: /^pub/ }] })],
])('a scope that the conditions exclude by %s', (_, conditionsOf) => {
  const tenant = new AsyncLocalStorage();

  test('shows no history, and takes no write', async () => {
    const schema = db.schema({ scope: 'shop', history: true }, { shop: String, price: { type: Number, default: 1 } });
    const Node = await db.compile(
      schema.pre('find', function () {
        if (tenant.getStore()) this.where(conditionsOf(tenant.getStore()));
      }),
    );
    const [scope, own] = [{ shop: 'south' }, { shop: 'north' }];
    const { b } = await db.plant(Node, 'a,b', scope);
    await b.moveUp();
    const [{ seq }] = await Node.getHistory({ scope });
    await tenant.run('north', async () => {
      const { mine } = await db.plant(Node, 'mine', own);
      const counts = [{ scope }, { scope: own }, { scope, ...lifted }].map(
        async (options) => (await Node.getHistory(options)).length,
      );
      expect(await Promise.all(counts)).toEqual([0, 1, 2]);
      expect(await Node.watchHistory({ scope, after: 0 }).next()).toEqual({ done: true, value: undefined });
      for (const call of [
        () => Node.importTree([{}], { scope }),
        () => Node.syncTree([], { scope, missing: 'delete' }),
        () => Node.sortRoots('name', { scope }),
        () => Node.undoChange(seq, { scope }),
        () => Node.findOrCreateByPath(['c'], { scope }),
        () => mine.copyTo({ parent: null }, { scope }),
      ])
        await db.refuses(Node, NOT_FOUND, call);
    });
  });
});

test.each(['-secret', 'name'])('a copy comes back with what middleware selects: %s', async (selection) => {
  const schema = db.schema({}, { secret: String }).pre('find', function () {
    this.select(selection);
  });
  const Node = await db.compile(schema);
  const copy = await (await Node.create({ name: 'a', secret: 's' })).copyTo({ parent: null });
  expect([copy.name, copy.toObject().secret, (await db.docs(Node)).map(({ secret }) => secret)]).toEqual([
    'a',
    undefined,
    ['s', 's'],
  ]);
});
