/** The options of `getTree` that say what is shown and how it is read, and the same ones on other calls. */
import { describe, expect, test } from 'vitest';
import { flat, spell } from '../support/checker.js';
import { codeOf, hasTransactions, useDatabase } from '../support/harness.js';

const db = useDatabase();
const without = (name) => ({ filter: { name: { $ne: name } } });

test('promote puts the visible descendants of a node that is left out in its place, from one query', async () => {
  const Node = await db.model();
  const { Eng } = await db.plant(Node, 'Eng(Secret(Shared(x)),Open),Z');
  for (const lean of [false, true]) {
    const read = async () =>
      expect(spell([await Eng.getTree({ ...without('Secret'), promote: true, lean })])).toBe('Eng(Shared(x),Open)');
    expect(await db.queries(read)).toHaveLength(1);
  }
  expect(spell(await Node.getTree({ filter: { name: /Sh|Op|Z/ }, promote: true }))).toBe('Shared,Open,Z');
  expect(spell(await Node.getTree({ ...without('Secret'), promote: true, order: 'name' }))).toBe(
    'Eng(Open,Shared(x)),Z',
  );
  expect(await Eng.getTree({ ...without('Eng'), promote: true })).toBe(null);
  for (const other of [{ levels: [{}] }, { match: {} }])
    expect(await codeOf(() => Node.getTree({ promote: true, ...other }))).toBe('TREE_INVALID_OPTION');
});

test('findByPath passes over a twin that its filter leaves out, in one query a name', async () => {
  const Node = await db.model({}, { isTrashed: Boolean });
  const twin = (isTrashed) => ({ name: 'a', isTrashed, children: [{ name: 'b', isTrashed: false }] });
  await Node.importTree({ name: 'R', isTrashed: false, children: [twin(true), twin(false)] });
  const [R, , , live, wanted] = await Node.find().sort('nvDivDv');
  const filter = { isTrashed: 'false' };
  const find = async () => expect((await Node.findByPath(['R', 'a', 'b'], { filter })).id).toBe(wanted.id);
  expect(await db.queries(find)).toHaveLength(3);
  expect((await R.findByPath(['a'], { filter })).id).toBe(live.id);
  expect(await R.findByPath(['a'], { filter: { name: 'other' } })).toBe(null);
});

describe('a collation for one call', () => {
  const collation = { locale: 'en', numericOrdering: true, strength: 2 };
  const scope = { shop: 'a' };

  test('orders a nested read, and lets no other tree in', async () => {
    const Node = await db.model({ scope: 'shop' }, { shop: String });
    const { C9 } = await db.plant(Node, 'c10,C9(x10,x9),c2', scope);
    await db.plant(Node, 'theirs', { shop: 'A' });
    const read = async (more) => spell(await Node.getTree({ scope, order: 'name', collation, ...more }));
    expect(await db.queries(async () => expect(await read()).toBe('c2,C9(x9,x10),c10'))).toHaveLength(1);
    expect(await read({ levels: [{ limit: 2 }] })).toBe('c2,C9(x9,x10)');
    expect(spell([await C9.getTree({ order: 'name', collation })])).toBe('C9(x9,x10)');
  });

  test('is stored by sortRoots and sortChildren, in as many commands as without it', async () => {
    const Node = await db.model({ scope: 'shop' }, { shop: String });
    const { C9 } = await db.plant(Node, 'c10,C9(x10,x9),c2', scope);
    await db.plant(Node, 'theirs', { shop: 'A' });
    const plain = await db.queries(() => Node.sortRoots('name', { scope }));
    expect(await db.queries(() => Node.sortRoots('name', { scope, collation }))).toHaveLength(plain.length);
    await C9.sortChildren('name', { collation });
    expect([await db.shape(Node, scope), await db.shape(Node, { shop: 'A' })]).toEqual(['c2,C9(x9,x10),c10', 'theirs']);
    expect(await codeOf(() => C9.sortChildren('name', { collation: 'de' }))).toBe('TREE_INVALID_OPTION');
  });
});

test('readPreference and maxTimeMS reach every query of getTree, look-ups included', async () => {
  const Node = await db.model();
  const { a, b } = await db.plant(Node, 'a(x),b');
  await b.moveUp();
  const options = { readPreference: 'secondaryPreferred', maxTimeMS: 4321 };
  const sent = await db.queries(async () => {
    expect(spell([await a.getTree(options)])).toBe('a(x)');
    expect(spell(await Node.getTree({ ...options, match: { name: 'x' }, levels: [{}] }))).toBe('a(x)');
  });
  expect(new Set(sent.map(({ maxTimeMS }) => maxTimeMS))).toEqual(new Set([4321]));
  // The driver sends a standalone server no read preference.
  if (hasTransactions)
    expect(new Set(sent.map((each) => each.$readPreference.mode))).toEqual(new Set(['secondaryPreferred']));
  expect(await codeOf(() => Node.getTree({ readPreference: 'any' }))).toBe('TREE_INVALID_OPTION');
});

test.each([['-treeInfo'], [['-__v', '-treeInfo']], [{ treeInfo: 0 }]])(
  'a selection of %j leaves treeInfo out',
  async (select) => {
    const Node = await db.model();
    await db.plant(Node, 'a(b(c)),d');
    const lean = await Node.getTree({ select, lean: true });
    expect([spell(lean), flat(lean).filter((node) => 'treeInfo' in node)]).toEqual(['a(b(c)),d', []]);
    const [document] = await Node.getTree({ select });
    expect([spell([document]), document.toJSON().treeInfo]).toEqual(['a(b(c))', { sortKey: 'b1' }]);
  },
);
