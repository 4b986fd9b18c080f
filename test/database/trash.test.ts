import { AsyncLocalStorage } from 'node:async_hooks';
import { Binary, BSON, BSONRegExp, Decimal128, Double, Int32, Long } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { spell } from '../support/checker.js';
import {
  codeOf,
  errorOf,
  hasTransactions,
  isSharded,
  mongoose,
  names,
  times,
  useDatabase,
} from '../support/harness.js';
import { expireLeases } from '../support/processes.js';
import { storedItems } from '../support/trash.js';

const db = useDatabase();
const trashed = async (Node) => (await storedItems(db, Node)).map((top) => spell([top])).sort();
const listed = async (Node, options) => names((await Node.getTrash(options)).map(({ node }) => node));
const LOCKS = [['by default', {}], ...(hasTransactions ? [['under the lease', { transactions: false }]] : [])];

describe.each(LOCKS)('%s', (_, lock) => {
  const modelWith = (options, fields, schemaOptions) =>
    db.model({ trash: true, ...lock, ...options }, fields, schemaOptions);

  test('a restore puts a subtree back behind its old neighbour, first, or last', async () => {
    const Node = await modelWith();
    const { A, a, B, c } = await db.plant(Node, 'A(a,B(x,y),c)');
    const fields = async () => (await db.docs(Node, { name: { $ne: 'z' } })).map(({ treeInfo, ...rest }) => rest);
    const before = await fields();
    await B.deleteOne();
    expect(await Node.getTrash()).toEqual([
      {
        node: expect.objectContaining({ _id: B._id, name: 'B' }),
        from: { parentId: A._id, afterId: a._id },
        size: 3,
        deletedAt: expect.any(Date),
        cursor: expect.any(String),
      },
    ]);
    await A.addChild({ name: 'z' }, { index: 0 });
    const top = await Node.restoreFromTrash(B.id);
    expect([await db.shape(Node), await fields(), await trashed(Node)]).toEqual(['A(z,a,B(x,y),c)', before, []]);
    expect([top instanceof Node, top.isNew, names(await top.getChildren())]).toEqual([true, false, 'x,y']);

    await Node.deleteMany({ name: ['z', 'B'] });
    await a.moveTo({ parent: c });
    for (const { node } of await Node.getTrash()) await Node.restoreFromTrash(node);
    expect(await db.shape(Node)).toBe('A(z,c(a),B(x,y))');
    await db.refuses(Node, 'TREE_NODE_NOT_FOUND', () => Node.restoreFromTrash(B));
  });

  test('a node that was deleted before its parent is an item of its own', async () => {
    const Node = await modelWith();
    const { HR, Pay } = await db.plant(Node, 'R(HR(Pay,Leave))');
    await Promise.all([Pay.deleteOne(), HR.deleteOne()]);
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.restoreFromTrash(Pay));
    await db.refuses(Node, 'TREE_CONFLICT', () => Node.restoreFromTrash(Pay, { index: 0 }));
    await db.refuses(Node, 'TREE_NODE_NOT_FOUND', () => Node.create({ name: 'upload', parent: HR.id }));
    await Node.restoreFromTrash(HR);
    expect([await db.shape(Node), await trashed(Node)]).toEqual(['R(HR(Leave))', ['Pay']]);
  });

  test.skipIf(isSharded)('a trashed name is free, and an item that is refused stays', async () => {
    const canNest = (parent) => parent?.name !== 'T';
    const Node = await db.compile(
      db.schema({ trash: true, canNest, ...lock }).index({ parentId: 1, name: 1 }, { unique: true }),
    );
    const { R, a, S, T } = await db.plant(Node, 'R(a(x)),S,T');
    await a.deleteOne();
    await R.addChild({ name: 'a' });
    expect(await codeOf(() => Node.restoreFromTrash(a))).toBe(11000);
    expect(await codeOf(() => Node.restoreFromTrash(a, { parent: T }))).toBe('TREE_RULE');
    expect([await db.shape(Node), await trashed(Node)]).toEqual(['R(a),S,T', ['a(x)']]);
    await Node.restoreFromTrash(a, { parent: S });
    expect(await db.shape(Node)).toBe('R(a),S(a(x)),T');
  });

  const DELETES = [
    ['deleteOne', (Node, _, options) => Node.deleteOne({ name: 'a' }, options), ['a(x(y),z)']],
    ['findOneAndDelete', (Node, _, options) => Node.findOneAndDelete({ name: 'x' }, options), ['x(y)']],
    ['deleteMany', (Node, _, options) => Node.deleteMany({ name: ['a', 'y', 'b'] }, options), ['a(x(y),z)', 'b']],
    ['a delete of everything', (Node, _, options) => Node.deleteMany({}, options), ['R(a(x(y),z),b)', 'S']],
    [
      'a delete that keeps the children',
      (_, { a }, options) => a.deleteOne({ onDelete: 'reparent', ...options }),
      ['a'],
    ],
    ['a merge', (_, { a, S }, options) => a.mergeInto(S, options), ['a']],
    ['deleteDescendants', (_, { a }, options) => a.deleteDescendants(options), ['x(y)', 'z']],
    [
      'bulkWrite',
      (Node, _, options) =>
        Node.bulkWrite(
          ['y', 'a'].map((name) => ({ deleteOne: { filter: { name } } })),
          options,
        ),
      ['a(x,z)', 'y'],
    ],
    [
      'a sync',
      (Node, { R, x }, options) => Node.syncTree([{ _id: x._id }], { parent: R, missing: 'delete', ...options }),
      ['a(z)', 'b', 'y'],
    ],
  ];
  test.each(DELETES)('%s goes to the trash, unless it has trash: false', async (_, remove, expected) => {
    const Node = await modelWith();
    for (const options of [{}, { trash: false }]) {
      await db.clear(Node);
      await remove(Node, await db.plant(Node, 'R(a(x(y),z),b),S'), options);
      expect(await trashed(Node)).toEqual(expected);
    }
  });

  test('deletes that are made at once go each their own way', async () => {
    const Node = await modelWith();
    const { a, b, c, x } = await db.plant(Node, 'R(a(x,y),b,c)');
    await Promise.all([x.deleteOne({ trash: false }), a.deleteOne(), b.deleteOne({ trash: false }), c.deleteOne()]);
    expect([await db.shape(Node), await trashed(Node)]).toEqual(['R', ['a(y)', 'c']]);
  });

  test('an edit that shares a call with the cascade above it is in the trash', async () => {
    const Node = await modelWith();
    const { a, x } = await db.plant(Node, 'a(x)');
    await Node.bulkWrite([
      { updateOne: { filter: { _id: x._id }, update: { name: 'new' } } },
      { deleteOne: { filter: { _id: a._id } } },
    ]);
    expect(await trashed(Node)).toEqual(['a(new)']);
  });

  test('a delete of everything keeps the nodes whose root a raw write has removed', async () => {
    const Node = await modelWith();
    for (const [text, expected] of [
      ['R(a(b))', ['a(b)']],
      ['R(c),S', ['S', 'a(b)', 'c']],
    ]) {
      await db.plant(Node, text);
      await db.collection(Node).deleteOne({ name: 'R' });
      await Node.deleteMany({});
      expect(await trashed(Node)).toEqual(expected);
    }
  });

  test('callbacks get plain numbers from the trash', async () => {
    const events = [];
    const options = {
      canNest: (_, child) => child.meta.level === 1,
      afterMove: ({ to }) => events.push(to),
      history: true,
    };
    const Node = await modelWith(options, { _id: Number, meta: {} });
    await Node.insertMany([1, 2, 3].map((_id) => ({ _id, parent: _id - 1 || null, meta: { level: 1 } })));
    const { entries } = await Node.collectChanges(async () => [
      await Node.deleteOne({ _id: 3 }),
      await Node.deleteOne({ _id: 2 }),
    ]);
    events.length = 0;
    await Node.undoChange(entries.map(({ seq }) => seq));
    expect(events).toEqual([
      { parentId: 1, index: 0 },
      { parentId: 2, index: 0 },
    ]);
  });

  test('values keep their types, and discriminators their class', async () => {
    const Node = await modelWith({}, { secret: { type: String, select: false } });
    const File = Node.discriminator(
      `File${Node.modelName}`,
      new mongoose.Schema({ key: { type: String, select: false } }),
    );
    const top = await File.create({ name: 'top', secret: 's', key: 'k' });
    await Node.create({ name: 'below', parent: top, secret: 's' });
    const odd = {
      long: Long.fromInt(1),
      double: new Double(2),
      int: new Int32(3),
      decimal: new Decimal128('1.10'),
      pattern: new BSONRegExp('a b', 'x'),
      bytes: new Binary(Buffer.from('b'), 128),
      text: '$name',
    };
    await db.collection(Node).updateMany({}, { $set: { odd } });
    const bytes = () =>
      db
        .collection(Node)
        .find({}, { raw: true, sort: '_id', projection: { treeInfo: 0 } })
        .toArray();
    const before = await bytes();
    await top.deleteOne();
    expect(Object.keys((await Node.getTrash())[0].node).filter((name) => /secret|key|odd/.test(name))).toEqual(['odd']);
    const restored = await Node.restoreFromTrash(top);
    expect([restored instanceof File, restored.secret, restored.key]).toEqual([true, undefined, undefined]);
    expect(await bytes()).toEqual(before);

    await Node.create({ name: 'plain' });
    await Node.deleteMany({});
    expect([await listed(File), await File.emptyTrash(), await listed(Node)]).toEqual([
      'top',
      { deletedCount: 2 },
      'plain',
    ]);
  });

  test.skipIf(isSharded).each([
    ['a leaf', (Node) => Node.deleteOne({ name: 'x' })],
    ['a subtree', (Node) => Node.deleteOne({ name: 'a' })],
    ['several subtrees', (Node) => Node.deleteMany({ name: ['a', 'b'] })],
    ['a whole tree', (Node) => Node.deleteMany({})],
    ['a leaf that is returned', (Node) => Node.findOneAndDelete({ name: 'x' })],
  ])('the delete of %s loses no plain update, whichever of its commands that comes before', async (_, remove) => {
    const schema = () => db.schema({ trash: true, ...lock }, { hits: Number });
    const Rival = await db.compile(schema());
    const { proxy, connection } = await db.connectThroughProxy();
    const Node = await db.compile(schema(), { connection, collection: Rival.collection.name });
    await db.plant(Node, 'R(a(x),b)');
    let made = 0;
    proxy.onCommand = async (command) => {
      // An update waits for a transaction that has deleted its node, so it is sent only ahead of that.
      if (command.body.autocommit === undefined || ['find', 'aggregate'].includes(command.name))
        made += (await Rival.updateOne({ name: 'x' }, { $inc: { hits: 1 } })).matchedCount;
      return command.pass();
    };
    const result = await remove(Node);
    proxy.passAll();
    const { node } = await db.trash(Node).findOne({ 'node.name': 'x' });
    expect([made > 0, node.hits, result.hits ?? made, await Node.exists({ name: 'x' })]).toEqual([
      true,
      made,
      made,
      null,
    ]);
  });

  test("a leaf's delete sends at most two more commands", async () => {
    for (const history of [false, true]) {
      for (const method of ['deleteOne', 'findOneAndDelete']) {
        const counts = [];
        for (const trash of [false, true]) {
          const Node = await modelWith({ trash, history });
          const { c } = await db.plant(Node, 'R(a,b,c,d)');
          counts.push((await db.commands(() => Node[method]({ _id: c._id }))).length);
        }
        expect(counts[1] - counts[0]).toBeLessThanOrEqual(2);
      }
    }
  });

  test('an item of many batches comes back in order', async () => {
    const Node = await modelWith();
    const text = `R(${times(60, (i) => `f${i}(${times(50, (j) => `n${i}_${j}`)})`)})`;
    const { R } = await db.plant(Node, text);
    await R.deleteOne();
    await Node.restoreFromTrash(R);
    expect(await db.shape(Node)).toBe(text);
  });

  test('a node that is too large for the trash is refused, and stays', async () => {
    const Node = await modelWith({}, { text: String });
    const { R, big } = await db.plant(Node, 'R(big)');
    const size = BSON.calculateObjectSize(await db.collection(Node).findOne({ name: 'big' }));
    await db.collection(Node).updateOne({ name: 'big' }, [{ $set: { text: 'x'.repeat(2 ** 24 - size - 40) } }]);
    expect([await codeOf(() => big.deleteOne()), await Node.countDocuments(), await trashed(Node)]).toEqual([
      'TREE_LIMIT',
      2,
      [],
    ]);
    await R.deleteOne();
    expect(await trashed(Node)).toEqual(['R(big)']);
  });

  test('emptyTrash hands the nodes over first, and a call that fails is finished by the next', async () => {
    const Node = await modelWith({}, { _id: String, key: { type: String, select: false } });
    const add = (_id, key, children = []) => Node.importTree({ _id, name: _id, key, children });
    for (const key of ['old', 'new']) {
      await add('a', key, [{ _id: 'x', name: 'x' }]);
      await Node.deleteOne({ _id: 'a' });
    }
    await add('b');
    await Node.deleteOne({ _id: 'b' });
    const failing = () => Promise.reject(new Error('no storage'));
    expect((await errorOf(() => Node.emptyTrash({ ids: ['a'], beforeRemove: failing }))).message).toBe('no storage');
    expect([await listed(Node), await trashed(Node)]).toEqual(['b,a', ['a(x)', 'a(x)', 'b']]);
    const seen = [];
    const beforeRemove = (nodes) => seen.push(...nodes.map(({ name, key }) => key ?? name));
    expect([await Node.emptyTrash({ ids: ['a'], beforeRemove }), seen]).toEqual([{ deletedCount: 2 }, ['x', 'new']]);
    expect(await Node.emptyTrash({ deletedBefore: new Date(0) })).toEqual({ deletedCount: 0 });
    expect(await Node.emptyTrash({ ids: [] })).toEqual({ deletedCount: 0 });
    const restoring = async () => seen.push(await codeOf(() => Node.restoreFromTrash('a')));
    expect(await Node.emptyTrash({ deletedBefore: new Date(Date.now() + 1000), beforeRemove: restoring })).toEqual({
      deletedCount: 3,
    });
    expect([seen.at(-1), await trashed(Node)]).toEqual(['TREE_NODE_NOT_FOUND', []]);
  });
});

test.skipIf(isSharded).each(['x', 'a'])(
  'under a collation, the delete of %s loses no edit of letter case',
  async (name) => {
    const schema = () =>
      db.schema({ trash: true, transactions: false }, { tag: String }, { collation: { locale: 'en', strength: 2 } });
    const Rival = await db.compile(schema());
    const { proxy, connection } = await db.connectThroughProxy();
    const Node = await db.compile(schema(), { connection, collection: Rival.collection.name });
    await Node.importTree({ name: 'a', children: [{ name: 'x', tag: 'old' }] });
    const copying = proxy.next(({ body }) => body.pipeline?.at(-1).$merge);
    const deleting = Node.deleteOne({ name }).exec();
    const command = await copying;
    await Rival.updateOne({ name: 'x' }, { tag: 'OLD' });
    await command.pass();
    await deleting;
    expect((await db.trash(Node).findOne({ 'node.name': 'x' })).node.tag).toBe('OLD');
  },
);

test('getTrash pages, newest first, and filters by the top', async () => {
  const Node = await db.model({ trash: true }, { size: Number }, { collation: { locale: 'en', strength: 1 } });
  const { R, a } = await db.plant(Node, 'R(a(x),b,c,d,e)');
  await a.deleteOne();
  await Node.deleteMany({ parent: R });
  const pages = [];
  for (
    let page = await Node.getTrash({ limit: 2 });
    page.length > 0;
    page = await Node.getTrash({ before: page.at(-1).cursor, limit: 2 })
  )
    pages.push(names(page.map(({ node }) => node)));
  expect(pages).toEqual(['b,c', 'd,e', 'a']);
  expect([
    await listed(Node, { filter: { name: ['A', 'x'] } }),
    await listed(Node, { filter: { parent: R.id }, limit: 1 }),
  ]).toEqual(['a', 'b']);
  const [{ commandName, pipeline, collation }] = await db.commands(() =>
    Node.getTrash({ filter: { name: { $ne: '' } }, limit: 2 }),
  );
  const explain = { [commandName]: db.trash(Node).collectionName, pipeline, collation, cursor: {} };
  const plan = JSON.stringify(await db.connection.db.command({ explain, verbosity: 'queryPlanner' }));
  expect(plan).not.toMatch(/"(COLLSCAN|SORT)"/);
});

test('a tenant sees, restores and empties only its own trash', async () => {
  const tenant = new AsyncLocalStorage();
  const schema = db.schema({ trash: true, scope: 'shop' }, { shop: String, owner: String }).pre('find', function () {
    if (tenant.getStore()) this.where(tenant.getStore());
  });
  const Node = await db.compile(schema);
  const [{ a, secret, below }, { b, B }] = [
    await db.plant(Node, 'a,secret(below)', { shop: 'A' }),
    await db.plant(Node, 'b,B', { shop: 'B' }),
  ];
  await secret.updateOne({ owner: 'boss' });
  for (const node of [a, below, b]) await node.deleteOne();
  const [inA, inB] = [{ scope: { shop: 'A' } }, { scope: { shop: 'B' } }];
  expect(await codeOf(() => Node.restoreFromTrash(a, inB))).toBe('TREE_NODE_NOT_FOUND');
  expect(await codeOf(() => Node.restoreFromTrash(a, { parent: B }))).toBe('TREE_SCOPE_MISMATCH');
  for (const call of ['getTrash', 'emptyTrash']) expect(await codeOf(() => Node[call]())).toBe('TREE_INVALID_OPTION');

  const asTenant = (work) => tenant.run({ shop: 'A', owner: null }, work);
  await asTenant(async () => expect(await codeOf(() => Node.restoreFromTrash(below.id))).toBe('TREE_CONFLICT'));
  await secret.deleteOne();
  await asTenant(async () => {
    expect([await listed(Node, inA), await listed(Node, inB)]).toEqual(['below,a', '']);
    for (const { id } of [b, secret]) expect(await codeOf(() => Node.restoreFromTrash(id))).toBe('TREE_NODE_NOT_FOUND');
    expect(await codeOf(() => Node.emptyTrash(inB))).toBe('TREE_NODE_NOT_FOUND');
    expect(await Node.emptyTrash({ ids: [b.id, secret.id] })).toEqual({ deletedCount: 0 });
    await Node.restoreFromTrash(a.id);
    expect(await Node.emptyTrash(inA)).toEqual({ deletedCount: 1 });
    expect(await listed(Node, { ...inA, withHidden: true })).toBe('secret');
  });
  expect(await trashed(Node)).toEqual(['b', 'secret']);
});

test("only the caller's delete middleware runs, unless deleteHooks is on, and a restore runs none", async () => {
  for (const deleteHooks of [undefined, true]) {
    const seen = [];
    const afterMove = ({ node, to }) => to && seen.push(`placed ${node.name}`);
    const schema = db.schema({ trash: true, deleteHooks, afterMove });
    schema.pre('deleteOne', { document: true, query: false }, function () {
      seen.push(`${this.name} ${this.$locals.toTrash}`);
    });
    schema.pre('save', () => void seen.push('save'));
    const Node = await db.compile(schema);
    const { a } = await db.plant(Node, 'a(x)');
    seen.length = 0;
    await a.deleteOne();
    await (await Node.restoreFromTrash(a)).deleteOne().setOptions({ trash: false });
    expect(seen).toEqual(['a true', ...(deleteHooks ? ['x true'] : []), 'placed a', 'a false', 'x false']);
  }
});

test.runIf(hasTransactions)("the trash follows the caller's transaction", async () => {
  const Node = await db.model({ trash: true });
  const { a, b } = await db.plant(Node, 'a(x),b');
  await b.deleteOne();
  const work = async (session) => {
    await Node.deleteOne({ _id: a._id }, { session });
    await Node.restoreFromTrash(b.id, { session });
    expect([await listed(Node, { session }), await Node.emptyTrash({ session })]).toEqual(['a', { deletedCount: 2 }]);
    throw new Error('changed my mind');
  };
  expect((await errorOf(() => db.connection.transaction(work))).message).toBe('changed my mind');
  expect([await db.shape(Node), await listed(Node)]).toEqual(['a(x)', 'b']);
});

test('its indexes follow autoIndex', async () => {
  const Node = await db.model({ trash: true }, {}, { autoIndex: false });
  const keys = async () => (await db.trash(Node).indexes()).map(({ name }) => name).sort();
  expect(await keys()).toEqual(['_id_']);
  await Node.createIndexes();
  expect(await keys()).toEqual(['_id_', 'claimedIn_1', 'top_1']);
});

test('bad calls are refused, and nothing is lost', async () => {
  const [Plain, Node] = [await db.model(), await db.model({ trash: true })];
  const [{ p }, { a, b }] = [await db.plant(Plain, 'p'), await db.plant(Node, 'a,b')];
  await a.deleteOne();
  for (const call of [
    () => Plain.getTrash(),
    () => Plain.emptyTrash(),
    () => Plain.restoreFromTrash(p),
    () => p.deleteOne({ trash: true }),
    () => b.deleteOne({ trash: 'no' }),
    () => Node.getTrash({ before: 'ff' }),
    () => Node.emptyTrash({ ids: undefined }),
    () => Node.emptyTrash({ deletedBefore: new Date('never') }),
    () => Node.emptyTrash({ id: a.id }),
    () => Node.restoreFromTrash(undefined),
    () => Node.restoreFromTrash(a, { parent: undefined }),
    () => Node.restoreFromTrash(a, { parnet: b }),
  ])
    expect(await codeOf(call), `${call}`).toBe('TREE_INVALID_OPTION');
  expect([await db.shape(Plain), await db.shape(Node), await trashed(Node)]).toEqual(['p', 'b', ['a']]);
  expect(await db.native.listCollections({ name: db.trash(Plain).collectionName }).toArray()).toEqual([]);
});

test('a client with autoEncryption is refused the option', async () => {
  const connection = await db.connect();
  const Node = await db.compile(db.schema({ trash: true }), { connection });
  const client = connection.getClient();
  Object.defineProperty(client, 'options', { value: { ...client.options, autoEncryption: {} } });
  expect((await errorOf(() => Node.create({ name: 'a' }))).message).toMatch(/autoEncryption/);
});

test.skipIf(isSharded)('a node that cannot come back when its delete is undone is in the trash', async () => {
  const schema = () => db.schema({ trash: true, transactions: false }).index({ name: 1 }, { unique: true });
  const Rival = await db.compile(schema());
  const { proxy, connection } = await db.connectThroughProxy();
  const Node = await db.compile(schema(), { connection, collection: Rival.collection.name });
  await db.plant(Node, 'R(a,b),S');
  // The delete has removed both nodes, and stalls before it commits. Meanwhile a plain update takes one of their names.
  const committing = proxy.next(({ body }) => JSON.stringify(body.updates ?? '').includes('"note.state":"committed"'));
  const deleting = Node.deleteMany({ name: ['a', 'b'] }).catch(() => {});
  const command = await committing;
  const thaw = proxy.freeze();
  await Rival.updateOne({ name: 'S' }, { name: 'a' });
  await expireLeases(db, Rival);
  await Rival.create({ name: 'next' });
  expect([await db.shape(Rival), await trashed(Rival)]).toEqual(['R(b),a,next', ['a']]);
  await command.pass().then(thaw);
  await deleting;
});
