/** The reading calls for whole screens, and what any read may tell of another tenant. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { withTree } from '../../src/index.js';
import { spell } from '../support/checker.js';
import {
  codeOf,
  errorOf,
  hasTransactions,
  mongoose,
  names,
  SECOND_LOOKS,
  times,
  useDatabase,
} from '../support/harness.js';

const db = useDatabase();
const { Schema } = mongoose;
const TREE = 'R(a(a1),b,c,d),S(x,y)';
const drawn = (result) => spell([result ?? []].flat());
const brief = (totals) => totals.map(({ count, sum }) => `${count}:${sum}`).join(' ');
const NEWEST = [{ order: '-nvDivDv' }, { limit: 1 }];
let Node;
let n;

/** The documents that a call's queries bring back. */
async function received(call) {
  const documents = [];
  const listen = ({ reply: { cursor } }) => cursor.ns.endsWith('_trees') || documents.push(...cursor.firstBatch);
  db.connection.getClient().on('commandSucceeded', listen);
  await call().finally(() => db.connection.getClient().off('commandSucceeded', listen));
  return documents;
}

/** Uses each call once on `TREE`, through documents that are loaded in the same way. */
async function tour(Model, { R, a, b, d, S }, options = {}, scope = undefined) {
  const found = { name: mongoose.trusted({ $in: ['a1', 'c', 'y'] }) };
  expect([
    drawn(await Model.getTree({ ...options, scope, order: '-name' })),
    drawn(await Model.getTree({ ...options, scope, levels: NEWEST })),
    drawn(await Model.getTree({ ...options, scope, match: found, lean: true })),
    drawn(await R.getTree({ ...options, match: found, levels: [{ limit: 1 }] })),
    names([await d.getNext(options), await b.getPrevious(options)]),
    brief(await Model.getSubtreeTotals([R, a.id, S._id], options)),
    brief(await Model.getSubtreeTotals([R], { ...options, filter: found })),
  ]).toEqual(['S(y,x),R(d,c,b,a(a1))', 'S(x),R(a(a1))', 'R(a(a1),c),S(y)', 'R(a(a1))', 'S,a1', '6:0 2:0 3:0', '2:0']);
}

beforeAll(async () => {
  Node = await db.model({}, { size: Number, secret: { type: String, select: false } });
  n = await db.plant(Node, TREE);
  await Node.updateMany({}, { size: 10 });
});

test('withTree applies the plugin to the schema that it is given', async () => {
  const schema = new Schema({ name: String, shop: String });
  expect(withTree(schema, { scope: 'shop', parentField: 'up' })).toBe(schema);
  const Page = await db.compile(schema);
  const page = await Page.findOrCreateByPath(['a', 'b'], { scope: { shop: 's' } });
  expect([page.shop, page.up]).toEqual(['s', (await page.getParent())._id]);
  for (const call of [() => withTree({ name: String }), () => withTree(), () => withTree(new Schema({}), { typo: 1 })])
    expect(await codeOf(call)).toBe('TREE_INVALID_OPTION');
});

describe('getTree', () => {
  test.each([
    ['the model', { order: '-name' }, 'S(y,x),R(d,c,b,a(a1))', 1],
    ['the model', { match: { name: 'a1' } }, 'R(a(a1))', 2],
    ['the model', { match: { name: 'none' } }, '', 1],
    ['the model', { match: { name: /[aby]/ }, order: '-name', select: 'name' }, 'S(y),R(b,a(a1))', 2],
    ['the model', { match: { name: /a1|x/ }, maxDepth: 2 }, 'S(x)', 2],
    ['the model', { match: { name: /a1|x/ }, filter: { name: { $ne: 'a' } } }, 'S(x)', 2],
    ['the model', { levels: NEWEST }, 'S(x),R(a(a1))', 4],
    ['the model', { levels: [{ skip: 1 }], populate: 'parent' }, 'S(x,y)', 4],
    ['the model', { levels: [{}, { skip: 1, limit: 2 }], order: '-name' }, 'S(x),R(c,b)', 3],
    ['the model', { levels: [{ limit: 1 }, { limit: 1 }, { limit: 0 }] }, 'R(a)', 3],
    ['the model', { levels: [{ limit: 1 }], maxDepth: 1 }, 'R', 2],
    ['R', { order: { name: -1 }, maxDepth: 1 }, 'R(d,c,b,a)', 1],
    ['R', { levels: [{ limit: 2 }, { skip: 1 }] }, 'R(a,b)', 3],
    ['a', { match: { name: /a1|x/ } }, 'a(a1)', 2],
    ['a', { match: { name: 'a' } }, 'a', 2],
    ['a', { match: { name: 'R' } }, '', 2],
  ])('of %s with %o is "%s", from %i queries', async (from, options, expected, queries) => {
    for (const lean of [false, true]) {
      const read = async () => JSON.parse(JSON.stringify(await (n[from] ?? Node).getTree({ ...options, lean })));
      expect(await db.queries(async () => expect(drawn(await read())).toBe(expected))).toHaveLength(queries);
    }
  });

  test("levels reads only the first level's page and the children of what it returns", async () => {
    const Forum = await db.model();
    const replies = (thread) => times(5, (i) => `${thread}r${i}(${thread}r${i}x)`);
    const all = await db.plant(Forum, times(30, (i) => `t${i}(${replies(`t${i}`)})`).join());
    const levels = [{ order: '-nvDivDv', limit: 2 }, { limit: 1 }];
    const read = async () =>
      expect(drawn(await Forum.getTree({ levels }))).toBe('t29(t29r0(t29r0x)),t28(t28r0(t28r0x))');
    const ids = new Set((await received(read)).map(({ _id }) => `${_id}`));
    const allowed = Object.values(all).filter(({ name }) => /^t2[89](r\d|r0x)?$/.test(name));
    expect(ids).toEqual(new Set(allowed.map(({ id }) => id)));
  });

  test("a call's order replaces the plugin's, which holds for levels without one", async () => {
    const Sorted = await db.model({ order: '-name' });
    const { b } = await db.plant(Sorted, TREE);
    expect(drawn(await Sorted.getTree({ order: 'nvDivDv' }))).toBe(TREE);
    expect(drawn(await Sorted.getTree({ levels: [{ order: 'name' }, { limit: 2 }] }))).toBe('R(d,c),S(y,x)');
    expect((await b.getNext()).name).toBe('c');
  });

  test('a move between the queries shows wholly or not at all', async () => {
    let move;
    const schema = db.schema().post('find', async () => move?.());
    const Moving = await db.compile(schema);
    const { R, a, S } = await db.plant(Moving, TREE);
    move = () => {
      move = undefined;
      return a.moveTo({ parent: S });
    };
    expect(drawn(await R.getTree({ levels: [{ limit: 2 }] }))).toBe(hasTransactions ? 'R(a(a1),b)' : 'R(b,c)');
  });
});

describe('getNext and getPrevious', () => {
  test('go through the tree in display order, and chain', async () => {
    const order = 'R,a,a1,b,c,d,S,x,y'.split(',');
    for (const [index, name] of order.entries()) {
      const around = [await n[name].getPrevious(), await n[name].getNext().lean()];
      expect(around.map((node) => node?.name)).toEqual([order[index - 1], order[index + 1]]);
    }
    expect((await n.R.getNext().where({ 'treeInfo.depth': 0 })).name).toBe('S');
  });

  test('look up a place or a scope that was not selected, and need a saved node', async () => {
    const Scoped = await db.model({ scope: 'shop' }, { shop: String });
    const { a } = await db.plant(Scoped, 'a,b', { shop: 's' });
    const partial = await Promise.all(['-shop', '-treeInfo'].map((fields) => Scoped.findById(a).select(fields)));
    for (const node of partial) expect((await node.getNext()).name).toBe('b');
    expect(await codeOf(() => new Scoped({ parent: a }).getNext())).toBe('TREE_NOT_BUILT');
  });
});

describe('getSubtreeTotals', () => {
  test('counts and sums each node with its descendants, in the order given', async () => {
    const sent = await db.queries(async () =>
      expect(await Node.getSubtreeTotals([n.S.id, n.R, n.a1._id, n.S], { sum: 'size' })).toEqual([
        { _id: n.S._id, count: 3, sum: 30 },
        { _id: n.R._id, count: 6, sum: 60 },
        { _id: n.a1._id, count: 1, sum: 10 },
        { _id: n.S._id, count: 3, sum: 30 },
      ]),
    );
    expect([sent.length, await Node.getSubtreeTotals([])]).toEqual([2 + SECOND_LOOKS, []]);
  });

  test('casts its filter', async () => {
    const filter = { parent: n.R.id, size: '10' };
    expect(brief(await Node.getSubtreeTotals([n.R, n.a, n.S], { filter, sum: 'size' }))).toBe('4:40 1:10 0:0');
    await expect(Node.getSubtreeTotals([n.R], { filter: { size: 'big' } })).rejects.toThrow('Cast to Number');
  });

  test("counts another model's documents once each, however they point into the subtree", async () => {
    const fields = { one: 'ObjectId', many: ['ObjectId'], text: String, lines: [{ to: 'ObjectId', amount: Number }] };
    const schema = new Schema({ ...fields, price: 'Decimal128', isGone: Boolean }).pre('aggregate', function () {
      this.pipeline().unshift({ $match: { isGone: { $ne: true } } });
    });
    const Product = await db.compile(schema, { connection: await db.connect() });
    const product = (price, ...nodes) => ({
      price,
      one: nodes[0]?._id,
      text: nodes[0]?.id,
      many: nodes.map(({ _id }) => _id),
      lines: nodes.map(({ _id }) => ({ to: _id, amount: 1 })),
    });
    await Product.create([product('1.5', n.a1, n.b, n.a1), product('2', n.x, n.a), product('4', n.R), product('8')]);
    await Product.create({ ...product('16', n.R), isGone: true });
    const totals = (options) => Node.getSubtreeTotals([n.R, n.a, n.S, n.d], { from: Product, ...options }).then(brief);
    expect(await totals({ via: 'one', sum: 'price' })).toBe('2:5.5 1:1.5 1:2 0:0');
    expect(await totals({ via: 'text', filter: { price: { $lt: '3' } } })).toBe('1:0 1:0 1:0 0:0');
    expect(await totals({ via: 'many', sum: 'price' })).toBe('3:7.5 2:3.5 1:2 0:0');
    expect(await totals({ via: 'lines.to', sum: 'lines.amount' })).toBe('3:6 2:5 1:2 0:0');
  });

  test('takes three commands for hundreds of nodes', async () => {
    const [Wide, Item] = [await db.model(), await db.compile(new Schema({ at: 'ObjectId' }))];
    const nodes = Object.values(await db.plant(Wide, times(150, (i) => `a${i}(b${i})`).join()));
    await Item.insertMany(nodes.map(({ _id }) => ({ at: _id })));
    for (const [options, commands] of [
      [{}, 2],
      [{ from: Item, via: 'at' }, 3],
    ]) {
      const read = async () =>
        expect((await Wide.getSubtreeTotals(nodes, options)).map(({ count }) => count)).toEqual(
          nodes.map(({ name }) => (name[0] === 'a' ? 2 : 1)),
        );
      expect(await db.queries(read)).toHaveLength(commands + SECOND_LOOKS);
    }
  });
});

test('bad input is refused by name', async () => {
  const calls = [
    ...[[], {}, [1], Array(1)].map((levels) => ['levels', () => Node.getTree({ levels })]),
    ['take', () => Node.getTree({ levels: [{ take: 1 }] })],
    ['limit', () => n.R.getTree({ levels: [{ limit: -1 }] })],
    ['order', () => Node.getTree({ order: 5 })],
    ['match', () => Node.getTree({ match: 'a' })],
    ['typo', () => n.R.getNext({ typo: 1 })],
    ['via', () => Node.getSubtreeTotals([n.R], { from: Node })],
    ['from', () => Node.getSubtreeTotals([n.R], { via: 'name' })],
    ['from', () => Node.getSubtreeTotals([n.R], { from: 'Product', via: 'name' })],
    ['szie', () => Node.getSubtreeTotals([n.R], { sum: 'szie' })],
    ['nowhere', () => Node.getSubtreeTotals([n.R], { from: Node, via: 'nowhere' })],
    ['Number', () => Node.getSubtreeTotals([n.R], { from: Node, via: 'size' })],
    ['plain value', () => Node.getSubtreeTotals([{ $ne: null }])],
  ];
  for (const [word, call] of calls) {
    const { code, message } = await errorOf(call);
    expect([code, message]).toEqual(['TREE_INVALID_OPTION', expect.stringContaining(word)]);
  }
  expect(await codeOf(() => Node.getSubtreeTotals([n.R, new Node()]))).toBe('TREE_NODE_NOT_FOUND');
});

test('a tree that is not built says so', async () => {
  const Old = await db.model();
  await Old.collection.insertOne({ name: 'a' });
  const node = await Old.findOne();
  for (const read of [
    () => Old.getTree({ levels: [{ limit: 1 }] }),
    () => Old.getTree({ match: { name: 'a' } }),
    () => Old.getTree({ maxDepth: 1 }),
    () => node.getTree({ levels: [{}] }),
    () => node.getNext(),
    () => Old.getSubtreeTotals([node.id]),
  ])
    expect(await codeOf(read)).toBe('TREE_NOT_BUILT');
});

describe('every call works', () => {
  test('under sanitizeFilter, which also guards match and filter', async () => {
    const connection = await db.connect({}, new mongoose.Mongoose().set('sanitizeFilter', true));
    const schema = withTree(new connection.base.Schema({ name: String, shop: String }), { scope: 'shop' });
    const Safe = await db.compile(schema, { connection });
    const nodes = await db.plant(Safe, TREE, { shop: 's' });
    await tour(Safe, nodes, {}, { shop: 's' });
    expect(names(await Safe.getDescendantsOf([nodes.a.id], { includeSelf: true }).limit(5))).toBe('a,a1');
    const everything = () => ({ name: { $ne: null } });
    await expect(nodes.R.getTree({ match: everything() })).rejects.toThrow('Cast to string');
    await expect(Safe.getSubtreeTotals([nodes.R], { filter: everything() })).rejects.toThrow('Cast to string');
  });

  test('in scopes that a collation takes for one, and names the scope in each command', async () => {
    const collation = { locale: 'en', strength: 2 };
    const Scoped = await db.model({ scope: 'shop' }, { shop: String }, { collation });
    const nodes = await db.plant(Scoped, TREE, { shop: 'a' });
    await db.plant(Scoped, 'c(y(a1),q),r,s', { shop: 'A' });
    const sent = await db.queries(() => tour(Scoped, nodes, {}, { shop: 'a' }));
    const unscoped = sent.filter(({ filter, pipeline }) => !JSON.stringify(filter ?? pipeline).includes('"shop"'));
    // The look-up of the nodes that were given by id.
    expect(unscoped).toHaveLength(1 + SECOND_LOOKS);
    expect(drawn(await nodes.R.getTree({ match: { name: 'B' } }))).toBe('R(b)');
    const idOnly = await Scoped.findById(nodes.R).select('_id');
    expect(drawn(await idOnly.getTree({ levels: [{ limit: 2 }] }))).toBe('R(a(a1),b)');
  });

  test('with ids that a collation takes for one', async () => {
    const { collectionName: collection } = await db.native.createCollection('cased');
    const schema = db.schema({}, { _id: String }, { collation: { locale: 'en', strength: 2 }, autoCreate: false });
    const Cased = await db.compile(schema, { collection });
    const node = (name, ...children) => ({ _id: name, name, children });
    await Cased.importTree([node('a', node('x')), node('A', node('y'), node('z')), node('b', node('X'))]);
    expect(brief(await Cased.getSubtreeTotals(['a', 'A']))).toBe('2:0 3:0');
    expect(drawn(await Cased.getTree({ levels: [{ skip: 1 }, { limit: 1 }] }))).toBe('A(y),b(X)');
    expect(drawn(await Cased.getTree({ match: { name: 'z' } }))).toBe('A(z)');
  });

  test.each([
    ['UUID', () => randomUUID()],
    ['String', () => `$${randomUUID()}`],
    [
      'Number',
      (
        (count) => () =>
          count++
      )(0),
    ],
  ])('with ids of type %s', async (type, make) => {
    const Typed = await db.model({ parentField: 'parent' }, { _id: { type, default: make }, at: type });
    const nodes = await db.plant(Typed, TREE);
    await tour(Typed, nodes);
    await Typed.updateMany({}, { at: nodes.a1._id });
    expect(brief(await Typed.getSubtreeTotals([nodes.R, nodes.S], { from: Typed, via: 'at' }))).toBe('9:0 0:0');
  });

  test('with discriminators, whose models see their own type', async () => {
    const Base = await db.model();
    const File = Base.discriminator('File', new Schema({ size: Number }));
    const nodes = await db.plant(Base, TREE);
    await tour(Base, nodes);
    const file = await File.create({ name: 'f', size: 5, parent: nodes.a1 });
    expect(names([await file.getPrevious(), await file.getNext()])).toBe('a1,b');
    expect((await nodes.a.getTree({ match: { size: 5 } })).children[0].children[0]).toBeInstanceOf(File);
    const totals = (Model) => Model.getSubtreeTotals([nodes.R], { sum: 'size' }).then(brief);
    expect([await totals(Base), await totals(File)]).toEqual(['7:5', '1:5']);
  });

  test.runIf(hasTransactions)('in a transaction', async () => {
    const Pending = await db.model();
    await db.connection.transaction(async (session) => {
      await Pending.importTree(await Node.getTree({ lean: true }), { session });
      const nodes = Object.fromEntries((await Pending.find().session(session)).map((node) => [node.name, node]));
      await tour(Pending, nodes, { session });
      expect(drawn(await nodes.a.getTree({ levels: [{}] }))).toBe('a(a1)');
      expect(await Pending.getTree({ match: { name: 'a' } })).toEqual([]);
    });
  });

  test('through middleware that hides nodes and selects fields', async () => {
    const schema = db.schema().pre(/^find/, function () {
      this.where({ name: { $not: /gone/ } }).select('-__v');
    });
    schema.pre('aggregate', function () {
      this.pipeline().unshift({ $match: { name: { $not: /gone/ } } });
    });
    const Soft = await db.compile(schema);
    const nodes = await db.plant(Soft, 'gone,R(gone,a(a1,gone),b,c,d,gone),S(gone,x,y),gone');
    await tour(Soft, nodes);
    await Soft.updateOne({ name: 'a' }, { name: 'gone' });
    expect(drawn(await Soft.getTree({ match: { name: 'a1' } }))).toBe('');
    expect(drawn(await Soft.getTree({ match: { name: /a1|y/ }, levels: [{ limit: 1 }] }))).toBe('S(y)');
    expect((await Soft.getCommonAncestor([nodes.a, nodes.b])).name).toBe('R');
  });
});

describe.each([
  ['scoped', { scope: 'shop' }],
  ['not scoped', {}],
])('with tenancy by query middleware, %s', (_, options) => {
  test("another tenant's id is like one that does not exist", async () => {
    const tenant = new AsyncLocalStorage();
    const schema = db.schema(options, { shop: String }).pre(/^find/, function () {
      if (tenant.getStore()) this.where({ shop: tenant.getStore() });
    });
    const Shop = await db.compile(schema);
    const mine = await Shop.create({ name: 'mine', shop: 'a' });
    const top = await Shop.create({ name: 'top', shop: 'b', parent: options.scope ? null : mine });
    const theirs = await Shop.create({ name: 'theirs', shop: 'b', parent: top });
    const { insertedId: unbuilt } = await Shop.collection.insertOne({ shop: 'c' });
    const answers = (id) => [
      Shop.getDescendantsOf(id, { includeSelf: true }).limit(5).then(names),
      new Shop({ parent: id }).getAncestors().then(names),
      new Shop({ parent: id }).getRoot().then(drawn),
      codeOf(() => Shop.getCommonAncestor([id, mine])),
      codeOf(() => Shop.getSubtreeTotals([mine, id])),
      codeOf(() => Shop.getSubtreeTotals([id], { from: Shop, via: 'parentId' })),
    ];
    await tenant.run('a', async () => {
      // With one tree for all, the stray row would make it a tree that is not built.
      if (!options.scope) await Shop.collection.deleteOne({ _id: unbuilt });
      for (const id of [top._id, theirs._id, unbuilt, new Shop()._id])
        expect(await Promise.all(answers(id))).toEqual(['', '', '', ...times(3, () => 'TREE_NODE_NOT_FOUND')]);
    });
    await tenant.run('b', async () => {
      expect(names(await new Shop({ parent: theirs.id }).getAncestors())).toBe('top,theirs');
      expect(brief(await Shop.getSubtreeTotals([top.id]))).toBe('2:0');
    });
  });
});

test('a read that has looked its scope up names it, and gives the look-up its options', async () => {
  const seen = [];
  const schema = db.schema({ scope: 'shop' }, { shop: String }).pre('find', function () {
    seen.push(this.getOptions().user);
  });
  const Shop = await db.compile(schema);
  const { R, a } = await db.plant(Shop, 'R(a(x))', { shop: 's' });
  const idOnly = await Shop.findById(R).select('_id');
  for (const [query, expected] of [
    [Shop.getDescendantsOf(R.id), 'a,x'],
    [idOnly.getDescendants(), 'a,x'],
    [new Shop({ parent: a.id }).getAncestors(), 'R,a'],
  ]) {
    seen.length = 0;
    const sent = await db.queries(async () => expect(names(await query.setOptions({ user: 'me' }))).toBe(expected));
    expect([JSON.stringify(sent[1].filter).includes('"shop"'), new Set(seen)]).toEqual([true, new Set(['me'])]);
  }
  for (const call of ['getCommonAncestor', 'getSubtreeTotals'])
    expect(await codeOf(() => Shop[call]([R], { scope: { shop: 'other' } }))).toBe('TREE_NODE_NOT_FOUND');
});
