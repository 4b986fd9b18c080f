/** Reads under a collation, which may take two scopes or ids for one. */
import { describe, expect, test } from 'vitest';
import { spell } from '../support/checker.js';
import { names, useDatabase } from '../support/harness.js';

const db = useDatabase();
const QUICK = { autoIndex: false, autoCreate: false };
const CASELESS = { locale: 'en', strength: 2 };
const listed = (result) => names([result ?? []].flat());

describe('a collation lets no other tree in', () => {
  const scope = { shop: 'acme' };
  const schema = () => db.schema({ scope: 'shop' }, { shop: String }, QUICK);
  async function twoShops(collection) {
    const Node = await db.compile(schema(), { collection });
    await Node.importTree([{ name: 'theirs', children: [{ name: 't1' }] }, { name: 't2' }], {
      scope: { shop: 'ACME' },
    });
    await Node.importTree({ name: 'mine', children: [{ name: 'm1' }] }, { scope });
    return Node;
  }

  test("if it is the collection's, and a read is the model's first call", async () => {
    await db.native.createCollection('caseless', { collation: CASELESS });
    const [mine, m1] = await (await twoShops('caseless')).find({ name: /^m/ }).sort('-name').lean();
    for (const [read, expected] of [
      [async (Node) => spell(await Node.getTree({ scope })), 'mine(m1)'],
      [async (Node) => listed(await Node.getRoots({ scope })), 'mine'],
      [async (Node) => listed(await Node.getRoots({ scope }).cursor().toArray()), 'mine'],
      [(Node) => Node.getRoots({ scope }).countDocuments(), 1],
      [async (Node) => listed(await Node.hydrate(mine).getSiblings()), ''],
      [(Node) => Node.hydrate(m1).getNext(), null],
      [(Node) => Node.hydrate(mine).getOutlineNumber(), '1'],
      [(Node) => Node.findByPath(['theirs'], { scope }), null],
    ])
      expect(await read(await db.compile(schema(), { collection: 'caseless' }))).toEqual(expected);
  });

  test('and ruling that out costs a first read no command, whatever the scope holds', async () => {
    const Writer = await db.compile(schema());
    const odd = { shop: 'a.\0\\' };
    await db.plant(Writer, 'R(a)', odd);
    const Node = await db.compile(schema(), { collection: Writer.collection.collectionName });
    const sent = await db.queries(async () => expect(spell(await Node.getTree({ scope: odd }))).toBe('R(a)'));
    expect(sent.map(({ commandName }) => commandName)).toEqual(['find']);
  });

  test("if it is the query's", async () => {
    const Node = await twoShops();
    const roots = () => Node.getRoots({ scope }).collation(CASELESS);
    expect(listed(await roots().sort('name'))).toBe('mine');
    expect(listed(await roots().cursor().toArray())).toBe('mine');
    expect(listed(await Node.getLeaves({ scope }).collation(CASELESS).where({ name: 'M1' }))).toBe('m1');
    expect((await roots().updateMany({}, { name: 'own' })).matchedCount).toBe(1);
  });

  test("nor another node's children", async () => {
    const Node = await db.model({}, { _id: String }, QUICK);
    await Node.importTree(
      ['aB', 'Ab'].map((_id) => ({ _id, name: _id, children: [{ _id: `${_id}1`, name: `${_id}1` }] })),
    );
    const [node, child] = [await Node.findById('Ab'), await Node.findById('Ab1')];
    const reads = [node.getChildren(), node.getDescendants({ includeSelf: true }), child.getParent()];
    const found = await Promise.all(reads.map((read) => read.collation(CASELESS)));
    expect(found.map(listed)).toEqual(['Ab1', 'Ab,Ab1', 'Ab']);
  });
});
