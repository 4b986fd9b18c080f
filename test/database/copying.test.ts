/** What `copyTo` copies, and into which tree. */
import { expect, test } from 'vitest';
import { useDatabase } from '../support/harness.js';

const db = useDatabase();

test('a filter leaves out what does not match or is hidden, with its subtree, for one more query', async () => {
  const schema = db.schema().pre('find', function () {
    this.where({ name: { $ne: 'hidden' } });
  });
  const Node = await db.compile(schema);
  const { R } = await db.plant(Node, 'R(a(x),hidden(y),b)');
  const costs = [];
  for (const [options, expected] of [
    [{ withHidden: true }, 'R(a(x),hidden(y),b)'],
    [{}, 'R(a(x),b)'],
    [{ filter: { name: /[bx]/ } }, 'R(b)'],
  ]) {
    let copy;
    const sent = await db.commands(async () => {
      copy = await R.copyTo({ parent: null }, options);
    });
    costs.push(sent.length);
    expect(await db.shape(Node)).toBe(`R(a(x),hidden(y),b),${expected}`);
    await copy.deleteOne({ withHidden: true });
  }
  expect(costs.slice(1)).toEqual([costs[0] + 1, costs[0] + 1]);
});

test.each([false, true])('a scope names the tree of a new root, with saveEach %s', async (saveEach) => {
  const Node = await db.model({ scope: 'shop' }, { shop: Number });
  const { a, R } = await db.plant(Node, 'R(a(x,y))', { shop: 1 });
  const copy = await a.copyTo({ parent: null }, { scope: { shop: '2' }, saveEach });
  await R.copyTo({ before: copy }, { scope: { shop: 2 }, saveEach });
  expect([await db.shape(Node, { shop: 1 }), await db.shape(Node, { shop: 2 })]).toEqual([
    'R(a(x,y))',
    'R(a(x,y)),a(x,y)',
  ]);
  await db.refuses(Node, 'TREE_SCOPE_MISMATCH', () => a.copyTo({ parent: R }, { scope: { shop: 2 }, saveEach }));
  await db.refuses(Node, 'TREE_INVALID_OPTION', () => a.copyTo({ parent: null }, { scope: { other: 2 }, saveEach }));
});
