/** Nothing but a live writer keeps a change waiting. With this `lockTimeoutMs`, a longer wait is an error. */
import { AsyncResource } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { flat } from '../support/checker.js';
import { errorOf, hasTransactions, mongoose, times, topology, useDatabase } from '../support/harness.js';
import { MOVE, options, plant, row, START, shapes } from '../support/kills.js';
import { startWriter, WRITER_FIELDS } from '../support/processes.js';

const PROMPT = { lockTimeoutMs: 10_000 };

/** Runs `update` in a loop, in so many callers, while `work` runs. Returns how many updates were acknowledged. */
async function among(callers, update, work) {
  let [isDone, count] = [false, 0];
  const loops = times(callers, async () => {
    for (; !isDone; count++) await update(count);
  });
  await sleep(20);
  await Promise.resolve(work()).finally(() => {
    isDone = true;
  });
  await Promise.all(loops);
  return count;
}

describe('other writers', () => {
  // On a replica set, all but the checker are users with no more than readWrite.
  const auth = topology === 'replica set';
  const db = useDatabase({ server: auth ? { auth } : undefined });

  test('a dead or frozen one is cut off, but neither a slow one nor a transaction of the application', async () => {
    if (auth) await db.admin.command({ createUser: 'app', pwd: 'app', roles: [{ role: 'readWrite', db: db.dbName }] });
    db.uri = db.uri.replace('root:root', 'app:app');
    const connection = await db.connect();
    const compile = (more, collection) =>
      db.compile(db.schema({ ...options, ...more }, WRITER_FIELDS), { connection, collection });
    const planted = async (more) => {
      const Node = await compile(more);
      await plant(db, Node);
      return Node;
    };
    const rivalOf = async ({ collection }) =>
      db.compile(db.schema(options, WRITER_FIELDS), { connection: await db.connect(), collection: collection.name });
    const withNew = (shape) => shape.replace('y', 'y,new');

    const interrupted = async (signal, more) => {
      const Node = await planted({ ...PROMPT, ...more });
      const { child, firstMessage, done } = startWriter(db, Node, {
        options: { ...options, ...more },
        ...MOVE[1],
        signal,
        // A transaction sends the node and its subtree in one command, and a lease in two.
        afterUpdates: hasTransactions && more?.transactions !== false ? 1 : 2,
      });
      await firstMessage;
      await Node.create(row('new', 'x'));
      child.kill('SIGCONT');
      expect((await done).error).toBe(undefined);
      // A lease's note lets the next writer complete the change, and a writer that thaws makes it again.
      const isMade = signal === 'SIGSTOP' || !hasTransactions || more?.transactions === false;
      expect(await shapes(db, Node)).toBe(withNew(isMade ? MOVE[2] : START));
    };
    const outwaited = async (Node, hold) => {
      const Rival = await rivalOf(Node);
      let [runs, rival] = [0];
      await hold(async () => {
        rival ??= Rival.create(row('new', 'x'));
        await sleep(++runs === 1 ? 8000 : 0);
      });
      await rival;
      expect([await shapes(db, Node), runs]).toEqual([withNew(MOVE[2]), 1]);
    };
    const move = (Node, session) => Node.updateOne({ _id: 'a' }, { parent: 'S', name: 'A' }, { session });
    const slow = async () => {
      let pause;
      const Node = await planted({ beforeMove: () => pause?.() });
      // Started outside the callback, whose writes would join its change.
      const outside = AsyncResource.bind((work) => work());
      await outwaited(Node, (work) => {
        pause = () => outside(work);
        return move(Node);
      });
    };
    const application = async () => {
      const Node = await planted();
      await outwaited(Node, (work) => connection.transaction((session) => move(Node, session).then(work)));
    };
    await Promise.all([
      interrupted('SIGTERM'),
      interrupted('SIGSTOP'),
      interrupted('SIGKILL', { transactions: false }),
      slow(),
      hasTransactions && application(),
    ]);
  });
});

describe('plain updates', () => {
  const db = useDatabase();

  test('do not keep a large move from finishing, and none is lost', async () => {
    const Node = await db.model(PROMPT, { _id: Number, views: Number });
    const subtree = times(3000, (_id) => ({ _id, parentId: _id ? Math.floor((_id - 1) / 10) : null }));
    await Node.insertMany([{ _id: -1 }, ...subtree], { lean: true });
    const update = (count) =>
      Node.updateOne({ _id: 2999 - (count % 2000) }, { $inc: { views: 1 } }).then(() => sleep(10));
    const count = await among(4, update, () => Node.updateOne({ _id: 0 }, { parent: -1 }));
    const roots = await db.tree(Node);
    expect([roots.length, flat(roots).reduce((sum, { doc }) => sum + (doc.views ?? 0), 0)]).toEqual([1, count]);
  });

  test.each([
    [8, 100],
    [150, 100],
    [8, 5],
    [150, 5],
    [8, 1],
    [150, 1],
  ])('of a parent by %i callers, with a pool of %i, do not hold up its replies', async (callers, maxPoolSize) => {
    const connection = await db.connect({ maxPoolSize });
    const Node = await db.compile(db.schema(PROMPT, { views: Number }), { connection });
    const parent = await Node.create({ name: 'P' });
    const reply = async () => {
      for (let name = 0; name < 10; name++) await Node.create({ name, parent });
    };
    const count = await among(callers, () => Node.updateOne({ _id: parent._id }, { $inc: { views: 1 } }), reply);
    expect([await db.shape(Node), (await Node.findById(parent)).views]).toEqual([`P(${times(10, String)})`, count]);
    await connection.close();
  });

  test('with a pool of one, creates go through while the indexes are still being built', async () => {
    const connection = await db.connect({ maxPoolSize: 1 });
    const Node = connection.model('Early', db.schema(PROMPT).index({ name: 1 }, { unique: true }));
    await Node.create([{ name: 'a' }, { name: 'b' }]);
    await Node.init();
    expect(await db.shape(Node)).toBe('a,b');
  });

  test("the caller's time limit or signal bounds the wait, in this process or another", async () => {
    let enter;
    const Slow = await db.model({ beforeMove: () => enter && new Promise(enter) });
    const { a, b } = await db.plant(Slow, 'a,b');
    const entered = new Promise((resolve) => {
      enter = resolve;
    });
    const slow = Slow.create({ name: 'slow' });
    const open = await entered;
    for (const connection of [db.connection, await db.connect()]) {
      const Rival = await db.compile(db.schema({ lockTimeoutMs: 1e9 }), {
        connection,
        collection: Slow.collection.name,
      });
      const move = () => Rival.updateOne({ _id: a._id }, { parentId: b._id });
      expect(await errorOf(() => move().maxTimeMS(200))).toMatchObject({ name: 'MongoServerError', code: 50 });
      expect((await errorOf(() => move().setOptions({ timeoutMS: 100 }))).name).toBe('MongoOperationTimeoutError');
      expect((await errorOf(() => move().setOptions({ signal: AbortSignal.timeout(50) }))).name).toBe('TimeoutError');
      expect((await errorOf(() => Rival.deleteOne({ _id: a._id }).maxTimeMS(50))).code).toBe(50);
    }
    open();
    await slow;
    const late = () => Slow.updateOne({ _id: a._id }, { parentId: b._id }, { signal: AbortSignal.abort() });
    expect([(await errorOf(late)).name, await db.shape(Slow)]).toEqual(['AbortError', 'a,b,slow']);
  });

  test('with transactions: false the plugin starts none, and still joins that of the caller', async () => {
    const Node = await db.model({ transactions: false });
    const { a, b } = await db.plant(Node, 'a(x),b');
    const sent = await db.commands(() => a.moveTo({ parent: b }).then(() => b.addChild({ name: 'c' })));
    expect([sent.length > 5, sent.filter((command) => 'autocommit' in command)]).toEqual([true, []]);
    const abandoned = async (session) => {
      await Node.deleteOne({ name: 'a' }, { session });
      throw new mongoose.Error('abandoned');
    };
    if (hasTransactions) await errorOf(() => db.connection.transaction(abandoned));
    expect(await db.shape(Node)).toBe('b(a(x),c)');
  });
});

describe.runIf(hasTransactions)('a transaction lifetime of one second', () => {
  const db = useDatabase({ server: { parameters: { transactionLifetimeLimitSeconds: 1 } } });

  test('lets a slow import go on under the lease', async () => {
    const Node = await db.model({ canNest: () => sleep(20, true) });
    expect(await Node.importTree(times(150, (name) => ({ name })))).toEqual({ insertedCount: 150 });
    expect(await db.shape(Node)).toBe(`${times(150, String)}`);
  });
});
