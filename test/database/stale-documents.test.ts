/** Documents that were loaded before others changed the tree. */
import { describe, expect, test } from 'vitest';
import { errorOf, names, useDatabase } from '../support/harness.js';

const db = useDatabase();

describe('stale documents', () => {
  test('write where the node is now, and read their own descendants', async () => {
    const Node = await db.model();
    const { a, b, x, c } = await db.plant(Node, 'a(x(y(z))),b(w),c(v)');
    await Node.updateOne({ name: 'a' }, { parent: b });
    await (await Node.findById(c)).setPosition(1, 1).save();
    expect([names(await a.getChildren()), names(await a.getDescendants({ maxDepth: 2 }))]).toEqual(['x', 'x,y']);
    await Node.create({ name: 'new', parent: a });
    await x.moveDown();
    expect(await db.shape(Node)).toBe('c(v),b(w,a(new,x(y(z))))');
    await a.deleteOne();
    expect([await db.shape(Node), names(await a.getDescendants()), await a.getTree()]).toEqual(['c(v),b(w)', '', null]);
    for (const call of [
      () => x.moveUp(),
      () => x.set({ parent: b }).save(),
      () => x.addChild({}),
      () => x.sortChildren('name'),
      () => x.copyTo({ parent: b }),
    ]) {
      await db.refuses(Node, 'TREE_NODE_NOT_FOUND', call);
    }
  });

  test('fail optimistic concurrency without moving', async () => {
    const Node = await db.model({}, {}, { optimisticConcurrency: true });
    const { a, b } = await db.plant(Node, 'a,b');
    await (await Node.findById(a)).set({ name: 'A' }).save();
    expect((await errorOf(() => a.moveTo({ parent: b }))).name).toBe('VersionError');
    expect(await db.shape(Node)).toBe('A,b');
  });
});
