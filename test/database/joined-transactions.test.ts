/** Changes inside the caller's transaction. */
import { describe, expect, test } from 'vitest';
import { treePlugin } from '../../src/index.js';
import { spell } from '../support/checker.js';
import { codeOf, errorOf, hasTransactions, mongoose, useDatabase } from '../support/harness.js';

const db = useDatabase();

describe.runIf(hasTransactions)("the caller's transaction", () => {
  const writeAll = async (Node, { a, b }, session) => {
    await a.moveTo({ parent: b }, { session });
    await Promise.all(['p', 'q'].map((name) => new Node({ name }).save({ session })));
    await Node.importTree({ name: 'i' }, { session });
    await Node.sortRoots('-name', { session });
    await Node.deleteOne({ name: 'x' }, session && { session });
  };

  test('an abort undoes everything, and a commit keeps it', async () => {
    const Node = await db.model();
    await db.plant(Node, 'a(x),b');
    const load = async () => Object.fromEntries((await Node.find()).map((node) => [node.name, node]));
    const session = await Node.startSession();
    for (const [end, shape] of [
      ['abortTransaction', 'a(x),b'],
      ['commitTransaction', 'q,p,i,b(a)'],
    ]) {
      session.startTransaction();
      await writeAll(Node, await load(), session);
      expect([spell(await Node.getTree({ session })), await db.shape(Node)]).toEqual(['q,p,i,b(a)', 'a(x),b']);
      expect(
        await codeOf(() => Node.updateOne({ name: 'none' }, { parent: new Node() }, { session, upsert: true })),
      ).toBe('TREE_NODE_NOT_FOUND');
      await session[end]();
      expect(await db.shape(Node)).toBe(shape);
    }
    await session.endSession();
  });

  test('an ambient one that is retried applies once', async () => {
    const instance = new mongoose.Mongoose();
    instance.set('transactionAsyncLocalStorage', true);
    const connection = await db.connect({}, instance);
    const Node = await db.compile(new instance.Schema({ name: String }).plugin(treePlugin), { connection });
    await db.plant(Node, 'a(x),b');
    let attempts = 0;
    await connection.transaction(async () => {
      const [a, , b] = await Node.find().sort('nvDivDv');
      await a.moveTo({ parent: b });
      await Node.create([{ name: 'p' }, { name: 'q' }]);
      await Node.importTree({ name: 'i' });
      await Node.deleteOne({ name: 'x' });
      expect(await db.shape(Node)).toBe('a(x),b');
      if (++attempts === 1) throw new instance.mongo.MongoServerError({ errorLabels: ['TransientTransactionError'] });
    });
    expect([attempts, await db.shape(Node)]).toEqual([2, 'b(a),p,q,i']);
  });

  test('a position that was set before a retried transaction is still taken', async () => {
    const Node = await db.model();
    const { c } = await db.plant(Node, 'a(x),b,c');
    c.setPosition(3, 2);
    let attempts = 0;
    await db.connection.transaction(async (session) => {
      await c.save({ session });
      if (++attempts === 1) throw new mongoose.mongo.MongoServerError({ errorLabels: ['TransientTransactionError'] });
    });
    expect(await db.shape(Node)).toBe('a(c,x),b');
  });

  test('contention is transient for the caller, TREE_BUSY for others, and nothing to another scope', async () => {
    const Node = await db.model({ scope: 'shop', lockTimeoutMs: 200 }, { shop: String });
    const [holder, rival] = [await Node.startSession(), await Node.startSession()];
    for (const session of [holder, rival]) session.startTransaction();
    await new Node({ name: 'a', shop: 'A' }).save({ session: holder });
    await Node.create({ name: 'b', shop: 'B' });
    await Node.rebuildTree({ scope: { shop: 'B' } });
    expect(await codeOf(() => Node.create({ shop: 'A' }))).toBe('TREE_BUSY');
    expect((await errorOf(() => new Node({ shop: 'A' }).save({ session: rival }))).errorLabels).toContain(
      'TransientTransactionError',
    );
    await holder.commitTransaction();
    await Promise.all([holder.endSession(), rival.endSession()]);
    expect([await db.shape(Node, { shop: 'A' }), await db.shape(Node, { shop: 'B' })]).toEqual(['a', 'b']);
  });

  test('a change that fails after its first write aborts it', async () => {
    const Node = await db.model({}, { data: {} });
    const session = await Node.startSession();
    session.startTransaction();
    await new Node({ name: 'a' }).save({ session });
    const unsendable = { toBSON: () => JSON.parse('') };
    await errorOf(() => Node.insertMany([{ data: unsendable }], { session, lean: true }));
    expect((await errorOf(() => session.commitTransaction())).codeName).toBe('NoSuchTransaction');
    await session.endSession();
    expect(await db.shape(Node)).toBe('');
  });
});
