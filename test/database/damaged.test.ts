/** Writes to a tree that raw writes have damaged. */
import { describe, expect, test } from 'vitest';
import { codeOf, isStress, times, useDatabase } from '../support/harness.js';
import { seeded } from '../support/random.js';

const db = useDatabase();

const misplace = (collection, { b, S }) => collection.updateOne({ _id: b._id }, { $set: { 'treeInfo.path': [S._id] } });

async function leaveInPath(collection, { R, b, a, x }) {
  await collection.deleteOne({ _id: a._id });
  await collection.updateOne({ _id: b._id }, { $set: { treeInfo: x.toObject().treeInfo, parentId: R._id } });
}

describe.each([
  ['has the path of another parent', misplace, 'a,b'],
  ['is gone, but still in the path of a sibling', leaveInPath, 'b'],
])('where a child %s', (_, damage, children) => {
  test.each([
    ['a merge', ({ R, S }) => R.mergeInto(S), `S(${children})`],
    ['a delete that reparents', ({ R }) => R.deleteOne({ onDelete: 'reparent' }), `${children},S`],
    ['a delete that makes roots', ({ R }) => R.deleteOne({ onDelete: 'makeRoots' }), `S,${children}`],
  ])('%s is refused, and works after a rebuild', async (_, call, after) => {
    const Node = await db.model();
    const nodes = await db.plant(Node, 'R(a(x),b),S');
    await nodes.x.deleteOne();
    await damage(Node.collection, nodes);
    const before = await db.docs(Node);

    expect(await codeOf(() => call(nodes))).toBe('TREE_NOT_BUILT');
    expect(await db.docs(Node)).toEqual(before);
    await Node.rebuildTree();
    await call(nodes);
    expect(await db.shape(Node)).toBe(after);
  });
});

test('such a refusal costs the rest of a bulk nothing', async () => {
  const Node = await db.model({ onDelete: 'reparent' });
  const nodes = await db.plant(Node, 'R(a,b),S(c),T(d)');
  await misplace(Node.collection, nodes);
  const deletes = [nodes.T, nodes.R, nodes.c].map(({ _id }) => ({ deleteOne: { filter: { _id } } }));

  const error = await Node.bulkWrite(deletes, { ordered: false }).catch((error) => error);
  expect(error.writeErrors.map(({ index, code }) => [index, code])).toEqual([[1, 'TREE_NOT_BUILT']]);
  await Node.rebuildTree();
  expect(await db.shape(Node)).toBe('R(a,b),S,d');
});

const SHAPE = 'R(a(x(y),w),b),S(c(z))';

/** Raw writes that leave the parent ids a tree, as a restore or a writer without the lock might. */
const damages = ({ pick, below }, all) => {
  const [one, other] = [pick(all), pick(all)];
  return pick(
    [
      { treeInfo: other.treeInfo },
      { 'treeInfo.path': [...other.treeInfo.path, other._id] },
      { 'treeInfo.path': [...other.treeInfo.path, other._id], 'treeInfo.sortKey': `${other.treeInfo.sortKey}b9` },
      { 'treeInfo.sortKey': other.treeInfo.sortKey },
      { 'treeInfo.childCount': below(3) },
      { parentId: null },
    ].map(($set) => ({ updateOne: { filter: { _id: one._id }, update: { $set } } })),
  );
};

const WRITES = {
  moveTo: (_, a, b) => a.moveTo({ parent: b, index: 0 }),
  moveBefore: (_, a, b) => a.moveTo({ before: b }),
  moveUp: (_, a) => a.moveUp(),
  moveMany: (Node, a, b, c) => Node.moveMany([a, b], { parent: c }),
  addChild: (_, a) => a.addChild({ name: 'new' }, { index: 0 }),
  mergeInto: (_, a, b) => a.mergeInto(b),
  sortChildren: (_, a) => a.sortChildren('-name'),
  copyTo: (_, a, b) => a.copyTo({ parent: b }),
  syncTree: (Node, a, b) => Node.syncTree([{ _id: a._id, children: [{ _id: b._id }] }], { missing: 'keep' }),
  reparent: (Node, a, b) => Node.deleteMany({ _id: [a, b] }, { onDelete: 'reparent' }),
  makeRoots: (_, a) => a.deleteOne({ onDelete: 'makeRoots' }),
  cascade: (_, a) => a.deleteOne(),
};

test.each(isStress ? times(30, (seed) => seed) : [0, 1, 13])(
  'seed %i: a write to a damaged tree is made, or refused by the plugin or the server, and a rebuild mends the tree',
  async (seed) => {
    const random = seeded(seed);
    const Node = await db.model({}, {}, { timestamps: seed % 2 === 0 });
    for (const [name, write] of [...Object.entries(WRITES), ...Object.entries(WRITES)]) {
      await db.clear(Node);
      const nodes = Object.values(await db.plant(Node, SHAPE));
      const stored = await db.docs(Node);
      await db.collection(Node).bulkWrite(times(4, () => damages(random, stored)));
      const error = await write(Node, ...random.shuffle(nodes)).catch((error) => error);
      if (error instanceof Error)
        expect(error.name, `${name}: ${error.stack}`).toMatch(/^(TreeError|MongoBulkWriteError)$/);
      await Node.rebuildTree({ orphans: 'makeRoots' });
      await db.tree(Node);
    }
  },
);
