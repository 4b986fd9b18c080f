/** Every call answers: with members down or behind, a half-open connection, a full pool, or limits of its own. */
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { flat } from '../support/checker.js';
import {
  errorOf,
  hasTransactions,
  isSharded,
  isStress,
  mongoose,
  names,
  times,
  topology,
  useDatabase,
} from '../support/harness.js';
import { isWrite } from '../support/sweep/faults.js';

const parameters = { enableTestCommands: 1 };
const LOCKS = hasTransactions ? [true, false] : [false];

describe.runIf(topology === 'replica set')('a primary, a secondary and an arbiter', () => {
  const db = useDatabase({ server: { members: 3, hasArbiter: true, parameters } });

  async function setReplication(mode) {
    const { hosts, primary } = await db.admin.command({ hello: 1 });
    const secondary = await db.direct(`mongodb://${hosts.find((host) => host !== primary)}/?directConnection=true`);
    await secondary.db('admin').command({ configureFailPoint: 'stopReplProducer', mode });
  }

  test('without a majority a rebuild answers and leaves the tree free, and with a slow one it goes through', async () => {
    const Node = await db.model({ lockTimeoutMs: 1000 });
    await db.plant(Node, 'b,a');
    const rebuild = (options) => Node.rebuildTree({ order: 'name', ...options });
    await setReplication('alwaysOn');
    expect((await errorOf(() => rebuild({ signal: AbortSignal.timeout(100) }))).name).toBe('TimeoutError');
    // The wait is ended by the server or by the plugin, whichever is first.
    expect([50, 64]).toContain((await errorOf(() => rebuild({ maxTimeMS: 100 }))).code);
    expect((await errorOf(rebuild)).code).toBe(64);
    await Node.create({ name: 'c' });
    expect(await db.shape(Node)).toBe('b,a,c');
    await Promise.all([rebuild(), sleep(3000).then(() => setReplication('off'))]);
    expect(await db.shape(Node)).toBe('a,b,c');
  });

  test('without a majority reads go on without a snapshot, and take one again when it is back', async () => {
    const Node = await db.model();
    const { R, a } = await db.plant(Node, 'R(a,b)');
    const hasSnapshot = async () => (await db.commands(() => R.getChildren())).at(-1).readConcern?.level === 'snapshot';
    await setReplication('alwaysOn');
    await a.moveDown();
    for (const read of [
      () => R.getChildren(),
      () => R.getDescendants().maxTimeMS(60_000),
      () => a.getSiblings({ includeSelf: true }),
    ])
      expect(names(await read())).toBe('b,a');
    expect(await hasSnapshot()).toBe(false);
    await setReplication('off');
    await vi.waitFor(async () => expect(await hasSnapshot()).toBe(true), 20_000);
  });

  test('a tree that is read on a secondary after the history is not older than the history', async () => {
    const Node = await db.model({ history: true });
    const { R } = await db.plant(Node, 'R(a)');
    const connection = await db.connect({ readPreference: 'secondary' });
    const schema = db.schema({ history: true }, {}, { autoIndex: false, autoCreate: false });
    const Tab = await db.compile(schema, { connection, collection: Node.collection.name });
    await vi.waitFor(async () => expect(await Tab.countDocuments()).toBe(2), 20_000);
    await setReplication('alwaysOn');
    await R.addChild({ name: 'colleague' });
    const [{ seq }] = await Tab.getHistory({ limit: 1 });
    await Tab.syncTree(await Tab.getTree({ lean: true }), { unchangedSince: seq }).finally(() => setReplication('off'));
    expect(await db.shape(Node)).toBe('R(a,colleague)');
  });
});

describe('a connection that is half open', () => {
  const db = useDatabase();

  test.skipIf(isSharded)('does not stop the watchers', async () => {
    const Node = await db.model({ history: true });
    await db.plant(Node, 'a');
    const { proxy, connection } = await db.connectThroughProxy();
    const Far = await db.compile(db.schema({ history: true }), { connection, collection: Node.collection.name });
    const watcher = Far.watchHistory({ after: (await Node.getHistory())[0].seq });
    const [next] = [watcher.next(), await proxy.next(({ body }) => `${body.find}`.endsWith('_trees'))];
    const { _id } = await Node.create({ name: 'b' });
    const heard = await Promise.race([next, sleep(30_000, 'silence', { ref: false })]);
    expect(heard).toMatchObject({ value: { moves: [{ id: _id }] } });
    await watcher.return();
  });
});

describe('one connection', () => {
  const db = useDatabase({ server: { parameters, routers: 1 } });

  async function behindProxy(options, connectionOptions) {
    const { proxy, connection } = await db.connectThroughProxy(connectionOptions);
    const Node = await db.compile(db.schema({ lockTimeoutMs: 10_000, ...options }), { connection });
    const nodes = await db.plant(Node, 'a(x),b');
    const writesNodes = (command) => isWrite(command) && command.body[command.name] === Node.collection.name;
    return { ...nodes, Node, proxy, writesNodes };
  }

  test('that swallows a command holds nobody up for ten seconds, but a command that is running is not cut off', async () => {
    const swallowed = async (transactions, isCommit) => {
      const { Node, a, b, proxy, writesNodes } = await behindProxy({ transactions });
      const lost = proxy.next(isCommit ? ({ name }) => name === 'commitTransaction' : writesNodes);
      const moved = a.moveTo({ parent: b });
      const command = await lost;
      const Rival = await db.compile(db.schema({ lockTimeoutMs: 10_000 }), { collection: Node.collection.name });
      await Promise.all([moved, Node.create({ name: 'new' }), Rival.create({ name: 'new' })]);
      await command.pass();
      expect(await db.shape(Node)).toBe('b(a(x)),new,new');
    };
    // In the next two, the server is running other commands that must not be taken for the lost one.
    const besideRenewals = async () => {
      const { Node, a, b, proxy, writesNodes } = await behindProxy({ transactions: false });
      const lost = proxy.next(writesNodes);
      const moved = a.moveTo({ parent: b });
      await lost;
      let renewals = 0;
      proxy.onCommand = ({ body, run, answer, pass }) => {
        const [{ q, u } = {}] = body.updates ?? [];
        if (!Array.isArray(u) || Number(body.writeConcern?.w) !== 1) return pass();
        renewals++;
        run({ ...body, updates: [{ q: { ...q, $where: 'sleep(900) || true' }, u }] }).then(answer);
      };
      await Promise.all([moved, Node.create({ name: 'new' })]);
      expect([renewals > 1, await db.shape(Node)]).toEqual([true, 'b(a(x)),new']);
    };
    const besideSameComment = async () => {
      const { Node, a, b, proxy } = await behindProxy({ transactions: false });
      const comment = 'from the shop';
      const lost = proxy.next((command) => isWrite(command) && command.body.comment === comment);
      const moved = Node.updateOne({ _id: a._id }, { parent: b, name: 'c' }, { comment }).exec();
      await lost;
      const other = Node.findOne({ _id: b._id, $where: 'sleep(11000) || true' }, null, { comment });
      await Promise.all([moved, other, Node.create({ name: 'new' })]);
      expect(await db.shape(Node)).toBe('b(c(x)),new');
    };
    const running = async (transactions) => {
      const { Node, a, b, proxy } = await behindProxy({ transactions });
      let runs = 0;
      proxy.onCommand = (command) => {
        if (command.body.filter?.$where) runs++;
        command.pass();
      };
      await Node.updateOne({ _id: a._id, $where: 'sleep(8500) || true' }, { parent: b });
      expect([runs, await db.shape(Node)]).toEqual([1, 'b(a(x))']);
    };
    await Promise.all([
      ...LOCKS.map((each) => swallowed(each)),
      hasTransactions && swallowed(true, true),
      besideRenewals(),
      besideSameComment(),
      ...LOCKS.map(running),
    ]);
  });

  test.each(LOCKS)(
    "that swallows a command is left at the caller's limit, with transactions: %s",
    async (transactions) => {
      // The strict Stable API has no $currentOp.
      const { Node, a, b, proxy, writesNodes } = await behindProxy(
        { transactions },
        { serverApi: { version: '1', strict: true } },
      );
      for (const [limit, name] of [
        [() => ({ maxTimeMS: 200 }), 'MongoServerError'],
        [() => ({ signal: AbortSignal.timeout(200) }), 'TimeoutError'],
      ]) {
        proxy.next(writesNodes);
        expect((await errorOf(() => a.moveTo({ parent: b }, limit()))).name).toBe(name);
      }
      await Node.create({ name: 'next' });
      expect(await db.shape(Node)).toBe('a(x),b,next');
    },
  );

  test('is kept free without making plain updates wait longer than the driver would', async () => {
    const connection = await db.connect({ maxPoolSize: 3, waitQueueTimeoutMS: 300 });
    const Node = await db.compile(db.schema(), { connection });
    await db.plant(Node, 'a');
    const slow = times(2, () => Node.updateOne({ $where: 'sleep(2000) && false' }, { name: 'b' }).exec());
    await sleep(50);
    const update = (options) => Node.findOneAndUpdate({}, { name: 'c' }, options);
    expect((await errorOf(update)).name).toBe('MongoWaitQueueTimeoutError');
    expect((await errorOf(() => update({ signal: AbortSignal.timeout(50) }))).name).toBe('TimeoutError');
    await Promise.all(slow);
    expect(await db.shape(Node)).toBe('a');
  });

  test.runIf(isSharded)('is left for callbacks behind a load balancer, where each transaction keeps one', async () => {
    const { connection } = await db.connectThroughProxy({ loadBalanced: true, maxPoolSize: 4 });
    const canNest = () => sleep(100).then(async () => (await Node.countDocuments()) >= 0);
    const Node = await db.compile(db.schema({ scope: 'shop', canNest }, { shop: Number }), { connection });
    await Promise.all(times(6, (shop) => Node.create({ name: 'a', shop })));
    for (const shop of times(6, Number)) expect(await db.shape(Node, { shop })).toBe('a');
  });

  test('that is slow gets one renewal of a lease at a time', async () => {
    let hold;
    const { Node, proxy } = await behindProxy({ transactions: false, beforeMove: () => hold?.() });
    const renewals = [];
    hold = async () => {
      proxy.onCommand = (command) => renewals.push(command);
      await sleep(2900);
      proxy.passAll();
      for (const command of renewals) command.pass();
    };
    await Node.create({ name: 'new' });
    expect([renewals.length, await db.shape(Node)]).toEqual([1, 'a(x),b,new']);
  });

  test("with the client's timeoutMS gives a rebuild that long for each command, not for all", async () => {
    const Plain = await db.model({}, { _id: Number });
    // The rebuild's cursor needs a second batch for these, which it fetches after the pause.
    await Plain.insertMany(
      times(10_100, (_id) => ({ _id })),
      { lean: true },
    );
    await Plain.deleteOne({ _id: 10_090 });
    const connection = await db.connect({ timeoutMS: 4000 });
    const Node = await db.compile(db.schema({}, { _id: Number }), { connection, collection: Plain.collection.name });
    const onProgress = ({ checked }) => checked === 1000 && sleep(4100);
    expect(await Node.rebuildTree({ onProgress })).toEqual({ checked: 10_099, changed: 9, problems: [] });
  });
});

describe('a call', () => {
  const db = useDatabase();

  test('that writes takes a signal and maxTimeMS, and a dry run takes no lock', async () => {
    const Node = await db.model({ lockTimeoutMs: 1e9 });
    const { a, b, x } = await db.plant(Node, 'a(x),b');
    const calls = [
      (limit) => new Node().save(limit),
      (limit) => Node.create([{}], limit),
      (limit) => Node.insertMany([{}], limit),
      (limit) => Node.bulkSave([new Node()], limit),
      (limit) => x.moveTo({ parent: b }, limit),
      (limit) => x.moveTo({ parent: b, ...limit }),
      (limit) => b.moveUp(limit),
      (limit) => a.moveDown(limit),
      (limit) => a.addChild({}, limit),
      (limit) => a.sortChildren('name', limit),
      (limit) => Node.sortRoots('name', limit),
      (limit) => a.copyTo({ parent: b }, limit),
      (limit) => a.deleteDescendants(limit),
      (limit) => a.mergeInto(b, limit),
      (limit) => Node.moveMany([x], { parent: b }, limit),
      (limit) => Node.importTree([{}], limit),
      (limit) => Node.importTree([{}], { ...limit, saveEach: true }),
      (limit) => Node.arrangeTree([], limit),
      (limit) => Node.syncTree([], limit),
      (limit) => Node.findOrCreateByPath(['new'], limit),
      (limit) => a.findOrCreateByPath(['new'], limit),
      (limit) => Node.rebuildTree(limit),
    ];

    for (const call of calls) {
      await db.records(Node).updateMany({}, { $set: { owner: 'another', until: new Date(Date.now() + 4000) } });
      expect((await errorOf(() => call({ maxTimeMS: 20 }))).code, `${call}`).toBe(50);
      expect((await errorOf(() => call({ signal: AbortSignal.timeout(10) }))).name, `${call}`).toBe('TimeoutError');
    }
    const sent = await db.commands(() => Node.rebuildTree({ dryRun: true, order: '-name' }));
    expect([new Set(sent.map(({ commandName }) => commandName)), await db.shape(Node)]).toEqual([
      new Set(['aggregate', 'find']),
      'a(x),b',
    ]);
  });

  test('whose document cannot show its place answers, and so does the rest of its batch', async () => {
    const Node = await db.model({}, { _id: Number });
    await db.collection(Node).insertMany([
      { _id: 'odd', name: 'odd' },
      { _id: 1, name: 'one', parentId: 'odd' },
    ]);
    await Node.rebuildTree();
    const saved = Node.bulkSave([new Node({ _id: 2, name: 'two', parentId: 1 })]);
    const settled = await Promise.allSettled([saved, Node.create({ _id: 3, name: 'three' })]);
    expect([settled[1].status, await db.shape(Node)]).toEqual(['fulfilled', 'odd(one(two)),three']);
  });

  test('can move and delete a row just under 16 MB, and take a refused delete of it back', async () => {
    const Node = await db.compile(
      db.schema({ transactions: false }, { text: String }).index({ parentId: 1, name: 1 }, { unique: true }),
    );
    const { a, b } = await db.plant(Node, 'a,b(twin)');
    const { _id } = await Node.create({ name: 'large', parent: a, text: 'x'.repeat(2 ** 24 - 400) });
    await Node.create({ name: 'twin', parent: _id });
    await Node.updateOne({ _id }, { parent: b });
    expect((await errorOf(() => Node.deleteOne({ _id }, { onDelete: 'reparent' }))).code).toBe(11000);
    expect(await db.shape(Node)).toBe('a,b(twin,large(twin))');
    await Node.deleteOne({ _id });
    expect(await db.shape(Node)).toBe('a,b(twin)');
  });

  test.runIf(isStress || hasTransactions)('can repeat the parent of nodes whose ids pass 16 MB', async () => {
    const Node = await db.model({}, { _id: String });
    const [count, length] = isStress ? [35_000, 500] : [5800, 2900];
    await Node.insertMany(
      times(count, (index) => ({ _id: `${index}`.padStart(length) })),
      { lean: true },
    );
    expect(await Node.updateMany({}, { parent: null, name: 'n' })).toMatchObject({
      matchedCount: count,
      modifiedCount: count,
    });
  });

  test.runIf(isStress)('can insert into 50,000 trees at once under the lease', async () => {
    const Node = await db.model({ scope: 'shop', transactions: false }, { shop: Number });
    await Node.insertMany(
      times(50_000, (shop) => ({ shop })),
      { lean: true },
    );
    expect(flat(await db.tree(Node, { shop: 49_999 })).length * (await Node.countDocuments())).toBe(50_000);
  });
});

describe.runIf(topology === 'replica set')('a user with few rights', () => {
  const db = useDatabase({ server: { auth: true } });

  test('can change how long entries last, with no more than readWrite', async () => {
    await db.native.command({ createUser: 'plain', pwd: 'plain', roles: ['readWrite'] });
    const uri = db.uri.replace('root:root', 'plain:plain');
    const connection = await mongoose.createConnection(uri, { dbName: db.dbName, authSource: db.dbName }).asPromise();
    for (const expireAfterSeconds of [60, 90])
      await db.compile(db.schema({ history: { expireAfterSeconds } }), { connection, collection: 'expiring' });
    await connection.close();
    const indexes = await db.native.collection('expiring_tree_history').indexes();
    expect(indexes.flatMap((index) => index.expireAfterSeconds ?? [])).toEqual([90]);
  });

  test('can write and rebuild, with a role for the two collections alone', async () => {
    const Plain = await db.model();
    const { name } = Plain.collection;
    const privileges = [name, `${name}_trees`].map((collection) => ({
      resource: { db: db.dbName, collection },
      actions: ['find', 'insert', 'update', 'remove'],
    }));
    await db.admin.command({ createRole: 'trees', privileges, roles: [] });
    await db.admin.command({ createUser: 'app', pwd: 'app', roles: ['trees'] });
    db.uri = db.uri.replace('root:root', 'app:app');
    const connection = await db.connect();
    for (const transactions of LOCKS) {
      await db.clear(Plain);
      const schema = db.schema({ transactions }, {}, { autoIndex: false, autoCreate: false });
      const Node = await db.compile(schema, { connection, collection: name });
      const { a, b } = await db.plant(Node, 'a(x),b,c');
      await a.moveTo({ parent: b });
      await Node.rebuildTree({ order: '-name' });
      expect(await db.shape(Plain)).toBe('c,b(a(x))');
    }
  });
});
