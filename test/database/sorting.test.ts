import { beforeAll, describe, expect, test } from 'vitest';
import { sortKeyAt } from '../../src/keys/sort-key.js';
import { flat, keyOfPlace } from '../support/checker.js';
import { isStress, mongoose, names, stagesOf, times, useDatabase } from '../support/harness.js';

const db = useDatabase();

/** Siblings so deep that a double cannot tell them apart, stored in another order than they were inserted. */
async function plantDeep(Node) {
  const place = times(12, () => 10);
  for (const level of place.keys())
    await new Node({ name: 'trunk' }).setPosition(...keyOfPlace(place.slice(0, level + 1))).save();
  for (const position of [10, 2, 100, 1, 9])
    await new Node({ name: position, leaf: true }).setPosition(...keyOfPlace([...place, position])).save();
}

describe('sorting by nvDivDv is exact', () => {
  const [ORDER, REVERSED] = ['1,2,9,10,100', '100,10,9,2,1'];
  const leaves = { leaf: true };
  let Node;

  beforeAll(async () => {
    Node = await db.model({}, { leaf: Boolean });
    await plantDeep(Node);
  });

  test('where the doubles tie', async () => {
    expect(await Node.distinct('treeInfo.nvDivDv', leaves)).toHaveLength(1);
  });

  test.each(['nvDivDv', 'treeInfo.nvDivDv'])('as %s, in every kind of query', async (field) => {
    expect(names(await Node.find(leaves).sort(field))).toBe(ORDER);
    expect(
      names(await Node.find(leaves, null, { sort: { leaf: 1, [field]: 'desc', name: 1 }, middleware: false })),
    ).toBe(REVERSED);
    expect((await Node.findOne().sort(`-${field}`)).name).toBe('100');
    expect((await Node.findOneAndUpdate(leaves, leaves, { sort: field })).name).toBe('1');
    expect(names(await Array.from(await Node.find(leaves).sort(field).cursor().toArray()))).toBe(ORDER);
    expect(names(await Node.aggregate([{ $match: leaves }, { $set: { extra: 1 } }, { $sort: { [field]: -1 } }]))).toBe(
      REVERSED,
    );
    const Owner = await db.compile(new mongoose.Schema({ nodes: [{ type: 'ObjectId', ref: Node.modelName }] }));
    const owner = new Owner({ nodes: await Node.distinct('_id', leaves) });
    expect(names((await owner.populate({ path: 'nodes', options: { sort: field } })).nodes)).toBe(ORDER);
  });

  test('inside $facet, and after stages that change only other fields', async () => {
    const facet = Object.freeze({
      up: Object.freeze([{ $unset: 'leaf' }, { $project: { __v: 0 } }, { $sort: { nvDivDv: 1 } }]),
      down: [{ $set: { tags: [1] } }, { $unwind: '$tags' }, { $sort: { 'treeInfo.nvDivDv': -1 } }],
      reshaped: [{ $project: { name: 1, nvDivDv: '$name' } }, { $sort: { nvDivDv: 1 } }],
    });
    const [{ up, down, reshaped }] = await Node.aggregate([{ $match: leaves }, { $facet: facet }]);
    expect([up, down, reshaped].map(names)).toEqual([ORDER, REVERSED, '1,10,100,2,9']);
  });

  test('but not after a stage that reshapes the documents', async () => {
    const reshaped = [{ $match: leaves }, { $project: { name: 1, nvDivDv: '$name' } }, { $sort: { nvDivDv: 1 } }];
    expect(names(await Node.aggregate(reshaped))).toBe('1,10,100,2,9');
  });

  test.each(['schema', 'collection'])("and comes from an index under the %s's collation", async (owner) => {
    const collation = { locale: 'cs', strength: 1, numericOrdering: true };
    const collection = `collated_${owner}`;
    await db.native.createCollection(collection, owner === 'collection' ? { collation } : {});
    const Collated = await db.compile(db.schema({}, { leaf: Boolean }, owner === 'schema' ? { collation } : {}), {
      collection,
    });
    await plantDeep(Collated);
    await (await Collated.findOne({ name: '100' })).moveTo({ index: 1 });
    expect(names(await Collated.find(leaves).sort('nvDivDv'))).toBe('1,100,2,9,10');
    expect(await stagesOf(Collated.find().sort('nvDivDv'))).not.toContain('SORT');
    expect(await db.shape(Collated)).toContain('(1,100,2,9,10)');
  });
});

test('sort keys keep their order in locales that reorder or join letters', async () => {
  const positions = [
    1n,
    2n,
    ...times(23, (digits) => 10n ** BigInt(digits + 1)).flatMap((power) => [power - 1n, power]),
  ];
  const keys = positions.flatMap((position) => [[position], [position, 1n], [position, 10n ** 7n]].map(sortKeyAt));
  const collection = db.native.collection('sort_keys');
  await collection.insertMany(keys.toReversed().map((key) => ({ key })));
  const locales =
    'en az bs cs cy da ee eo es et fi fo ha haw hr hu ig is kl lt ln lv mt nb om pl se sk sl smn sq sv to tr vi wae yo zh';
  for (const locale of locales.split(' ')) {
    for (const numericOrdering of [false, true]) {
      const collation = { locale, strength: 1, caseFirst: 'off', numericOrdering, alternate: 'shifted' };
      const sorted = await collection.find({}, { sort: { key: 1 }, collation }).toArray();
      expect(
        sorted.map(({ key }) => key),
        locale,
      ).toEqual(keys);
    }
  }
});

test.each(['schema', 'collection'])("scopes that only the %s's collation calls equal stay apart", async (owner) => {
  const collation = { locale: 'en', strength: 2 };
  const collection = `cased_${owner}`;
  await db.native.createCollection(collection, owner === 'collection' ? { collation } : {});
  const Node = await db.compile(
    db.schema({ scope: 'shop' }, { shop: String }, owner === 'schema' ? { collation } : {}),
    { collection },
  );
  const { a } = await db.plant(Node, 'R(a(x),b)', { shop: 'a.c' });
  await Node.importTree({ name: 'S', children: [{ name: 'c' }, { name: 'd' }] }, { scope: { shop: 'A.C' } });
  await a.moveTo({ parent: null, index: 0 });
  const exactly = (shop) => db.shape(Node, { shop: new RegExp(`^${shop}$`) });
  expect([await exactly('a.c'), await exactly('A.C')]).toEqual(['a(x),R(b)', 'S(c,d)']);
  expect([names(await Node.getRoots({ scope: { shop: 'A.C' } })), (await Node.verifyTree()).ok]).toEqual(['S', true]);
});

describe('the server and the bigint path agree', () => {
  const chain = (length, name = 'n') =>
    length === 0 ? [] : [{ name, children: [{ name: 'leaf' }, ...chain(length - 1)] }];
  const kindsOf = (roots) => [...new Set(flat(roots).map(({ doc }) => typeof doc.treeInfo.snv))].sort().join();

  test.each([
    ['stays below 2^53', 10, 3, 'number', 'number', { server: true, client: false }],
    ['comes to straddle it', 25, 10 ** 6, 'number', 'number,string', { server: true, client: true }],
    ['straddles it throughout', 40, 7, 'number,string', 'number,string', { server: true, client: true }],
    ['goes wholly beyond it', 5, 2n ** 53n, 'number', 'string', { server: false, client: true }],
  ])('for a subtree that %s, there and back', async (_, length, position, before, after, paths) => {
    const Node = await db.model();
    await Node.importTree(chain(length, 'top'));
    const original = await db.tree(Node);
    const top = await Node.findOne({ name: 'top' });
    const updates = (await db.commands(() => top.setPosition(position, 1).save())).flatMap(
      (command) => command.updates ?? [],
    );
    const rekeys = updates.filter(({ q }) => `${q._id ?? q.$and?.[0]._id}` !== top.id && !q.owner);
    expect({ server: rekeys.some(({ multi }) => multi), client: rekeys.some(({ multi }) => !multi) }).toEqual(paths);
    expect([kindsOf(original), kindsOf(await db.tree(Node))]).toEqual([before, after]);
    await top.setPosition(1, 1).save();
    expect(flat(await db.tree(Node)).map(({ id, place }) => [id, place])).toEqual(
      flat(original).map(({ id, place }) => [id, place]),
    );
  });
});

const LEVELS = isStress ? 1000 : 256;

test(`a tree can be ${LEVELS} levels deep`, async () => {
  const Node = await db.model(isStress ? { maxDepth: LEVELS } : {}, { _id: Number });
  await Node.insertMany(
    times(LEVELS - 1, (index) => ({ _id: index, name: index, parentId: index === 0 ? null : index - 1 })),
  );
  await Node.updateOne({ _id: 0 }, { parent: await Node.create({ _id: -1, name: -1 }) });
  await db.refuses(Node, 'TREE_LIMIT', () => Node.create({ _id: LEVELS, parent: LEVELS - 2 }));
  expect(flat(await db.tree(Node)).map(({ id }) => Number(id))).toEqual(times(LEVELS, (index) => index - 1));
});

test('under the lease, an insert into a collated collection starts from its own record alone, found by index', async () => {
  const Node = await db.model({ scope: 'shop', transactions: false }, { shop: String });
  await db.plant(Node, 'early', { shop: 'a' });
  // The plugin has opened the collection before it had a collation.
  await db.collection(Node).drop();
  await db.native.createCollection(Node.collection.name, { collation: { locale: 'en', strength: 2 } });
  await Node.insertMany(['a', 'A', null].map((shop) => ({ name: `in ${shop}`, shop })));
  const sent = await db.commands(() => Node.create({ name: 'next', shop: 'A' }));
  const merges = sent.filter(({ pipeline }) => pipeline?.at(-1).$merge);
  expect([merges.length, names(await db.docs(Node))]).toEqual([1, 'in a,in A,in null,next']);
  const [{ pipeline, collation }] = merges;
  const records = () => db.records(Node).find(pipeline[0].$match, { collation });
  expect(await records().toArray()).toHaveLength(1);
  expect(await stagesOf(records())).not.toContain('COLLSCAN');
});
