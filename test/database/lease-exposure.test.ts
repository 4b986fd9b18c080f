/** What a leased change that is half done must neither lose nor expose. */
import { BSON } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { codeOf, errorOf, hasTransactions, useDatabase } from '../support/harness.js';
import { expireLeases } from '../support/processes.js';

const db = useDatabase();

test.runIf(hasTransactions)(
  'an update that repeats a parent is not lost to the undo of the change that wrote it',
  async () => {
    const schema = (options) =>
      db.schema(options, { _id: String, note: String }).index({ parentId: 1, name: 1 }, { unique: true });
    const Rival = await db.compile(schema());
    const { proxy, connection } = await db.connectThroughProxy();
    const Leased = await db.compile(schema({ transactions: false }), { connection, collection: Rival.collection.name });
    const node = (_id, name, ...children) => ({ _id, name, children });
    let metHalfDone = 0;
    // The rival comes before each command of the change in turn.
    for (let at = 0, isOver = false; !isOver; at++) {
      await db.clear(Rival);
      await Rival.importTree([node('X', 'x'), node('Y', 'y'), node('P', 'p', node('twin', 'y'))]);
      let sent = 0;
      const held = proxy.next(() => sent++ === at);
      const refused = codeOf(() => Leased.updateMany({ _id: { $in: ['X', 'Y'] } }, { parent: 'P' }));
      const command = await Promise.race([held, refused.then(() => undefined)]);
      isOver = !command;
      proxy.passAll();
      if ((await Rival.findById('X')).parentId === 'P') metHalfDone++;
      const update = Rival.updateOne({ _id: 'X' }, { parent: 'P', note: 'mine' }).exec();
      await Promise.race([update, new Promise((resolve) => setTimeout(resolve, 50))]);
      await command?.pass();
      expect([await refused, (await update).matchedCount]).toEqual([11000, 1]);
      expect([await db.shape(Rival), (await Rival.findById('X')).note], `command ${at}`).toEqual(['y,p(y,x)', 'mine']);
    }
    expect(metHalfDone).toBeGreaterThan(0);
  },
);

// The driver's binding for encryption is a native module, so these tests give a plain client the option that it would have.
describe('on a client with autoEncryption', () => {
  async function plant() {
    const { proxy, connection } = await db.connectThroughProxy();
    const client = connection.getClient();
    Object.defineProperty(client, 'options', { value: { ...client.options, autoEncryption: {} } });
    const Node = await db.compile(db.schema({ transactions: false }, { secret: String }, { timestamps: true }), {
      connection,
    });
    const nodes = await db.plant(Node, 'A(B(C),D),E(F)');
    await Node.updateMany({}, { secret: 'plain text' });
    return { Node, proxy, ...nodes };
  }

  test("no note holds a node's own fields", async () => {
    const { Node, proxy, B, D, E, F } = await plant();
    const sent = [];
    proxy.onCommand = (command) => sent.push(Buffer.from(BSON.serialize(command.body))) && command.pass();
    await B.moveTo({ parent: E });
    await Node.moveMany([B, F], { parent: D });
    await Promise.all([F.deleteOne(), E.deleteOne()]);
    await B.deleteOne();
    expect([await db.shape(Node), Buffer.concat(sent).includes('plain text')]).toEqual(['A(D)', false]);
    expect(Buffer.concat(sent).includes('image')).toBe(true);
  });

  test('a change that would need them is refused', async () => {
    const { Node, B, E } = await plant();
    for (const call of [
      () => Node.updateMany({ name: /[BD]/ }, { parent: E, secret: 'new' }),
      () => B.deleteOne({ onDelete: 'reparent' }),
      () => B.copyTo({ parent: E }),
    ]) {
      await db.refuses(Node, 'TREE_UNSUPPORTED_WRITE', call);
      expect((await errorOf(call)).message).toContain('autoEncryption');
    }
  });

  test('a dropped connection at any command leaves the tree whole and open', async () => {
    const { Node, proxy, E } = await plant();
    proxy.passAll();
    for (const change of [() => Node.create({ name: 'G', parent: E }), () => Node.deleteOne({ name: 'F' })]) {
      for (let at = 0, isOver = false; !isOver; at++) {
        await Node.deleteMany({ parent: E._id });
        await E.addChild({ name: 'F' });
        let sent = 0;
        const asked = [];
        proxy.onCommand = async (command) => {
          asked.push(JSON.stringify(command.body.pipeline));
          if (sent++ !== at) return command.pass();
          await command.run();
          command.hangUp();
        };
        await change().catch(() => {});
        isOver = sent <= at;
        proxy.passAll();
        await expireLeases(db, Node);
        await E.addChild({ name: 'next' });
        expect(await db.shape(Node)).toMatch(/^A\(B\(C\),D\),E\((F,)?(G,)?next\)$/);
        expect(`${asked}`).not.toContain('$currentOp');
      }
    }
  });
});
