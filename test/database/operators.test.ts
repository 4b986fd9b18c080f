/** What those who run the plugin can ask of it: transactions without fail, and a report of each change. */
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { codeOf, errorOf, hasTransactions, times, useDatabase } from '../support/harness.js';

const db = useDatabase();

function reportsOf(Node) {
  const reports = [];
  const listen = (report) => report.collection === Node.collection.name && reports.push(report);
  subscribe('mongoose-rational-tree:change', listen);
  onTestFinished(() => unsubscribe('mongoose-rational-tree:change', listen));
  return reports;
}

describe("transactions: 'always'", () => {
  test.skipIf(hasTransactions)('refuses every change on a standalone server, but not a rebuild', async () => {
    const Node = await db.model({ transactions: 'always' });
    await db.collection(Node).insertOne({ name: 'a' });
    await Node.rebuildTree();
    await db.refuses(Node, 'TREE_UNSUPPORTED_WRITE', () => Node.create({ name: 'b' }));
    await db.refuses(Node, 'TREE_UNSUPPORTED_WRITE', () => Node.deleteMany({}));
    expect(await db.shape(Node)).toBe('a');
  });

  test.runIf(hasTransactions)('lets replies through under a parent that eight callers keep incrementing', async () => {
    const Node = await db.model({ transactions: 'always' }, { views: Number });
    const parent = await Node.create({ name: 'P' });
    const reports = reportsOf(Node);
    let [isDone, views] = [false, 0];
    const callers = times(8, async () => {
      for (; !isDone; views++) await Node.updateOne({ _id: parent._id }, { $inc: { views: 1 } });
    });
    try {
      for (const name of times(10, String)) await Node.create({ name, parent });
    } finally {
      isDone = true;
      await Promise.all(callers);
    }
    expect([await db.shape(Node), (await Node.findById(parent)).views]).toEqual([`P(${times(10, String)})`, views]);
    expect(reports.map(({ lock }) => lock)).toEqual(times(10, () => 'transaction'));
  });

  test.runIf(hasTransactions)(
    'is TREE_BUSY for a change that is aborted on end, and nothing of its callbacks stays',
    async () => {
      const audit = db.connection.collection('audit');
      await db.connection.createCollection('audit');
      const beforeMove = async ({ from, session }) => {
        if (!from) return;
        await audit.insertOne({}, { session });
        await db.collection(Node).updateOne({ name: 'x' }, { $inc: { views: 1 } });
      };
      const Node = await db.model({ transactions: 'always', lockTimeoutMs: 300, beforeMove });
      const { a, b } = await db.plant(Node, 'a(x),b');
      expect(await codeOf(() => a.moveTo({ parent: b }))).toBe('TREE_BUSY');
      expect([await db.shape(Node), await audit.countDocuments()]).toEqual(['a(x),b', 0]);
    },
  );
});

test('each change reports what it cost on the diagnostics channel', async () => {
  let pause;
  const Node = await db.compile(
    db.schema({ scope: 'shop', lockTimeoutMs: 200 }, { shop: String }).index({ name: 1 }, { unique: true }),
  );
  const Slow = await db.compile(db.schema({ scope: 'shop', beforeMove: () => new Promise(pause) }, { shop: String }), {
    collection: Node.collection.name,
  });
  const { a, b } = await db.plant(Node, 'a(x,y),b', { shop: 'A' });
  const reports = reportsOf(Node);
  const lock = hasTransactions ? 'transaction' : 'lease';

  await a.moveTo({ parent: b });
  const common = {
    collection: Node.collection.name,
    scopes: [{ shop: 'A' }],
    lock,
    waitMs: expect.any(Number),
    workMs: expect.any(Number),
  };
  expect(reports.splice(0)).toEqual([{ ...common, operations: 1, attempts: 1, nodesWritten: 4 }]);

  await Node.bulkWrite(times(3, (name) => ({ insertOne: { document: { name, shop: 'A' } } })));
  expect(reports.splice(0)).toEqual([{ ...common, operations: 3, attempts: 1, nodesWritten: 3 }]);

  const error = await errorOf(() => Node.create({ name: 'a', shop: 'A' }));
  expect(reports.splice(0)).toMatchObject([{ ...common, nodesWritten: 0, error }]);

  const entered = new Promise((resolve) => {
    pause = resolve;
  });
  const slow = Slow.create({ name: 'slow', shop: 'A' });
  const open = await entered;
  await Promise.all([errorOf(() => Node.create({ shop: 'A' })), sleep(250)]);
  open();
  await slow;
  const [waiter, holder] = reports.splice(0);
  expect([waiter.error.code, waiter.attempts, waiter.workMs, waiter.waitMs > 150, holder.workMs > 200]).toEqual([
    'TREE_BUSY',
    0,
    0,
    true,
    true,
  ]);

  await Node.rebuildTree({ order: '-name' });
  if (hasTransactions) await db.connection.transaction((session) => b.deleteOne({ session }));
  expect(reports.map((report) => report.lock)).toEqual(hasTransactions ? ['lease', 'joined'] : ['lease']);
});
