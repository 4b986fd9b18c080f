import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { parse } from '../support/checker.js';
import { errorOf, keyOf, mongoose, names, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
let Node;
let n;

beforeAll(async () => {
  const fields = {
    size: { type: Number, max: 9, default: 1 },
    slug: { type: String, unique: true, sparse: true },
    secret: { type: String, select: false, set: (value) => `hashed ${value}` },
  };
  Node = await db.model({ maxDepth: 5 }, fields, { timestamps: true });
});

beforeEach(async () => {
  await db.clear(Node);
  n = await db.plant(Node, 'R(a(x),b),S');
  await Node.updateOne({ name: 'x' }, { slug: 'taken' });
});

const ids = times(9, () => new mongoose.Types.ObjectId());

/** Expects a call to fail, name the offender's place in the input, and leave nothing behind. */
async function refusedAt(inputPath, kind, call) {
  const before = await db.docs(Node);
  const error = await errorOf(call);
  expect([error.code ?? error.name, error.inputPath]).toEqual([kind, inputPath]);
  if (kind !== 11000) expect(error.message).toContain(inputPath);
  expect(await db.docs(Node)).toEqual(before);
  return error;
}

describe('importTree', () => {
  test('appends with defaults and timestamps, keeps an _id, and ignores a parent and treeInfo', async () => {
    const nodes = [
      { _id: ids[0], name: 'i', parentId: n.S.id, treeInfo: { nv: 9 }, children: [{ name: 'j', parent: 'junk' }] },
      { name: 'k' },
    ];
    const given = JSON.stringify(nodes);
    expect(await Node.importTree(nodes, { parent: n.a.id })).toEqual({ insertedCount: 3 });
    expect([await db.shape(Node), JSON.stringify(nodes)]).toEqual(['R(a(x,i(j),k),b),S', given]);
    expect(await Node.findById(ids[0]).lean()).toMatchObject({
      name: 'i',
      size: 1,
      __v: 0,
      createdAt: expect.any(Date),
    });
  });

  const endingIn = (last) => [{ name: 'i' }, { name: 'j', children: [{}, { children: [last] }] }];
  const LAST = 'nodes[1].children[1].children[0]';
  const loop = { name: 'loop' };
  loop.children = [loop];

  test.each([
    ['an invalid node', { size: 10 }, LAST, 'ValidationError'],
    ['a duplicate', { slug: 'taken' }, LAST, 11000],
    ['something that is no node', 'text', LAST, 'TREE_INVALID_OPTION'],
    ['children that are no array', { children: {} }, LAST, 'TREE_INVALID_OPTION'],
    ['a node that contains itself', loop, `${LAST}.children[0]`, 'TREE_CYCLE'],
  ])('refuses %s, and says where', (_, last, place, kind) =>
    refusedAt(place, kind, () => Node.importTree(endingIn(last))),
  );

  test('refuses input that is too deep, by itself or under its parent', async () => {
    const deep = times(100_000, () => ({})).reduce((child) => ({ children: [child] }));
    await refusedAt(`nodes[0]${'.children[0]'.repeat(5)}`, 'TREE_LIMIT', () => Node.importTree(deep));
    await refusedAt(LAST, 'TREE_LIMIT', () => Node.importTree(endingIn({}), { parent: n.x }));
  });

  test('takes back all batches if the last node is a duplicate', async () => {
    await refusedAt('nodes[10500]', 11000, () => Node.importTree([...times(10_500, () => ({})), { _id: n.b._id }]));
  });
});

describe('insertMany', () => {
  const rows = (faulty) => [
    { _id: ids[1], name: 'q', parentId: ids[0] },
    { name: 'r', parentId: ids[1] },
    { _id: ids[0], name: 'p', parent: n.b, ...faulty },
    { name: 's', parentId: ids[0] },
    { name: 't', parent: n.b },
  ];

  test('takes parents before or after their children, and keeps the order of siblings', async () => {
    const inserted = await Node.insertMany(rows());
    expect([await db.shape(Node), names(inserted), keyOf(inserted[2])]).toEqual([
      'R(a(x),b(p(q(r),s),t)),S',
      'q,r,p,s,t',
      '12/7',
    ]);
  });

  test.each([
    [{ size: 10 }, 'ValidationError'],
    [{ slug: 'taken' }, 11000],
    [{ parent: ids[8] }, 'TREE_NODE_NOT_FOUND'],
  ])('is all or nothing with a row of %j', async (faulty, kind) => {
    const documents = rows(faulty).map((row) => new Node(row));
    await refusedAt('rows[2]', kind, () => Node.insertMany(rows(faulty)));
    const error = await refusedAt('rows[2]', kind, () => Node.insertMany(documents));
    expect([error.insertedDocs ?? [], documents.filter((document) => !document.isNew)]).toEqual([[], []]);
  });

  test('is all or nothing with an id that comes twice', () =>
    refusedAt('rows[5]', 11000, () => Node.insertMany([...rows(), { _id: ids[0] }])));

  test('refuses rows in a cycle', () =>
    refusedAt('rows[0]', 'TREE_CYCLE', () => Node.insertMany(rows({ parent: ids[1] }))));

  test.each([{ size: 10 }, { parent: ids[8] }, { parent: ids[1] }])(
    'with ordered: false, skips a row of %j and its descendants',
    async (faulty) => {
      expect(names(await Node.insertMany(rows(faulty), { ordered: false }))).toBe('t');
      expect(await db.shape(Node)).toBe('R(a(x),b(t)),S');
    },
  );

  test("with ordered: false, a duplicate is the driver's error, and its children do not go to the older node", async () => {
    const error = await errorOf(() =>
      Node.insertMany([{ name: 'child', parent: n.S }, { _id: n.S._id }, { name: 't' }], { ordered: false }),
    );
    expect([error.code, error.writeErrors.map(({ index }) => index), names(error.insertedDocs)]).toEqual([
      11000,
      [0, 1],
      't',
    ]);
    expect(await db.shape(Node)).toBe('R(a(x),b),S,t');
  });
});

describe('copyTo', () => {
  const transform = ({ slug }) => slug && { slug: `${slug} copy` };

  test('copies every stored field, also into its own subtree', async () => {
    await Node.updateOne({ name: 'x' }, { secret: 's' });
    await db.native
      .collection(Node.collection.collectionName)
      .updateOne({ name: 'x' }, [{ $set: { unknown: { $toLong: 5 } } }]);
    const copy = await n.a.copyTo({ before: n.x }, { transform });
    expect([await db.shape(Node), keyOf(copy), copy.isNew]).toEqual(['R(a(a(x),x),b),S', '8/5', false]);
    const [original, twin] = (await db.docs(Node, { name: 'x', unknown: { $type: 'long' } })).map(
      ({ _id, parentId, treeInfo, ...fields }) => fields,
    );
    expect(twin).toEqual({ ...original, secret: 'hashed s', slug: 'taken copy' });
  });

  test('is all or nothing', async () => {
    await refusedAt(`copy of ${n.x.id}`, 11000, () => n.R.copyTo({ before: n.R }));
    await refusedAt(`copy of ${n.b.id}`, 'ValidationError', () =>
      n.R.copyTo({ parent: null }, { transform: ({ name }) => (name === 'b' ? { size: 10 } : {}) }),
    );
    await refusedAt(`copy of ${n.x.id}`, 'TREE_LIMIT', () => n.R.copyTo({ parent: n.x }, { transform }));
  });

  test('needs ids from transform where _id has no default', async () => {
    const Keyed = await db.model({}, { _id: String });
    const node = await Keyed.create({ _id: 'a', name: 'a' });
    await expect(node.copyTo({ after: node })).rejects.toThrow('_id');
    const inPlace = (fields) => {
      fields._id += '2';
    };
    expect((await node.copyTo({ after: node }, { transform: inPlace }))._id).toBe('a2');
  });
});

describe('arrangeTree', () => {
  const arrangement = (text) => {
    const withIds = ({ name, children }) => ({ _id: n[name]?.id ?? ids[0], children: children.map(withIds) });
    return parse(text).map(withIds);
  };

  test('can turn a tree upside down', async () => {
    await Node.arrangeTree(arrangement('S,x(b,a(R))'));
    expect(await db.shape(Node)).toBe('S,x(b,a(R))');
  });

  test('writes only nodes whose place changed', async () => {
    const changedBy = async (text, options) => {
      const before = await db.docs(Node);
      await Node.arrangeTree(arrangement(text), options);
      return names((await db.docs(Node)).filter((doc, index) => JSON.stringify(doc) !== JSON.stringify(before[index])));
    };
    expect(await changedBy('R(a(x),b),S')).toBe('');
    expect(await changedBy('b,a(x)', { parent: n.R })).toBe('a,x');
    expect(await changedBy('R(a(x)),S,b')).toBe('R,b');
    expect(await db.shape(Node)).toBe('R(a(x)),S,b');
  });

  test.each([
    ['R(a(x),b),S(b)', 'nodes[1].children[0]', 'TREE_INVALID_OPTION'],
    ['R(a(x),b),S,unknown', 'nodes[2]', 'TREE_NODE_NOT_FOUND'],
  ])('refuses %s', (text, place, code) => refusedAt(place, code, () => Node.arrangeTree(arrangement(text))));

  test('refuses a node that is left out, or is from outside the parent', async () => {
    expect((await errorOf(() => Node.arrangeTree(arrangement('S,R(b,a)')))).ids).toEqual([n.x._id]);
    await refusedAt('nodes[2]', 'TREE_INVALID_OPTION', () =>
      Node.arrangeTree(arrangement('b,a(x),S'), { parent: n.R }),
    );
  });
});
