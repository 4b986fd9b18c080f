/** What `syncTree` does to a node's own fields, and beside other callers. */
import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { parse } from '../support/checker.js';
import { codeOf, hasTransactions, mongoose, useDatabase } from '../support/harness.js';

const db = useDatabase();
const { Schema } = mongoose;
const byPath = { pathField: 'name' };
const entry = (node, more) => ({ _id: `${node._id}`, ...more });
const fatesOf = async (calls) =>
  (await Promise.allSettled(calls)).map(({ reason }) => reason?.code ?? reason?.name ?? 'ok');

describe('details', () => {
  const NONE = { inserted: '', modified: '', moved: '', reordered: '', deleted: '' };

  /** The result's ids as names, after checking that they agree with the counts. */
  function namesIn({ ids, ...counts }, docs) {
    const names = new Map(docs.map(({ _id, name }) => [`${_id}`, name]));
    for (const kind of ['inserted', 'modified', 'moved', 'deleted'])
      expect(ids[kind]).toHaveLength(counts[`${kind}Count`]);
    return Object.fromEntries(
      Object.entries(ids).map(([kind, some]) => [kind, `${some.map((id) => names.get(`${id}`))}`]),
    );
  }

  test('lists the nodes of each kind of change, in a dry run too', async () => {
    const Node = await db.model();
    for (const [stored, input, missing, expected] of [
      ['a,b', 'a,b', 'fail', {}],
      ['a,b', 'b,a', 'fail', { reordered: 'b,a' }],
      ['R(a,b,c,d)', 'R(a,c,b,d)', 'fail', { reordered: 'c,b' }],
      ['a,b(c),d,e', 'x(y),d(a),e', 'delete', { inserted: 'x,y', moved: 'a', deleted: 'b,c' }],
      ['a(c),b', 'b', 'keep', {}],
      ['a,k,b', 'b,a', 'keep', { reordered: 'b,a' }],
    ]) {
      await db.clear(Node);
      await db.plant(Node, stored);
      const before = await db.docs(Node);
      const options = { key: 'name', missing, details: true };
      const preview = await Node.syncTree(parse(input), { ...options, dryRun: true });
      expect(await db.docs(Node)).toEqual(before);
      const result = await Node.syncTree(parse(input), options);
      expect(namesIn(result, [...before, ...(await db.docs(Node))]), input).toEqual({ ...NONE, ...expected });
      const newIds = result.ids.inserted.map(() => expect.any(mongoose.Types.ObjectId));
      expect(preview).toEqual({ ...result, ids: { ...result.ids, inserted: newIds } });
    }
  });

  test('names no hidden node, and is left out unless it is asked for', async () => {
    const schema = db.schema({}, { size: Number }).pre('find', function () {
      this.where({ name: { $ne: 'hidden' } });
    });
    const Node = await db.compile(schema);
    await db.plant(Node, 'a,hidden,b');
    const input = [{ name: 'a', size: 1 }, { name: 'b' }];
    const result = await Node.syncTree(input, { ...byPath, missing: 'keep', details: true });
    expect(namesIn(result, await db.docs(Node))).toEqual({ ...NONE, modified: 'a' });
    expect(await Node.syncTree(input, byPath)).not.toHaveProperty('ids');
    await db.refuses(Node, 'TREE_INVALID_OPTION', () => Node.syncTree(input, { ...byPath, details: 'yes' }));
  });
});

test('a refused sync or arrangement costs the callers behind it nothing', async () => {
  const Node = await db.model({}, { size: { type: Number, min: 0 } });
  const { R, a } = await db.plant(Node, 'R(a)');
  const fates = await fatesOf([
    Node.arrangeTree([entry(R)]),
    Node.syncTree([{ size: -1 }], { missing: 'keep' }),
    Node.create({ name: 'new', parent: R }),
    Node.updateOne({ _id: a._id }, { parent: null }),
  ]);
  expect([fates, await db.shape(Node)]).toEqual([['TREE_INVALID_OPTION', 'ValidationError', 'ok', 'ok'], 'R(new),a']);
});

test('nested fields that the input lacks are kept, deselected ones and those written meanwhile too', async () => {
  const secret = { type: String, select: false };
  const fields = {
    id: String,
    seo: { title: String, views: Number, secret },
    one: new Schema({ p: String, q: String }),
    links: [{ url: String, secret }],
    any: Object,
  };
  const schema = db.schema({}, fields, { timestamps: { updatedAt: 'seo.editedAt' } });
  schema.pre('validate', async function () {
    if (!this.isNew) await Node.updateOne({ _id: this._id }, { $inc: { 'seo.views': 1 } }, { timestamps: false });
  });
  const Node = await db.compile(schema);
  await Node.create({
    name: 'A',
    id: 'old',
    seo: { title: 't', views: 7, secret: 's' },
    one: { p: 'p', q: 'q' },
    links: [{ url: 'u', secret: 's' }],
    any: { a: 1, b: 2 },
  });
  for (const lean of [true, false]) expect((await Node.syncTree(await Node.getTree({ lean }))).modifiedCount).toBe(0);

  const [{ seo, links }] = await db.docs(Node);
  const edited = {
    name: 'A',
    id: 'new',
    seo: { title: 'T' },
    one: { p: 'P' },
    links: [{ url: 'first' }, entry(links[0], { url: 'U' })],
    any: { a: 1 },
  };
  expect((await Node.syncTree([edited], byPath)).modifiedCount).toBe(1);
  const [stored] = await db.docs(Node);
  expect(stored).toMatchObject({
    id: 'new',
    seo: { title: 'T', views: seo.views + 1, secret: 's' },
    one: { p: 'P', q: 'q' },
  });
  expect([stored.links.map(({ url, secret }) => [url, secret]), stored.any]).toEqual([
    [
      ['first', undefined],
      ['U', 's'],
    ],
    { a: 1 },
  ]);
});

test('a value of any type is written once, and not by a second run', async () => {
  const cases = {
    map: [{ type: Map, of: String }, { en: 'a' }],
    mapOfSubdocuments: [{ type: Map, of: new Schema({ t: String }) }, { en: { t: 'a' } }],
    buffer: [Buffer, Buffer.from('ab')],
    uuid: [Schema.Types.UUID, randomUUID()],
    decimal: [Schema.Types.Decimal128, '1.50'],
    bigint: [BigInt, 5n],
    date: [Date, '2020-01-01'],
    timed: [[new Schema({ t: String }, { timestamps: true })], [{ t: 'a' }]],
    inner: [
      [{ big: BigInt, double: Schema.Types.Double, map: { type: Map, of: String } }],
      [{ big: 4, double: 4.5, map: { en: 'a' } }],
    ],
    single: [new Schema({ t: String, d: { type: Number, default: 1 } }), { t: 'a' }],
  };
  const Node = await db.model({}, Object.fromEntries(Object.entries(cases).map(([name, [type]]) => [name, type])));
  await Node.create({ name: 'A' });
  for (const [name, [, value]] of Object.entries(cases)) {
    const sync = async () => (await Node.syncTree([{ name: 'A', [name]: value }], byPath)).modifiedCount;
    expect([await sync(), await sync()], name).toEqual([1, 0]);
  }
  expect((await Node.syncTree([{ name: 'A', mapOfSubdocuments: {} }], byPath)).modifiedCount).toBe(1);
});

test('canNest and the events see the fields that the sync gives', async () => {
  const seen = [];
  const Node = await db.model({
    canNest: (parent) => parent?.name !== 'file',
    afterMove: ({ node }) => seen.push(node.name),
  });
  const { folder, file } = await db.plant(Node, 'folder,file');
  await db.refuses(Node, 'TREE_RULE', () => Node.syncTree([entry(folder, { name: 'file', children: [entry(file)] })]));
  await Node.syncTree([entry(file, { name: 'box', children: [entry(folder, { name: 'inner' })] })]);
  expect(seen.slice(2)).toEqual(['box', 'inner']);
});

test('under optimisticConcurrency, afterMove can save its node, and a document given to moveMany its own edits', async () => {
  const afterMove = ({ node, from }) => from && node.set({ note: randomUUID() }).save();
  const Node = await db.model({ afterMove }, { note: String }, { optimisticConcurrency: true, timestamps: true });
  for (const move of [
    ({ A, B }) => B.moveTo({ parent: A }),
    ({ A, B }) => Node.moveMany([B.id], { parent: A }),
    ({ A, B }) => Node.arrangeTree([entry(A, { children: [entry(B)] })]),
  ]) {
    await db.clear(Node);
    await move(await db.plant(Node, 'A,B'));
    expect((await Node.findOne({ name: 'B' })).__v).toBe(2);
  }
  const Plain = await db.model({}, {}, { optimisticConcurrency: true });
  const { A, B } = await db.plant(Plain, 'A,B');
  await Plain.moveMany([B, B], { parent: A });
  await B.set({ name: 'b' }).save();
  expect(await db.shape(Plain)).toBe('A(b)');
});

test('a name that is unique among siblings is given up before it is taken', async () => {
  const Node = await db.compile(db.schema().index({ parentId: 1, name: 1 }, { unique: true }));
  for (const [start, input, after] of [
    [
      'P(a,b),Q',
      (n) => [entry(n.P, { children: [entry(n.b, { name: 'a' })] }), entry(n.Q, { children: [entry(n.a)] })],
      'P(a),Q(a)',
    ],
    ['a,b,c', (n) => [entry(n.a, { name: 'b' }), entry(n.b, { name: 'c' }), entry(n.c, { name: 'd' })], 'b,c,d'],
    ['a', (n) => [{ name: 'a', children: [entry(n.a)] }], 'a(a)'],
  ]) {
    await db.clear(Node);
    await Node.syncTree(input(await db.plant(Node, start)));
    expect(await db.shape(Node)).toBe(after);
  }
});

test.runIf(hasTransactions)(
  "moveMany raises a document's version once, however often its transaction is tried",
  async () => {
    const Node = await db.model({}, {}, { optimisticConcurrency: true });
    const { a, b } = await db.plant(Node, 'a,b');
    let tries = 0;
    await db.connection.transaction(async (session) => {
      await Node.moveMany([a], { parent: b }, { session });
      if (++tries < 3) throw new mongoose.mongo.MongoServerError({ errorLabels: ['TransientTransactionError'] });
    });
    expect([tries, a.__v]).toEqual([3, 1]);
    await a.set({ name: 'c' }).save();
    expect(await db.shape(Node)).toBe('b(c)');
  },
);

test('a unique name is given up first also where nodes only move', async () => {
  const Node = await db.compile(db.schema().index({ parentId: 1, name: 1 }, { unique: true }));
  const { P, Q, R } = await db.plant(Node, 'P(x(one)),Q(x(two)),R');
  const [first, second] = await Node.getTree({ lean: true });
  await Node.arrangeTree([entry(P), entry(Q, { children: first.children }), entry(R, { children: second.children })]);
  expect(await db.shape(Node)).toBe('P,Q(x(one)),R(x(two))');
});

test.each([
  ['a Mixed value', Object, { a: 1, b: 2 }, 'value', { a: 1 }],
  ['a map', { type: Map, of: Number }, { a: 1, b: 2 }, 'value', { a: 1 }],
  ['a list of Mixed values', [Object], [{ a: 1, b: 2 }], 'value', [{ a: 1 }]],
  ['a field that is given by its alias', { type: String, alias: 'label' }, 'old', 'label', 'new'],
])('inside a subdocument, %s is replaced, with or without its _id', async (_, type, before, given, after) => {
  const Node = await db.model({}, { links: [{ value: type, note: String }] });
  for (const hasId of [true, false]) {
    await db.clear(Node);
    const { links } = await Node.create({ name: 'A', links: [{ value: before, note: 'kept' }] });
    const input = [{ name: 'A', links: [{ ...(hasId && { _id: links[0].id }), [given]: after }] }];
    const sync = async () => (await Node.syncTree(input, byPath)).modifiedCount;
    expect([await sync(), await sync()]).toEqual([1, 0]);
    const [{ value, note }] = (await db.docs(Node))[0].links;
    expect([value, note]).toEqual([after, hasId ? 'kept' : undefined]);
  }
});

describe('an edit inside an array of subdocuments is written once', () => {
  const { Schema } = mongoose;
  test.each([
    ["a discriminator's Mixed value", { kind: 'Wide', any: { a: 1, b: 2 } }, { any: { a: 1 } }, { any: { a: 1 } }],
    ["a discriminator's alias", { kind: 'Wide', long: 'a' }, { short: 'b' }, { long: 'b' }],
    ['a dotted path', { meta: { title: 'a' } }, { 'meta.title': 'b' }, { meta: { title: 'b' } }],
  ])('to %s', async (_, before, given, after) => {
    const schema = db.schema({}, { links: [new Schema({ meta: { title: String } }, { discriminatorKey: 'kind' })] });
    schema.path('links').discriminator('Wide', new Schema({ any: Object, long: { type: String, alias: 'short' } }));
    const Node = await db.compile(schema);
    const { links } = await Node.create({ name: 'A', links: [before] });
    const input = [{ name: 'A', links: [{ _id: links[0].id, ...given }] }];
    const sync = async () => (await Node.syncTree(input, byPath)).modifiedCount;
    expect([await sync(), await sync()]).toEqual([1, 0]);
    const { _id, kind, ...stored } = (await db.docs(Node))[0].links[0];
    expect([kind, stored]).toEqual([before.kind, after]);
  });

  test('by the alias of the array, or of a subdocument, which keeps the fields left out', async () => {
    const inner = { type: new Schema({ a: Number, b: Number }), alias: 'in' };
    const Node = await db.model({}, { inner, links: { type: [{ url: String }], alias: 'all' } });
    await Node.create({ name: 'A', inner: { a: 1, b: 2 } });
    const input = [{ name: 'A', in: { a: 3 }, all: [{ url: 'u', constructor: 'dropped' }] }];
    const sync = async () => (await Node.syncTree(input, byPath)).modifiedCount;
    expect([await sync(), await sync()]).toEqual([1, 0]);
    expect(await db.docs(Node)).toMatchObject([{ inner: { a: 3, b: 2 }, links: [{ url: 'u' }] }]);
  });

  test('to an alias beside a subdocument that gets a new id by default', async () => {
    const inner = { type: new Schema({ size: Number }), default: () => ({}) };
    const Node = await db.model({}, { links: [{ long: { type: Number, alias: 'short' }, inner }] });
    await Node.create({ name: 'A', links: [{ long: 1 }] });
    const sync = async () => (await Node.syncTree([{ name: 'A', links: [{ short: 2 }] }], byPath)).modifiedCount;
    expect([await sync(), await sync()]).toEqual([1, 0]);
  });
});

test('a hidden node is not edited, and hooks that cap results or demand the scope hide nothing', async () => {
  const schema = db.schema({ scope: 'shop' }, { shop: String, isTrashed: Boolean }, { read: 'secondaryPreferred' });
  schema.pre('find', function () {
    if (!this.getFilter().shop) throw new Error('Which shop?');
    this.where({ isTrashed: null }).limit(2);
  });
  const Node = await db.compile(schema);
  const scope = { shop: 'A' };
  await Node.importTree(parse('a,b,c,d,e'), { scope });
  const [first] = await db.docs(Node);
  const sent = await db.commands(async () => {
    await Node.syncTree(parse('e,d,c,b,a'), { ...byPath, scope });
    await Node.importTree(parse('x'), { parent: `${first._id}` });
  });
  expect([await db.shape(Node), sent.filter(({ $readPreference }) => /secondary/.test($readPreference?.mode))]).toEqual(
    ['e,d,c,b,a(x)', []],
  );
  await Node.updateOne(entry(first), { isTrashed: true });
  expect(await codeOf(() => Node.syncTree([entry(first, { name: 'mine' })], { scope, missing: 'keep' }))).toBe(
    'TREE_NODE_NOT_FOUND',
  );
});

test('a schema with minimize: false takes new nodes', async () => {
  const Node = await db.model({}, {}, { minimize: false });
  expect([(await Node.syncTree(parse('a(b)'))).insertedCount, await db.shape(Node)]).toEqual([2, 'a(b)']);
});

test('a validate hook may write to the tree that is being synced', async () => {
  const schema = db.schema({ lockTimeoutMs: 2000 }, { tag: String });
  schema.pre('validate', async function () {
    if (this.tag) await Node.findOrCreateByPath(['tags', this.tag]);
  });
  const Node = await db.compile(schema);
  await Node.syncTree([{ name: 'A', tag: 't' }], { missing: 'keep' });
  expect(await db.shape(Node)).toBe('tags(t),A');
});
