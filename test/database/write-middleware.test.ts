/** Writes beside an application's own hooks. */
import { describe, expect, test } from 'vitest';
import { spell } from '../support/checker.js';
import { errorOf, keyOf, useDatabase } from '../support/harness.js';

const db = useDatabase();

describe('middleware', () => {
  test('nodes that a soft-delete plugin hides still move with their subtree', async () => {
    const schema = db.schema({}, { deleted: Boolean }).pre(/^find/, function () {
      this.where({ deleted: { $ne: true } });
    });
    const Node = await db.compile(schema);
    const { a, b } = await db.plant(Node, 'a(hidden(x),y),b');
    await Node.updateOne({ name: 'hidden' }, { deleted: true });
    await a.moveTo({ parent: b });
    await a.findOrCreateByPath(['hidden']);
    expect([await db.shape(Node), spell(await Node.getTree())]).toEqual(['b(a(hidden(x),y,hidden))', 'b(a(y,hidden))']);
  });

  test('a hook may set the parent or write to the same tree, and post hooks see the new place', async () => {
    const seen = [];
    const schema = db.schema();
    schema.pre('save', async function () {
      if (this.name === 'filed') this.parent = await Node.findOrCreateByPath(['inbox']);
    });
    schema.post('save', async (node) => {
      seen.push(keyOf(node));
      if (node.name === 'filed') await node.addChild({ name: 'note' });
    });
    schema.post('insertMany', (nodes) => void seen.push(...nodes.map(keyOf)));
    const Node = await db.compile(schema);
    await Node.create({ name: 'filed' });
    await Node.insertMany([{ name: 'bulk' }]);
    expect([await db.shape(Node), seen]).toEqual(['inbox(filed(note)),bulk', ['1/1', '3/2', '8/5', '2/1']]);
  });

  test('a failed validation or a veto leaves no trace, and the move is not kept for later', async () => {
    const schema = db.schema({}, { size: { type: Number, max: 1 } }).pre('save', function () {
      if (this.name === 'veto') throw new Error('no');
    });
    const Node = await db.compile(schema);
    const { b, c } = await db.plant(Node, 'a,b,c');
    const before = await db.docs(Node);
    expect((await errorOf(() => b.set({ size: 2 }).setPosition(1, 1).save())).name).toBe('ValidationError');
    expect((await errorOf(() => c.set({ name: 'veto' }).moveUp())).message).toBe('no');
    expect(await db.docs(Node)).toEqual(before);
    await c.set({ name: 'C' }).save();
    await b.set({ size: 1 }).save();
    expect(await db.shape(Node)).toBe('b,a,C');
  });
});
