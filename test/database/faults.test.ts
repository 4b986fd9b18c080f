import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { flat, parse } from '../support/checker.js';
import { errorOf, hasTransactions, isSharded, times, useDatabase } from '../support/harness.js';

const parameters = { enableTestCommands: 1 };
const insertCommand = hasTransactions ? 'insert' : 'aggregate';

/** A model whose hooks and `afterMove` count their runs. */
async function counting(db, connection) {
  const runs = { pre: 0, post: 0, afterMove: 0 };
  const schema = db.schema({ afterMove: () => runs.afterMove++ }, { hits: Number });
  schema.pre('save', async () => void runs.pre++);
  schema.post('save', async () => void runs.post++);
  return { runs, Node: await db.compile(schema, { connection }) };
}

describe('injected faults', () => {
  // A fail point belongs to one process, so a cluster gets a single router.
  const db = useDatabase({ server: { parameters, routers: 1 } });
  const inject = (mode, data) =>
    db.admin.command({ configureFailPoint: 'failCommand', mode, data: { appName: 'victim', ...data } });
  const transient = { errorCode: 112, errorLabels: ['TransientTransactionError'] };
  const lostReply = { writeConcernError: { code: 91, errmsg: 'shutting down' }, errorLabels: ['RetryableWriteError'] };

  test
    .runIf(hasTransactions)
    .each([
      ...['findAndModify', 'find', 'aggregate', 'update', 'commitTransaction'].map((command) => [
        `a transient error in ${command}`,
        command,
        transient,
      ]),
      ['a dropped connection in update', 'update', { closeConnection: true }],
      ['a commit that never arrived', 'commitTransaction', { closeConnection: true }],
      ['a commit whose result is unknown', 'commitTransaction', lostReply],
    ])('%s loses and repeats nothing', async (_, command, fault) => {
    const connection = await db.connect({ appName: 'victim' });
    const { Node, runs } = await counting(db, connection);
    const { a, b } = await db.plant(Node, 'a(x),b(y)');
    runs.afterMove = 0;
    let faults = 0;
    connection.getClient().on('commandFailed', ({ commandName }) => commandName === command && faults++);
    connection.getClient().on('commandSucceeded', ({ reply }) => reply.writeConcernError && faults++);
    await inject({ times: 3 }, { failCommands: [command], ...fault });
    await a.$inc('hits', 1).moveTo({ parent: b, index: 0 });
    expect([await db.shape(Node), (await Node.findById(a)).hits, faults]).toEqual(['b(a(x),y)', 1, 3]);
    expect(runs).toEqual({ pre: 1, post: 1, afterMove: 1 });
  });

  test.runIf(hasTransactions).each([
    ['a transient error', 'update', transient],
    ['a dropped connection', 'update', { closeConnection: true }],
    ['an unknown result', 'commitTransaction', lostReply],
  ])('appends, alone or together, land once after %s', async (_, command, fault) => {
    const Node = await db.compile(db.schema(), { connection: await db.connect({ appName: 'victim' }) });
    const parent = await Node.create({ name: 'R' });
    for (const group of [['a'], ['b', 'c'], ['d']]) {
      const { count: before } = await inject({ times: 2 }, { failCommands: [command], ...fault });
      await Node.create(group.map((name) => ({ name, parent })));
      expect((await inject('off')).count - before).toBe(2);
    }
    expect(
      flat(await db.tree(Node))
        .map(({ name, place }) => `${name}@${place.join('.')}`)
        .join(),
    ).toBe('R@1,a@1.1,b@1.2,c@1.3,d@1.4');
  });

  test.skipIf(hasTransactions)(
    'a connection that drops at any write leaves the tree before or after, as the call reports',
    async () => {
      const { Node } = await counting(db, await db.connect({ appName: 'victim' }));
      const outcomes = new Set();
      const trial = await db.plant(Node, 'a(x),b(y)');
      const sent = await db.commands(() => trial.a.moveTo({ parent: trial.b, index: 0 }), Node.db);
      for (const skip of sent.filter(({ commandName }) => commandName === 'update').keys()) {
        await db.clear(Node);
        const { a, b } = await db.plant(Node, 'a(x),b(y)');
        await inject({ skip }, { failCommands: ['update'], closeConnection: true });
        const client = Node.db.getClient();
        const switchedOff = new Promise((resolve) => client.once('commandFailed', () => resolve(inject('off'))));
        const outcome = await a.moveTo({ parent: b, index: 0 }).then(
          () => 'done',
          (error) => error.name,
        );
        await switchedOff;
        await db.records(Node).updateMany({}, { $set: { until: null } });
        await b.moveUp().then(() => Node.sortRoots('name'));
        const shape = await db.shape(Node);
        expect(outcome === 'done' ? ['b(a(x),y)'] : ['a(x),b(y)', 'b(a(x),y)']).toContain(shape);
        outcomes.add(shape);
      }
      expect(outcomes.size).toBe(2);
    },
  );

  test('an insert that asks for a place waits no longer than lockTimeoutMs for a stalled append', async () => {
    const connection = await db.connect({ appName: 'victim' });
    const Node = await db.compile(db.schema({ lockTimeoutMs: 50 }), { connection });
    await inject({ times: 1 }, { failCommands: [insertCommand], blockConnection: true, blockTimeMS: 1000 });
    const stalled = Node.create({ name: 'stalled' });
    await new Promise((sent) =>
      connection.getClient().on('commandStarted', ({ command }) => command[insertCommand] && sent()),
    );
    expect((await errorOf(() => new Node().setPosition(1, 1).save())).code).toBe('TREE_BUSY');
    await stalled;
    expect(await db.shape(Node)).toBe('stalled');
  });

  test('a leased change whose record is dropped under it is finished all the same', async () => {
    const Node = await db.compile(db.schema({ transactions: false }), {
      connection: await db.connect({ appName: 'victim' }),
    });
    const { a, b } = await db.plant(Node, 'a(x),b(y)');
    const namespace = `${db.dbName}.${Node.collection.name}`;
    await inject({ times: 1 }, { failCommands: ['update'], namespace, blockConnection: true, blockTimeMS: 3000 });
    const moved = a.moveTo({ parent: b });
    await new Promise((sent) =>
      Node.db.getClient().on('commandStarted', ({ command }) => command.update === Node.collection.name && sent()),
    );
    await db.records(Node).deleteMany({});
    await moved;
    expect(await db.shape(Node)).toBe('b(y,a(x))');
  });

  test.runIf(hasTransactions)("faults are retried for no longer than the call's own limit", async () => {
    const Node = await db.compile(db.schema(), { connection: await db.connect({ appName: 'victim' }) });
    const { a, b } = await db.plant(Node, 'a,b');
    await inject('alwaysOn', {
      failCommands: ['find', 'aggregate'],
      errorCode: 24,
      errorLabels: ['TransientTransactionError'],
    });
    const move = () => Node.updateOne({ _id: a._id }, { parent: b }, { maxTimeMS: 300 });
    const { codeName } = await errorOf(move).finally(() => inject('off'));
    expect([codeName, await db.shape(Node)]).toEqual(['MaxTimeMSExpired', 'a,b']);
  });

  test("a driver's error passes through unchanged", async () => {
    const { Node } = await counting(db, await db.connect({ appName: 'victim' }));
    await inject({ times: 1 }, { failCommands: [insertCommand], errorCode: 13 });
    expect(await errorOf(() => Node.create({}))).toMatchObject({ name: 'MongoServerError', codeName: 'Unauthorized' });
    expect(await db.shape(Node)).toBe('');
  });
});

describe.runIf(hasTransactions)('a set of three', () => {
  const db = useDatabase({ server: { members: 3, parameters } });

  async function whileSecondariesLag(work, count = 2) {
    const { hosts, primary } = await (await db.adminOfNodes()).command({ hello: 1 });
    const lagging = hosts.filter((host) => host !== primary).slice(0, count);
    const clients = await Promise.all(lagging.map((host) => db.direct(`mongodb://${host}/?directConnection=true`)));
    const set = (mode) =>
      Promise.all(
        clients.map((client) => client.db('admin').command({ configureFailPoint: 'stopReplProducer', mode })),
      );
    // A new member that is stopped before it has heard of any majority commit never answers a majority read.
    const majority = { readConcern: { level: 'majority' } };
    await Promise.all(clients.map((client) => client.db('admin').collection('system.version').findOne({}, majority)));
    await set('alwaysOn');
    await work().finally(() => set('off'));
  }

  test('a connection that prefers secondaries plans its writes on the primary', async () => {
    const connection = await db.connect({ readPreference: 'secondary', w: 1 });
    for (const transactions of [true, false]) {
      const Plain = await db.model();
      const schema = db.schema({ transactions }, {}, { autoIndex: false, autoCreate: false });
      const Node = await db.compile(schema, { connection, collection: Plain.collection.name });
      const parent = await Node.create({ name: 'R' });
      for (const name of 'abcde') await parent.addChild({ name }, { index: 0 });
      await Node.updateOne({ name: 'a' }, { parent: null });
      expect(await db.shape(Plain)).toBe('R(e,d,c,b),a');
    }
  });

  test('no read that a write depends on goes by the read preference or the read concern', async () => {
    const Plain = await db.model();
    const connection = await db.connect({ readPreference: 'secondaryPreferred', readConcernLevel: 'majority', w: 1 });
    const schema = db.schema({}, {}, { autoIndex: false, autoCreate: false });
    const Node = await db.compile(schema, { connection, collection: Plain.collection.name });
    await whileSecondariesLag(async () => {
      for (const _ of 'twice') await Node.findOrCreateByPath(['a', 'b']);
      for (const _ of 'twice') await Node.syncTree(parse('a(b,c),d'), { pathField: 'name' });
      const { a, c, d } = Object.fromEntries((await Plain.find()).map(({ name, _id }) => [name, _id]));
      await Node.hydrate({ _id: d }).addChild(c);
      expect((await Node.hydrate({ _id: a }).mergeInto(d)).name).toBe('d');
      // A shard's secondary answers nothing until it has the routing table, which it too gets by replication.
      expect(await Node.countDocuments().read(isSharded ? 'primary' : 'secondary')).toBe(0);
    });
    expect(await db.shape(Plain)).toBe('d(c,b)');
  });

  test('under the lease, a write concern above majority is waited for too', async () => {
    const Node = await db.model({ transactions: false });
    const { a, b } = await db.plant(Node, 'a(x),b');
    const move = (parent, w) => Node.updateOne({ _id: a._id }, { parent }, { writeConcern: { w, wtimeout: 1000 } });
    await whileSecondariesLag(async () => expect((await errorOf(() => move(b, 3))).code).toBe(64), 1);
    expect(await db.shape(Node)).toBe('b(a(x))');
    expect((await errorOf(() => move(null, 'noSuchTag'))).code).toBe(79);
    await move(b, 2);
    expect(await db.shape(Node)).toBe('b(a(x))');
  });

  test("under the lease, every wait for a majority ends with the call's own wtimeout", async () => {
    const Node = await db.model({ transactions: false, history: true, trash: true });
    const { a, b } = await db.plant(Node, 'a(x),b');
    const writeConcern = { w: 'majority', wtimeout: 1000 };
    const move = () => Node.updateOne({ _id: a._id }, { parent: b }, { writeConcern });
    const sent = await db.commands(async () => {
      await whileSecondariesLag(async () => expect((await errorOf(move)).code).toBe(64));
      expect(await db.shape(Node)).toBe('a(x),b');
      await Node.deleteOne({ name: 'x' }, { writeConcern: { ...writeConcern, wtimeout: 20_000 } });
    });
    const limits = sent.flatMap(({ writeConcern }) => (writeConcern?.w === 'majority' ? [writeConcern.wtimeout] : []));
    expect([[...new Set(limits)], await db.shape(Node)]).toEqual([[1000, 20_000], 'a,b']);
  });

  test('a primary that steps down loses and repeats nothing', async () => {
    const { Node, runs } = await counting(db, await db.connect({ heartbeatFrequencyMS: 500 }));
    const { a, b } = await db.plant(Node, 'a,b');
    runs.afterMove = 0;
    const admin = await db.adminOfNodes();
    const hello = () => admin.command({ hello: 1 });
    const { hosts, primary: before } = await hello();
    let hasSteppedDown = false;
    const stepDown = sleep(300)
      .then(() => admin.command({ replSetStepDown: 30, secondaryCatchUpPeriodSecs: 20 }))
      .finally(() => {
        hasSteppedDown = true;
      });
    let count = 0;
    const write = async () => {
      for (let more = 3; more > 0; more -= hasSteppedDown ? 1 : 0) {
        const node = await Node.create({ name: count++, parent: a });
        await node.$inc('hits', 1).moveTo({ parent: b, index: 0 });
      }
    };
    await Promise.all([stepDown, ...times(2, write)]);
    // The member that answers may be the old primary, which learns of its successor by a heartbeat.
    await expect
      .poll(async () => (await hello()).primary, { timeout: 30_000 })
      .toBeOneOf(hosts.filter((host) => host !== before));
    const [, moved] = await db.tree(Node);
    expect(flat(moved.children).map(({ doc }) => doc.hits)).toEqual(times(count, () => 1));
    expect(runs).toEqual({ pre: 2 * count, post: 2 * count, afterMove: 2 * count });
  });
});
