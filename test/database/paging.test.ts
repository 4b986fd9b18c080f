/** Pages of a list by `after` and `before`, while others drag. */
import { expect, test } from 'vitest';
import { codeOf, errorOf, mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();

test('drags of other nodes do not disturb a page, and a node that has left the list is a conflict', async () => {
  const Node = await db.model();
  const { F, G, b, e, f } = await db.plant(Node, 'F(a,b,c,d,e,f),G');
  await G.moveTo({ index: 0 });
  await f.moveTo({ index: 0 });
  const page = () => F.getChildren({ after: b }).limit(2);
  expect([names(await page()), names(await page().cursor().toArray())]).toEqual(['c,d', 'c,d']);
  expect(names(await F.getDescendants({ before: e.id }).sort('-nvDivDv').limit(2))).toBe('d,c');
  expect(names(await F.getChildren({ after: null, before: b }))).toBe('f,a');
  expect([
    await F.getChildren({ after: b, before: e }).countDocuments(),
    await F.getDescendants({ after: b }).distinct('name'),
    (await F.getChildren({ after: b }).findOne()).name,
    await F.getChildren({ after: e }),
  ]).toEqual([2, ['c', 'd', 'e'], 'c', []]);

  await Node.updateOne({ name: 'b' }, { parent: G });
  expect(await errorOf(page)).toMatchObject({ code: 'TREE_CONFLICT', ids: [b._id] });
  for (const read of [() => page().cursor().next(), () => page().countDocuments(), () => Node.getRoots({ before: b })])
    expect(await codeOf(read)).toBe('TREE_CONFLICT');
});

test.each(['getChildren', 'getDescendants'])(
  '%s follows a list that is shifted between the look-up and the page',
  async (method) => {
    let drag;
    const Node = await db.compile(db.schema().post('find', async () => drag?.()));
    const { F, G, b } = await db.plant(Node, 'F(a,b,c,d),G');
    drag = () => {
      drag = undefined;
      return G.moveUp();
    };
    expect(names(await F[method]({ after: b }))).toBe('c,d');
  },
);

test('maxDepth says which nodes are in the list', async () => {
  const Node = await db.model();
  const { R, a, x } = await db.plant(Node, 'R(a(b(x)),c)');
  expect(names(await R.getDescendants({ maxDepth: 2, after: a }))).toBe('b,c');
  expect(await R.getDescendants({ maxDepth: 2, after: a }).countDocuments()).toBe(2);
  expect(await codeOf(() => R.getDescendants({ maxDepth: 2, after: x }))).toBe('TREE_CONFLICT');
});

test('a list over several trees goes on into the next one, also under sanitizeFilter', async () => {
  const instance = new mongoose.Mongoose().set('sanitizeFilter', true);
  const Node = await db.compile(db.schema({ scope: 'shop' }, { shop: String }), {
    connection: await db.connect({}, instance),
  });
  const { A, a2 } = await db.plant(Node, 'first,A(a1,a2,a3)', { shop: 'a' });
  const { B, b2 } = await db.plant(Node, 'B(b1,b2)', { shop: 'b' });
  expect(names(await Node.getDescendantsOf([B, A], { after: a2 }))).toBe('a3,b1,b2');
  expect(await Node.getDescendantsOf([B, A], { before: b2 }).countDocuments()).toBe(4);
});

test('they are refused on other lists', async () => {
  const { a } = await db.plant(await db.model(), 'R(a,b)');
  expect(await codeOf(() => a.getSiblings({ after: a }))).toBe('TREE_INVALID_OPTION');
});
