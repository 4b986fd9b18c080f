/** What goes wrong where a tree's nodes and its record are on different shards. */
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { errorOf, isStress, times, useDatabase } from '../support/harness.js';
import { CLUSTER, shard } from '../support/sharding.js';

const db = useDatabase({ server: CLUSTER });
const scope = { shop: 'A' };
const byShop = { key: { shop: 1 }, middle: { shop: 'B' } };
const schemaOf = (options, schemaOptions) => db.schema({ scope: 'shop', ...options }, { shop: String }, schemaOptions);
const again = async (Model, options, schemaOptions) =>
  db.compile(schemaOf(options, schemaOptions), { connection: await db.connect(), collection: Model.collection.name });

/** Runs `meanwhile` when the commit of `write` has reached shard two, and is held up on shard one. */
async function duringCommit(write, hasReachedTwo, meanwhile) {
  const admin = (await db.direct(db.shards.one)).db('admin');
  const data = {
    failCommands: ['commitTransaction'],
    failInternalCommands: true,
    blockConnection: true,
    blockTimeMS: 1500,
  };
  const { count } = await admin.command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });
  const written = write();
  await admin.command({ waitForFailPoint: 'failCommand', timesEntered: count + 1, maxTimeMS: 20_000 });
  while (!(await hasReachedTwo())) await sleep(5);
  return (await Promise.all([meanwhile(), written]))[0];
}

describe('apart', () => {
  let Node;
  let Other;

  beforeAll(async () => {
    Node = await db.compile(schemaOf());
    await shard(db, Node, { ...byShop, records: 'two' });
    Other = await again(Node);
  });

  beforeEach(() => db.clear(Node));

  test.each([
    ['creates a root', 'A', (session) => Node.create([{ name: 'y', ...scope }], { session }), 'A,x,y'],
    ['moves to the roots', 'A(y)', (session) => Node.updateOne({ name: 'y' }, { parent: null }, { session }), 'A,x,y'],
    ['finds or creates', 'A', (session) => Node.findOrCreateByPath(['x', 'y'], { scope, session }), 'A,x(y)'],
  ])("a caller's transaction that %s on an old snapshot is retried", async (_, start, write, after) => {
    await db.plant(Node, start, scope);
    let attempts = 0;
    await db.connection.transaction(async (session) => {
      await Node.find(scope).session(session);
      if (++attempts === 1) await Other.create({ name: 'x', ...scope });
      await write(session);
    });
    expect([await db.shape(Node), attempts]).toEqual([after, 2]);
  });

  test('one that is up to date commits at the first try, and looks once', async () => {
    await db.plant(Node, 'A', scope);
    let attempts = 0;
    const sent = await db.commands(() =>
      db.connection.transaction(async (session) => {
        attempts++;
        await Node.updateMany(scope, { name: 'a' }, { session });
        for (const name of 'xyz') await Node.create([{ name, ...scope }], { session });
      }),
    );
    expect([await db.shape(Node), attempts, sent.filter(({ aggregate }) => aggregate).length]).toEqual([
      'a,x,y,z',
      1,
      2,
    ]);
  });

  const append = (options) => Other.create([{ name: 'y', ...scope }], options);

  test.each([
    ['a rebuild', 'E', () => Other.rebuildTree(), 'D(E(x))'],
    ['a transaction', null, () => append(), 'D(E),x,y'],
    ["a caller's transaction", null, () => Other.db.transaction((session) => append({ session })), 'D(E),x,y'],
  ])("%s waits for a commit that has not reached the nodes' shard", async (_, parent, meanwhile, after) => {
    const n = await db.plant(Node, 'gap,D(E)', scope);
    await n.gap.deleteOne();
    const stampOf = async () => (await db.records(Node).findOne()).stamp;
    const before = await stampOf();
    await duringCommit(
      () => Node.create({ name: 'x', parent: n[parent], ...scope }),
      async () => (await stampOf()) !== before,
      meanwhile,
    );
    expect(await db.shape(Node)).toBe(after);
  });

  test.each([true, false])(
    'with transactions: %s, a leaf changes its shard key, and a subtree is refused by name',
    async (transactions) => {
      const Keyed = await again(Node, { transactions }, { shardKey: { shop: 1 } });
      const { a, b, R } = await db.plant(Keyed, 'R(a,b(x),c,d)', scope);
      await a.set({ shop: 'B', parent: null }).save();
      await Keyed.updateMany({ name: ['c', 'd'] }, { shop: 'B', parent: a });
      await db.refuses(Node, 'TREE_UNSUPPORTED_WRITE', () => b.set({ shop: 'B', parent: a }).save());
      await db.refuses(Node, 'TREE_UNSUPPORTED_WRITE', () => Keyed.updateOne({ _id: R._id }, { shop: 'B' }));
      await b.copyTo({ parent: a });
      expect([await db.shape(Node, scope), await db.shape(Node, { shop: 'B' })]).toEqual(['R(b(x))', 'a(c,d,b(x))']);
    },
  );

  test.each([true, false])(
    'with transactions: %s, so it is for a user who may not look the shard key up',
    async (transactions) => {
      const connection = await db.connect({ appName: 'unprivileged' });
      const Limited = await db.compile(schemaOf({ transactions }), { connection, collection: Node.collection.name });
      await db.plant(Node, 'R(a,b)', scope);
      const data = { failCommands: ['find'], namespace: 'config.collections', appName: 'unprivileged', errorCode: 13 };
      const routers = await Promise.all(
        db.uri
          .split('/')[2]
          .split(',')
          .map((host) => db.direct(`mongodb://${host}`)),
      );
      for (const router of routers)
        await router.db('admin').command({ configureFailPoint: 'failCommand', mode: 'alwaysOn', data });
      const sent = await db.commands(async () => {
        expect((await errorOf(() => Limited.updateOne({ name: 'R' }, { shop: 'B' }))).code).toBe(
          'TREE_UNSUPPORTED_WRITE',
        );
      }, connection);
      expect(sent.some(({ update }) => update === Node.collection.name)).toBe(true);
      await Node.create([
        { name: 'next', ...scope },
        { name: 'next', shop: 'B' },
      ]);
      expect([await db.shape(Node, scope), await db.shape(Node, { shop: 'B' })]).toEqual(['R(a,b),next', 'next']);
    },
  );

  test.runIf(isStress)('so is a root with 100,001 children, and both trees take the next write', async () => {
    const root = await Node.create({ name: 'R', ...scope });
    await Node.insertMany(
      times(100_001, () => ({ parentId: root._id, ...scope })),
      { lean: true },
    );
    expect((await errorOf(() => root.set({ shop: 'B' }).save())).code).toBe('TREE_UNSUPPORTED_WRITE');
    await Node.create([scope, { shop: 'B' }]);
    expect(await Node.verifyTree()).toEqual({ ok: true, checked: 100_004, problems: [] });
  });
});

test('verifyTree raises no false alarm while a commit has reached only a part of a split tree', async () => {
  const Node = await db.model({ scope: 'shop' }, { _id: String, shop: String });
  await shard(db, Node, { key: { shop: 1, _id: 1 }, middle: { shop: 'A', _id: 'n' }, records: 'two' });
  await Node.insertMany([['a'], ['z'], ['y', 'a'], ['b', 'y']].map(([_id, parent]) => ({ _id, parent, ...scope })));
  const report = await duringCommit(
    () => Node.updateOne({ _id: 'y' }, { parent: 'z' }).exec(),
    () => db.collection(Node).findOne({ ...scope, _id: 'y', parentId: 'z' }),
    () => Node.verifyTree(),
  );
  expect(report.problems).toEqual([]);
});

test('where the scope is known, no other shard takes part', async () => {
  const Node = await db.compile(schemaOf({}, { timestamps: true }));
  await shard(db, Node, { ...byShop, records: 'one' });
  await db.plant(Node, 'other', { shop: 'B' });
  const n = await db.plant(Node, 'R(a(x),b,c),S(y),T', scope);
  const calls = {
    moveTo: () => n.a.moveTo({ parent: n.S }),
    'moveTo beside an id': () => n.a.moveTo({ before: n.b.id }),
    save: () => n.b.set({ parent: n.S }).save(),
    updateOne: () => Node.updateOne({ _id: n.b._id, ...scope }, { parent: n.R, name: 'B' }),
    append: () => Node.create({ name: 'new', parent: n.T }),
    addChild: () => n.x.addChild({ name: 'new' }),
    importTree: () => Node.importTree([{ name: 'new' }], { parent: n.c }),
    'importTree under an id': () => Node.importTree([{ name: 'new' }], { parent: n.c.id, scope }),
    copyTo: () => n.a.copyTo({ parent: n.y }),
    sortChildren: () => n.R.sortChildren('-name'),
    moveMany: () => Node.moveMany([n.b, n.c], { parent: n.T }),
    mergeInto: () => n.T.mergeInto(n.S),
    syncTree: () => Node.syncTree([{ name: 'U' }], { scope, pathField: 'name', missing: 'keep' }),
    deleteOne: () => n.c.deleteOne(),
    getTree: () => Node.getTree({ scope }),
    getDescendants: () => n.R.getDescendants({ includeSelf: true }).limit(2),
    getAncestors: () => n.x.getAncestors(),
    populate: () => Node.find(scope).populate(['children', 'parent', 'ancestors']),
    verifyTree: () => Node.verifyTree({ scope }),
    rebuildTree: () => Node.rebuildTree({ scope }),
    control: () => Node.findById(n.a),
  };
  const otherShard = (await db.direct(db.shards.two)).db(db.dbName);
  const seen = () =>
    otherShard.collection('system.profile').countDocuments({ ns: new RegExp(`\\.${Node.collection.name}(_trees)?$`) });
  await otherShard.command({ profile: 2 });
  const reached = [];
  for (const [name, call] of Object.entries(calls)) {
    const before = await seen();
    await call();
    if ((await seen()) > before) reached.push(name);
  }
  expect(reached).toEqual(['control']);
});
