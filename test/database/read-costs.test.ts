/** How much of a tree each read has the server examine, as `explain` tells it. */
import { beforeAll, describe, expect, test } from 'vitest';
import { withTree } from '../../src/index.js';
import { isStress, mongoose, names, SECOND_LOOKS, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const self = { includeSelf: true };
/** M has three children for each of these, which under stress makes 5,000 descendants. */
const WIDTH = isStress ? 1250 : 150;
const family = (name, width, below) =>
  `${name}(${times(width, (i) => `${name}${i}(${times(below, (j) => `${name}${i}.${j}`)})`)})`;

/** The total of a counter. A pipeline and a router nest the report, and its stages repeat what its top says. */
function counted(report, counter) {
  if (typeof report !== 'object' || report === null) return 0;
  return report[counter] ?? Object.values(report).reduce((sum, part) => sum + counted(part, counter), 0);
}

/** For each command of a call, the larger of the numbers of documents and index keys that it examines. */
async function examinedBy(call) {
  const examined = [];
  for (const { find, filter, sort, skip, limit, hint, aggregate, pipeline } of await db.queries(call)) {
    const explain = find ? { find, filter, sort, skip, limit, hint } : { aggregate, pipeline, hint, cursor: {} };
    const report = await db.connection.db.command({ explain, verbosity: 'executionStats' }, { ignoreUndefined: true });
    examined.push(Math.max(counted(report, 'totalDocsExamined'), counted(report, 'totalKeysExamined')));
  }
  return examined;
}

/** The needs of a read that begins with a look-up. */
const lookingUp = (nodes, ...others) => [nodes, ...others, ...times(SECOND_LOOKS, () => nodes)];

/** Each command examines as many as it needs, give or take the seeks of a merge. */
async function expectCost(call, needed) {
  const examined = await examinedBy(call);
  const isNear = (count, index) => count >= needed[index] && count <= needed[index] * 1.1 + 10;
  expect(examined.map((count, index) => (isNear(count, index) ? needed[index] : count))).toEqual(needed);
}

describe.each([
  ['one tree', undefined],
  ['a scoped tree', { shop: 'a' }],
])('in %s', (_, scope) => {
  let Node;
  let n;

  beforeAll(async () => {
    Node = await db.model(scope && { scope: 'shop' }, { shop: String });
    // F comes first, so that a scan of the whole tree looks good to the server at the start.
    n = await db.plant(Node, [family('F', 30, 3), family('M', WIDTH, 3), family('L', 30, 3)].join(), scope);
    await Node.getRoots({ scope });
  });

  describe.each([
    ['F', 30],
    ['M', WIDTH],
  ])('from %s', (top, width) => {
    test.each([
      ['getDescendants', 4 * width, 20],
      ['getChildren', width, 20],
      ['getLeaves', 4 * width, 27],
    ])('%s examines what it returns, and for a page only that', async (method, all, page) => {
      const read = (options) => n[top][method](options).lean();
      await expectCost(() => read(), [all]);
      await expectCost(() => read(self), [all]);
      await expectCost(() => read().limit(20), [page]);
      await expectCost(() => read(self).limit(20), [page]);
      await expectCost(() => read().sort('-nvDivDv').limit(20), [page - 1]);
      expect(await read(self).limit(20)).toEqual((await read(self)).slice(0, 20));
      expect(await read(self).skip(20).limit(5)).toEqual((await read(self)).slice(20, 25));
    });

    test('getDescendantsOf does too', async () => {
      // A page shows nothing of the later nodes, so a look-up confirms that none has moved ahead.
      const nodes = [n.L, n[top]];
      await expectCost(() => Node.getDescendantsOf(nodes, self).lean(), [4 * width + 120, 2]);
      await expectCost(() => Node.getDescendantsOf(nodes).limit(20), [20, 2]);
      await expectCost(() => Node.getDescendantsOf(nodes, self).limit(20), [20, 2]);
      await expectCost(() => Node.getDescendantsOf([...nodes, n.M9, n.L3, n.L7], self).limit(20), [20, 5]);
      await expectCost(() => Node.getDescendantsOf(n[top].id, self).limit(20), [1, 20]);
    });

    test('a page after or before a node takes one look-up, and examines only itself', async () => {
      const edge = n[`${top}${width - 9}`];
      for (const method of ['getChildren', 'getDescendants']) {
        await expectCost(() => n[top][method]({ after: edge }).limit(5), lookingUp(1, 5));
        await expectCost(() => n[top][method]({ before: edge }).sort('-nvDivDv').limit(5), lookingUp(1, 5));
      }
      await expectCost(() => Node.getRoots({ scope, after: n.F }).limit(1), lookingUp(1, 1));
    });

    test('getTree and getSubtreeTotals stay in the subtree', async () => {
      const lean = true;
      await expectCost(() => n[top].getTree({ lean }), [4 * width]);
      await expectCost(() => n[top].getTree({ lean, order: '-name' }), [4 * width]);
      await expectCost(() => n[top].getTree({ lean, match: { name: `${top}7.1` } }), [4 * width, 3]);
      await expectCost(() => n[top].getTree({ levels: [{ order: '-nvDivDv', limit: 3 }, { limit: 1 }] }), [3, 9, 7]);
      await expectCost(() => Node.getSubtreeTotals([n[top]]), lookingUp(1, 4 * width));
    });
  });

  test('the other reads examine a few nodes', async () => {
    const [leaf, middle] = [n['M100.1'], n.M100];
    for (const method of ['getParent', 'getRoot', 'getNext', 'getPrevious', 'getNextSibling', 'getPreviousSibling'])
      for (const node of [leaf, middle])
        expect((await examinedBy(() => node[method]())).join(), method).toMatch(/^[12],1$/);
    for (const [read, needed] of [
      [() => leaf.getAncestors(), [2, 1]],
      [() => leaf.getAncestors(self), [3, 1]],
      [() => leaf.getPathNames(), lookingUp(1, 3)],
      [() => leaf.getSiblings(), [2, 1]],
      [() => middle.getSiblings(self).limit(20), [20, 1]],
      [() => n['M2.1'].getOutlineNumber(), lookingUp(1, 4)],
      [() => middle.findByPath(['M100.1']), [3]],
      [() => Node.getCommonAncestor([leaf, middle]), lookingUp(2, 1)],
      [() => Node.getRoots({ scope }), [3]],
      [() => Node.getLeaves({ scope }).limit(20), [27]],
      [() => Node.getTree({ scope, maxDepth: 1 }), [3]],
      [() => Node.getTree({ scope, levels: [{ limit: 1 }, {}] }), [1, 30, 90, 121]],
    ])
      await expectCost(read, needed);
  });
});

describe('a page with includeSelf', () => {
  test("begins with a stale node wherever it is now, and never holds another's", async () => {
    const Node = await db.model({ scope: 'shop' }, { shop: String });
    const { a, b } = await db.plant(Node, 'a(x(y(z))),b(c)', { shop: 's' });
    await (await Node.findById(b)).moveTo({ before: a });
    const page = (query) => query.limit(9).then(names);
    expect([
      await page(a.getDescendants(self)),
      await page(a.getDescendants({ ...self, maxDepth: 2 })),
      await page(a.getDescendants({ ...self, maxDepth: 0 })),
      await page(a.getChildren(self)),
      names(await a.getDescendants(self).limit(2).cursor().toArray()),
    ]).toEqual(['a,x,y,z', 'a,x,y', 'a', 'a,x', 'a,x']);
    await Node.deleteOne({ _id: a });
    expect(await page(a.getDescendants(self))).toBe('');
  });

  test('can be cloned and run again after the node has moved', async () => {
    const Node = await db.model();
    const { a, b } = await db.plant(Node, 'a(x),b');
    const query = a.getDescendants(self).limit(9);
    expect(names(await query)).toBe('a,x');
    await (await Node.findById(a)).moveTo({ parent: b });
    expect([names(await query.clone()), await query.clone().countDocuments()]).toEqual(['a,x', 2]);
  });

  test('leaves out a node that takes the key between the look-up and the query', async () => {
    let move;
    const Node = await db.compile(db.schema().post('find', async () => move?.()));
    const { a, b } = await db.plant(Node, 'a(x),b(c)');
    move = () => {
      move = undefined;
      return b.setPosition(1, 1).save();
    };
    expect(names(await a.getDescendants(self).limit(9).where('name').ne('a'))).toBe('x');
  });

  test('keeps the conditions of middleware that wraps the filter ahead of the plugin', async () => {
    const plain = new mongoose.Schema({ name: String }).pre('find', function () {
      this.setQuery({ $and: [{ name: { $ne: 'x' } }, this.getFilter()] });
    });
    const Node = await db.compile(withTree(plain));
    const { a, y } = await db.plant(Node, 'a(x(y))');
    expect(names(await a.getDescendants(self).limit(9))).toBe('a,y');
    expect(names(await new Node({ parent: y.id }).getAncestors())).toBe('a,y');
  });
});

describe.each([
  ['one tree', undefined],
  ['a scoped tree', { shop: 'a' }],
])('a read with maxDepth in %s', (_, scope) => {
  let Node;
  let n;
  // The leaves ahead make a scan of the whole subtree look as good as any for the first hundred results.
  const LEAVES = 120;
  const TEXT = `R(${times(LEAVES, (i) => `l${i}`)},A(B(${family('C', 300, 4)}))),S(s(t(${family('D', 100, 4)})))`;

  beforeAll(async () => {
    Node = await db.model(scope && { scope: 'shop' }, { shop: String });
    n = await db.plant(Node, TEXT, scope);
    await Node.getRoots({ scope });
  });

  test.each([
    ['getTree of the model', () => Node.getTree({ scope, maxDepth: 2 }), LEAVES + 4],
    ['getTree in another order', () => Node.getTree({ scope, maxDepth: 2, order: 'name' }), LEAVES + 4],
    ['getTree with a match', () => Node.getTree({ scope, maxDepth: 2, match: { name: 's' } }), LEAVES + 4],
    ['getLeaves of the model', () => Node.getLeaves({ scope, maxDepth: 3 }), LEAVES + 6],
    ['getTree of a node', () => n.R.getTree({ maxDepth: 2 }), LEAVES + 3],
    ['getDescendants', () => n.S.getDescendants({ maxDepth: 3 }), 3],
    ['a count', () => n.S.getDescendants({ maxDepth: 2 }).countDocuments(), 2],
    ['getLeaves', () => n.R.getLeaves({ maxDepth: 3 }), LEAVES + 3],
    ['getDescendantsOf', () => Node.getDescendantsOf([n.A, n.S.id], { scope, maxDepth: 2, includeSelf: true }), 6],
  ])('%s examines only those levels', async (_, read, within) => {
    for (const count of await examinedBy(read)) expect(count).toBeLessThanOrEqual(within + 10);
  });

  test('gives the same without the index', async () => {
    const read = async () => [
      names(await n.R.getDescendants({ maxDepth: 3 })),
      await Node.getTree({ scope, maxDepth: 2, lean: true }),
    ];
    const expected = await read();
    await db.collection(Node).dropIndex(`${scope ? 'shop_1_' : ''}treeInfo.depth_1_treeInfo.sortKey_1`);
    expect([await read(), await db.queries(read)]).toEqual([
      expected,
      times(2, () => expect.not.objectContaining({ hint: expect.anything() })),
    ]);
  });
});

describe('a page of children by name', () => {
  const text = `P(${times(1000, (i) => `n${(i * 7) % 1000}`)})`;
  const sorted = times(1000, (i) => `n${i}`).sort();
  const unique = (options) => db.schema().index({ parentId: 1, name: 1 }, { unique: true, ...options });

  test.each([
    ['a unique index', unique, (query) => query.sort('name')],
    ['the order option', () => db.schema({ order: 'name' }), (query) => query],
  ])('examines little more than it returns, with %s', async (_, schema, chain) => {
    const { P, n5 } = await db.plant(await db.compile(schema()), text);
    for (const [after, start] of [
      [undefined, 0],
      [n5, sorted.indexOf('n5') + 1],
    ]) {
      const read = () => chain(P.getChildren({ after })).limit(50);
      expect(names(await read())).toBe(`${sorted.slice(start, start + 50)}`);
      expect(Math.max(...(await examinedBy(read)))).toBeLessThanOrEqual(150);
    }
  });

  test.each([
    ['is partial', () => unique({ partialFilterExpression: { name: { $gt: 'x' } } })],
    ['has not been built', () => unique().set('autoIndex', false)],
  ])('keeps its ties in order where the unique index %s', async (_, schema) => {
    const Node = await db.compile(schema());
    await db.plant(Node, 'P(a,a,a)');
    const P = await Node.findOne({ name: 'P' });
    const [first, ...others] = await P.getChildren().distinct('_id');
    expect((await P.getChildren({ after: first }).sort('name').limit(5)).map(({ _id }) => _id)).toEqual(others);
  });
});
