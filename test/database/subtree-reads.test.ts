/** Reads of subtrees go by ranges of sort keys, and must be right for a node that has moved since it was loaded. */
import { beforeAll, describe, expect, test } from 'vitest';
import { flat, spell } from '../support/checker.js';
import {
  codeOf,
  hasTransactions,
  isStress,
  mongoose,
  names,
  stagesOf,
  times,
  useDatabase,
} from '../support/harness.js';

const db = useDatabase();
const self = { includeSelf: true };
const PATH = 'treeInfo.path';
const OLD_INDEX = { [PATH]: 1, 'treeInfo.sortKey': 1 };
const commandsOf = async (call) => (await db.queries(call)).length;

const INDEXES = {
  "today's indexes": async () => {},
  "an earlier release's": async (collection) => {
    for (const { name, key } of await collection.indexes())
      if (PATH in key || 'treeInfo.depth' in key) await collection.dropIndex(name);
    await collection.createIndex(OLD_INDEX);
  },
  none: (collection) => collection.dropIndexes(),
};

describe.each(Object.keys(INDEXES))('with %s', (indexes) => {
  const MOVES = {
    'up a level, to a prefix of its old key': ({ a }) => a.setPosition(1, 1).save(),
    'down a level, into its old range': ({ a, b }) => b.moveUp().then(() => a.moveTo({ parent: b, index: 0 })),
    'aside, for another subtree': ({ a, b }) => b.moveTo({ before: a }),
    'to another parent at its old key': async ({ a, S }) => {
      await S.setPosition(1, 1).save();
      await a.setPosition(3, 2).save();
    },
  };
  let Node;

  beforeAll(async () => {
    Node = await db.model({}, { hits: Number });
    await INDEXES[indexes](db.collection(Node));
  });

  test.each(Object.keys(MOVES))('a node that has moved %s yields its own descendants, all of them', async (move) => {
    await db.clear(Node);
    const { a, S } = await db.plant(Node, 'R(a(x(y(v)),z),b(c)),S');
    await MOVES[move](Object.fromEntries((await Node.find()).map((node) => [node.name, node])));

    for (const [read, expected] of [
      [() => a.getDescendants(), 'x,y,v,z'],
      [() => a.getDescendants(self), 'a,x,y,v,z'],
      [() => a.getDescendants({ maxDepth: 2 }), 'x,y,z'],
      [() => a.getChildren(self), 'a,x,z'],
      [() => a.getLeaves(), 'v,z'],
      [() => Node.getDescendantsOf([a, a.toObject()], self), 'a,x,y,v,z'],
    ]) {
      const all = expected.split(',');
      expect(names(await read())).toBe(expected);
      expect(names(await read().cursor().toArray())).toBe(expected);
      expect(names(await read().limit(2).cursor().toArray())).toBe(`${all.slice(0, 2)}`);
      expect(names(await read().sort('-nvDivDv').skip(1).lean())).toBe(`${all.toReversed().slice(1)}`);
      expect(await read().countDocuments()).toBe(all.length);
      expect(await read().distinct('name')).toEqual(all.toSorted());
      expect((await read().updateMany({}, { $inc: { hits: 1 } })).matchedCount).toBe(all.length);
    }
    expect(spell([await a.getTree()])).toBe('a(x(y(v)),z)');
    const stored = flat(await db.tree(Node));
    const both = stored.filter(({ path }) => path.some((id) => id.equals(a._id) || id.equals(S._id)));
    expect(names(await Node.getDescendantsOf([a, S]))).toBe(names(both));
  });
});

test('a node that has not moved costs one command, by a cursor too, and one that has moved three', async () => {
  const Node = await db.model();
  const { a, b } = await db.plant(Node, 'a(x(y)),b(c)');
  const reads = [() => a.getDescendants(), () => a.getDescendants(self).limit(2).cursor().toArray(), () => a.getTree()];
  for (const read of reads) expect(await commandsOf(read)).toBe(1);
  await b.moveUp();
  for (const read of reads) expect(await commandsOf(read)).toBe(3);
});

test('a cursor over several nodes, one of which has moved, closes the try that it gives up', async () => {
  const Node = await db.model();
  const { a, b } = await db.plant(Node, 'a(a1,a2,a3),b(b1),c');
  await Node.updateOne({ name: 'b' }, { parent: a });
  const read = async () =>
    expect(names(await Node.getDescendantsOf([a, b]).cursor({ batchSize: 2 }).toArray())).toBe('a1,a2,a3,b,b1');
  expect((await db.commands(read)).filter(({ killCursors }) => killCursors)).toHaveLength(1);
});

test.runIf(hasTransactions)('the look-up sees a move in the transaction that Mongoose supplies', async () => {
  const instance = new mongoose.Mongoose().set('transactionAsyncLocalStorage', true);
  const connection = await db.connect({}, instance);
  const Node = await db.compile(db.schema(), { connection });
  const { a, b } = await db.plant(Node, 'a(x),b(y)');
  await connection.transaction(async () => {
    await b.moveUp();
    expect([names(await a.getDescendants()), names(await a.getDescendants().cursor().toArray())]).toEqual(['x', 'x']);
  });
});

test('a cursor that is rewound follows a move in between', async () => {
  const Node = await db.model();
  const { a, b } = await db.plant(Node, 'a(x,y),b(c)');
  const cursor = a.getDescendants().cursor();
  expect((await cursor.next()).name).toBe('x');
  await b.moveUp();
  expect((await cursor.rewind().next()).name).toBe('x');
  await cursor.close();
});

test('middleware runs once for a read that is sent twice, and may widen the filter', async () => {
  const calls = [];
  const schema = db.schema().pre('find', function () {
    calls.push('pre');
    if (this.getOptions().widens) this.setQuery({ $or: [this.getFilter(), { name: 'c' }] });
  });
  const Node = await db.compile(schema.post('find', () => void calls.push('post')));
  const { a, b } = await db.plant(Node, 'a(x),b(c)');
  await b.moveUp();
  calls.length = 0;
  expect([names(await a.getDescendants()), `${calls}`]).toEqual(['x', 'pre,post']);
  expect(names(await a.getDescendants().setOptions({ widens: true }))).toBe('c,x');
});

test.each([
  ['ObjectIds', {}, () => undefined],
  ['strings', { _id: String }, (i) => `n${i}`],
  ['UUIDs', { _id: 'UUID' }, () => crypto.randomUUID()],
])('with %s, maxDepth fetches no deeper node, and a page needs no sort', async (_, fields, idOf) => {
  const Node = await db.model({}, fields);
  let count = 0;
  const grow = (levels) => times(levels && 4, () => ({ _id: idOf(count++), children: grow(levels - 1) }));
  await Node.importTree({ _id: idOf(count++), children: grow(4) });
  const [top] = await Node.getRoots();
  for (const query of [top.getDescendants({ maxDepth: 2 }), top.getDescendants({ maxDepth: 2 }).sort('name')]) {
    const [{ executionStats }] = [await query.explain('executionStats')].flat();
    expect([executionStats.nReturned, executionStats.totalDocsExamined]).toEqual([20, 20]);
  }
  const page = () => top.getDescendants(self).limit(5);
  expect(await stagesOf(page())).not.toContain('SORT');
  expect(JSON.stringify((await db.queries(page))[0].filter)).not.toContain(`"${PATH}"`);
});

test.runIf(hasTransactions)('a short page has the node itself while transactions keep moving it', async () => {
  const Node = await db.model();
  const n = await db.plant(Node, `a(${times(30, (i) => `a${i}`)}),b(${times(300, (i) => `b${i}`)})`);
  const mover = await Node.findById(n.a);
  let moves = 0;
  const moving = (async () => {
    for (; moves < (isStress ? 300 : 16); moves++) await (moves % 2 ? mover.moveUp() : mover.moveDown());
  })();
  const firsts = new Set();
  const read = async () => {
    while (moves < (isStress ? 300 : 16)) firsts.add((await n.a.getDescendants(self).limit(3))[0]?.name);
  };
  await Promise.all([moving, read(), read()]);
  expect([...firsts]).toEqual(['a']);
});

test('fixtures that the driver has put in place of a built tree are not taken for an empty one', async () => {
  const Node = await db.model();
  await db.plant(Node, 'a(b)');
  await db.clear(Node);
  const [top, other] = times(2, () => new mongoose.Types.ObjectId());
  await Node.collection.insertMany([
    { _id: top, parentId: null },
    { _id: other, parentId: top },
  ]);
  const idOnly = await Node.findById(top).select('_id');
  for (const read of [
    () => Node.getDescendantsOf(top),
    () => Node.getDescendantsOf([top, other], { maxDepth: 1 }),
    () => Node.getDescendantsOf(top).sort('name').cursor().next(),
    () => idOnly.getDescendants(),
    () => idOnly.getLeaves(),
  ])
    expect(await codeOf(read)).toBe('TREE_NOT_BUILT');
});

test('verifyTree lists the indexes that are missing, and syncIndexes is the upgrade', async () => {
  const Node = await db.model({ scope: 'shop' }, { shop: String });
  await db.plant(Node, 'a(b)', { shop: 's' });
  const sound = { ok: true, checked: 2, problems: [] };
  const ofDepths = { shop: 1, 'treeInfo.depth': 1, 'treeInfo.sortKey': 1 };
  await INDEXES["an earlier release's"](db.collection(Node));
  expect(await Node.verifyTree()).toStrictEqual({ ...sound, missingIndexes: [{ [PATH]: 1 }, ofDepths] });
  expect(await Node.syncIndexes()).toEqual(['treeInfo.path_1_treeInfo.sortKey_1']);
  expect(await Node.verifyTree()).toStrictEqual(sound);
  await db.collection(Node).dropIndexes();
  expect((await Node.verifyTree()).missingIndexes).toEqual([
    { shop: 1, 'treeInfo.sortKey': 1 },
    { shop: 1, parentId: 1, 'treeInfo.sortKey': 1 },
    { [PATH]: 1 },
    ofDepths,
  ]);
});

describe.runIf(hasTransactions)('a chain of 700 levels', () => {
  // On MongoDB 8.3, a checkpoint can hold up a transaction of this many index entries until it expires.
  const db = useDatabase({ server: { parameters: { syncdelay: 3600 } } });

  test('fits a transaction', async () => {
    const Node = await db.model({ maxDepth: 1000 }, { _id: Number });
    const chain = times(700, (level) => ({ _id: level + 1, parentId: level || null }));
    const insert = () => db.connection.transaction((session) => Node.insertMany(chain, { session }));

    await insert();
    const top = await Node.findById(1);
    for (const maxDepth of [200, 500])
      expect(await top.getDescendants({ maxDepth }).select('_id').lean()).toHaveLength(maxDepth);
  });
});
