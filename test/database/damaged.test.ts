/** Writes to a tree that raw writes have damaged. */
import { describe, expect, test } from 'vitest';
import { codeOf, useDatabase } from '../support/harness.js';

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
