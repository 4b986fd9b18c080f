/** Writes to a tree that raw writes have damaged. */
import { describe, expect, test } from 'vitest';
import { codeOf, useDatabase } from '../support/harness.js';

const db = useDatabase();

const DAMAGE = {
  'has the path of another parent': (nodes, { b, S }) =>
    nodes.updateOne({ _id: b._id }, { $set: { 'treeInfo.path': [S._id] } }),
  'is gone, but still in the path of a sibling': async (nodes, { R, b, a, x }) => {
    await nodes.deleteOne({ _id: a._id });
    await nodes.updateOne({ _id: b._id }, { $set: { treeInfo: x.toObject().treeInfo, parentId: R._id } });
  },
};
const CALLS = {
  'a merge': ({ R, S }) => R.mergeInto(S),
  'a delete that reparents': ({ R }) => R.deleteOne({ onDelete: 'reparent' }),
  'a delete that makes roots': ({ R }) => R.deleteOne({ onDelete: 'makeRoots' }),
};

describe.each(Object.entries(DAMAGE))('where a child %s', (_, damage) => {
  test.each(Object.entries(CALLS))('%s is refused, and works after a rebuild', async (_, call) => {
    const Node = await db.model();
    const nodes = await db.plant(Node, 'R(a(x),b),S');
    await nodes.x.deleteOne();
    await damage(Node.collection, nodes);
    const before = await db.docs(Node);

    expect(await codeOf(() => call(nodes))).toBe('TREE_NOT_BUILT');
    expect(await db.docs(Node)).toEqual(before);
    await Node.rebuildTree();
    await call(nodes);
    expect(await db.shape(Node)).toMatch(/^[^R]*b[^R]*$/);
  });
});

test('such a refusal costs the rest of a bulk nothing', async () => {
  const Node = await db.model({ onDelete: 'reparent' });
  const nodes = await db.plant(Node, 'R(a,b),S(c),T(d)');
  await Object.values(DAMAGE)[0](Node.collection, nodes);
  const deletes = [nodes.T, nodes.R, nodes.c].map(({ _id }) => ({ deleteOne: { filter: { _id } } }));

  const error = await Node.bulkWrite(deletes, { ordered: false }).catch((error) => error);
  expect(error.writeErrors.map(({ index, code }) => [index, code])).toEqual([[1, 'TREE_NOT_BUILT']]);
  await Node.rebuildTree();
  expect(await db.shape(Node)).toBe('R(a,b),S,d');
});
