import { beforeAll, describe, expect, test } from 'vitest';
import { formatTree } from '../../src/index.js';
import { flat, spell } from '../support/checker.js';
import { codeOf, mongoose, names, SECOND_LOOKS, stagesOf, times, useDatabase } from '../support/harness.js';

const db = useDatabase();
const TREE = 'R(a(x(y),z),b,c),S';
const listed = (result) => names([result ?? []].flat());
let Node;
let n;

beforeAll(async () => {
  const Owner = await db.compile(new mongoose.Schema({ name: String }));
  const schema = db.schema(
    {},
    { owner: { type: 'ObjectId', ref: Owner.modelName }, secret: { type: String, select: false } },
  );
  schema.virtual('loud').get(function () {
    return this.name.toUpperCase();
  });
  Node = await db.compile(schema);
  n = await db.plant(Node, TREE);
  await Node.updateMany({}, { owner: await Owner.create({ name: 'me' }), secret: 's' });
});

const self = { includeSelf: true };
const READS = [
  ['x', 'getParent', undefined, 'a'],
  ['R', 'getParent', undefined, ''],
  ['y', 'getRoot', undefined, 'R'],
  ['R', 'getRoot', undefined, 'R'],
  ['y', 'getAncestors', undefined, 'R,a,x'],
  ['R', 'getAncestors', undefined, ''],
  ['x', 'getAncestors', self, 'R,a,x'],
  ['R', 'getChildren', undefined, 'a,b,c'],
  ['y', 'getChildren', undefined, ''],
  ['a', 'getChildren', self, 'a,x,z'],
  ['R', 'getDescendants', undefined, 'a,x,y,z,b,c'],
  ['y', 'getDescendants', undefined, ''],
  ['R', 'getDescendants', { maxDepth: 1 }, 'a,b,c'],
  ['R', 'getDescendants', { maxDepth: 2, ...self }, 'R,a,x,z,b,c'],
  ['R', 'getLeaves', undefined, 'y,z,b,c'],
  ['y', 'getLeaves', undefined, ''],
  ['y', 'getLeaves', self, 'y'],
  ['b', 'getSiblings', undefined, 'a,c'],
  ['y', 'getSiblings', undefined, ''],
  ['R', 'getSiblings', self, 'R,S'],
  ['c', 'getPreviousSibling', undefined, 'b'],
  ['R', 'getPreviousSibling', undefined, ''],
  ['R', 'getNextSibling', undefined, 'S'],
  ['y', 'getNextSibling', undefined, ''],
  ['the model', 'getRoots', undefined, 'R,S'],
  ['the model', 'getLeaves', undefined, 'y,z,b,c,S'],
];

test.each(READS)('%s.%s(%j) gives "%s" from an index', async (from, method, options, expected) => {
  const query = () => (n[from] ?? Node)[method](options);
  expect(query()).toBeInstanceOf(mongoose.Query);
  // Only what is below a node shows by itself that the node has not moved.
  const count = /Children|Descendants|Leaves|Roots/.test(method) ? 1 : 2;
  expect(await db.queries(async () => expect(listed(await query())).toBe(expected))).toHaveLength(count);
  expect(await stagesOf(query())).not.toContain('COLLSCAN');
});

test.each([
  ['getDescendantsOf', () => Node.getDescendantsOf([n.x, n.a]).then(listed), 'x,y,z', 2],
  [
    'getDescendantsOf, of an id too',
    () => Node.getDescendantsOf([n.x, n.a.id, n.S]).then(listed),
    'x,y,z',
    2 + SECOND_LOOKS,
  ],
  [
    'getDescendantsOf with options',
    () => Node.getDescendantsOf([n.a, n.S], { ...self, maxDepth: 1 }).then(listed),
    'a,x,z,S',
    2,
  ],
  ['getCommonAncestor', () => Node.getCommonAncestor([n.y, n.z.id]).then(listed), 'a', 2 + SECOND_LOOKS],
  [
    'getCommonAncestor that is one of them',
    () => Node.getCommonAncestor([n.y, n.x]).then(listed),
    'x',
    2 + SECOND_LOOKS,
  ],
  ['getCommonAncestor across roots', () => Node.getCommonAncestor([n.y, n.S]), null, 1 + SECOND_LOOKS],
  ['Model.getTree', () => Node.getTree().then(spell), TREE, 1],
  ['node.getTree', () => n.a.getTree().then((node) => spell([node])), 'a(x(y),z)', 1],
  ['findByPath', () => Node.findByPath(['R', 'a', 'z']).then(listed), 'z', 3],
  ['findByPath from a node', () => n.a.findByPath(['x', 'none', 'y']), null, 2],
  ['getPathNames', () => n.y.getPathNames(), ['R', 'a', 'x', 'y'], 2 + SECOND_LOOKS],
  ['getOutlineNumber', () => n.z.getOutlineNumber(), '1.1.2', 2 + SECOND_LOOKS],
])('%s', async (_, read, expected, roundTrips) => {
  const sent = await db.queries(async () => expect(await read()).toEqual(expected));
  expect(sent).toHaveLength(roundTrips);
  for (const { commandName, find, filter, sort, aggregate, pipeline } of sent) {
    const explain = commandName === 'find' ? { find, filter, sort: sort ?? {} } : { aggregate, pipeline, cursor: {} };
    const plans = JSON.stringify(await db.connection.db.command({ explain, verbosity: 'queryPlanner' }));
    expect([/IXSCAN|IDHACK/.test(plans), plans.includes('COLLSCAN')]).toEqual([true, false]);
  }
});

test('round trips do not grow with the tree, and the first page of a subtree needs no sort', async () => {
  const Big = await db.model();
  const { R } = await db.plant(Big, `R(${times(30, (i) => `a${i}(${times(30, (j) => `b${j}`)})`)})`);
  for (const read of [() => Big.getTree(), () => R.getTree(), () => R.getDescendants(), () => Big.getLeaves()]) {
    expect(await db.queries(read)).toHaveLength(1);
  }
  for (const query of [R.getDescendants().limit(50), R.getChildren(), Big.getRoots()])
    expect(await stagesOf(query)).not.toContain('SORT');
});

test('reads chain like any query', async () => {
  const query = n.R.getDescendants({ maxDepth: 2 }).where('name').ne('x').select('name').limit(3).lean();
  expect((await query.clone()).map(({ _id, ...fields }) => fields)).toEqual([
    { name: 'a' },
    { name: 'z' },
    { name: 'b' },
  ]);
  expect(names(await query.cursor().toArray())).toBe('a,z,b');
  expect(names(await n.R.getChildren().sort('-name'))).toBe('c,b,a');
  expect(names(await n.y.getAncestors().where({ _id: [n.a._id, n.S._id] }))).toBe('a');
  expect([
    await n.R.getDescendants({ maxDepth: 2 }).countDocuments(),
    (await n.x.getParent().populate('owner')).owner.name,
  ]).toEqual([5, 'me']);
});

test('an unsaved node has the ancestors of its parent, and no descendants', async () => {
  for (const parent of [n.x, n.x.id]) {
    const node = new Node({ name: 'new', parent });
    const reads = [
      node.getAncestors(),
      node.getRoot(),
      node.getParent(),
      node.getDescendants(),
      node.getChildren(),
      node.getSiblings(),
    ];
    expect((await Promise.all(reads)).map(listed)).toEqual(['R,a,x', 'R', 'x', '', '', 'y']);
    expect([await node.getPathNames(), spell([await node.getTree()])]).toEqual([['R', 'a', 'x', 'new'], 'new']);
  }
});

test('a node with only its id still has children and descendants', async () => {
  const node = await Node.findById(n.a).select('_id');
  expect([names(await node.getChildren()), names(await node.getDescendants({ maxDepth: 2 }))]).toEqual([
    'x,z',
    'x,y,z',
  ]);
});

test('an empty collection', async () => {
  const Empty = await db.model();
  const lists = [Empty.getRoots(), Empty.getLeaves(), Empty.getTree(), Empty.getDescendantsOf([])];
  expect(await Promise.all([...lists, Empty.getCommonAncestor([]), Empty.findByPath(['a'])])).toEqual([
    [],
    [],
    [],
    [],
    null,
    null,
  ]);
  expect([await Empty.verifyTree(), await Empty.rebuildTree()]).toEqual([
    { ok: true, checked: 0, problems: [] },
    { checked: 0, changed: 0, problems: [] },
  ]);
});

describe('getTree', () => {
  test.each([
    [{}, 'R(b(y,z,x),c,a)'],
    [{ sort: 'name' }, 'R(a,b(x,y,z),c)'],
    [{ limit: 3 }, 'R(b(y))'],
  ])('from a node is in key order, unless middleware sorts: %j', async (options, expected) => {
    const schema = db.schema().pre('find', function () {
      if (this.mongooseOptions().lean) this.setOptions(options);
    });
    const Shuffled = await db.compile(schema);
    const { R, a, x } = await db.plant(Shuffled, 'R(a,b(x,y,z),c)');
    for (const node of [a, x]) await node.moveTo({ index: -1 });
    // An index of the application's finds the nodes in another order.
    await Shuffled.collection.createIndex({ name: -1 });
    for (const more of [{}, { match: { name: { $gte: '' } } }, { filter: { name: { $gte: '' } } }])
      expect(spell([await R.getTree({ ...more, lean: true })])).toBe(expected);
  });

  const selections = ['name', ['name'], { name: 1, _id: 0 }, '-treeInfo -parentId', '+secret', 'name treeInfo'];
  test.each([
    {},
    { populate: 'owner' },
    { populate: 'parent', select: 'name' },
    ...selections.map((select) => ({ select })),
  ])('has the same shape with %j, lean or not, and as JSON', async (options) => {
    for (const lean of [false, true]) {
      const roots = await Node.getTree({ ...options, lean });
      const parsed = JSON.parse(JSON.stringify(roots));
      expect([spell(roots), spell(parsed), spell([await n.a.getTree({ ...options, lean })])]).toEqual([
        TREE,
        TREE,
        'a(x(y),z)',
      ]);
      expect(parsed[1].children).toEqual([]);
      if (options.populate === 'owner') expect(flat(parsed).at(3).owner.name).toBe('me');
      expect(parsed[0].secret).toBe(options.select === '+secret' ? 's' : undefined);
    }
  });

  test('keeps virtuals at every depth, and never stores children', async () => {
    const [root] = await Node.getTree();
    expect(formatTree(root.children[0], { label: 'loud' })).toBe('A\n├── X\n│   └── Y\n└── Z');
    expect(spell([root.toObject({ virtuals: true })], (node) => node.loud)).toBe('R(A(X(Y),Z),B,C)');
    root.markModified('name');
    await root.save();
    await Node.replaceOne({ name: 'S' }, (await n.S.getTree()).toObject());
    expect(await db.docs(Node, { children: { $exists: true } })).toEqual([]);
  });

  test('maxDepth fetches nothing deeper', async () => {
    let fetched;
    const count = ({ reply }) => {
      fetched = reply.cursor.firstBatch.length;
    };
    db.connection.getClient().on('commandSucceeded', count);
    expect([spell(await Node.getTree({ maxDepth: 1 })), fetched]).toEqual(['R,S', 2]);
    expect([spell([await n.R.getTree({ maxDepth: 2 })]), fetched]).toEqual(['R(a(x,z),b,c)', 6]);
    db.connection.getClient().off('commandSucceeded', count);
  });

  test('a filtered-out node hides its subtree', async () => {
    expect(spell(await Node.getTree({ filter: { name: { $nin: ['x', 'S'] } } }))).toBe('R(a(z),b,c)');
    expect(await n.a.getTree({ filter: { name: 'x' } })).toBeNull();
  });

  test('a filter in place of the options is an error', async () => {
    expect([await codeOf(() => Node.getTree({ name: 'a' })), await codeOf(() => n.R.getTree('name'))]).toEqual([
      'TREE_INVALID_OPTION',
      'TREE_INVALID_OPTION',
    ]);
  });
});

describe('names and numbers', () => {
  test('a name is always a value', async () => {
    for (const name of [{ $ne: null }, /R/, ['R'], null, undefined]) {
      for (const method of ['findByPath', 'findOrCreateByPath'])
        await db.refuses(Node, 'TREE_INVALID_OPTION', () => Node[method]([name]));
    }
    for (const call of [
      () => Node.findByPath('R'),
      () => Node.findByPath(['R'], { field: 'typo' }),
      () => Node.getDescendantsOf([{ $ne: null }]),
    ]) {
      expect(await codeOf(call)).toBe('TREE_INVALID_OPTION');
    }
  });

  test('paths follow every sibling of a name, and create what is missing or nothing', async () => {
    const Paths = await db.model({}, { slug: { type: String, lowercase: true, maxLength: 3 } });
    await db.plant(Paths, 'a(b),a(c)');
    const c = await Paths.findByPath(['a', 'c']);
    expect((await Paths.findOrCreateByPath(['a', 'c'])).id).toBe(c.id);
    const made = await c.findOrCreateByPath(['X', 'y'], { field: 'slug', defaults: { name: 'made' } });
    expect((await c.findOrCreateByPath(['x', 'Y'], { field: 'slug' })).id).toBe(made.id);
    await expect(c.findOrCreateByPath(['ok', 'too long'], { field: 'slug' })).rejects.toThrow('validation failed');
    expect([await db.shape(Paths), await made.getPathNames({ field: 'slug' })]).toEqual([
      'a(b),a(c(made(made)))',
      [undefined, undefined, 'x', 'y'],
    ]);
  });

  test('outline numbers go by rank, whatever the gaps', async () => {
    const Outline = await db.model();
    const { z } = await db.plant(Outline, 'gap,R(a,gap,b,c(gap,y,z))');
    await Outline.deleteMany({ name: 'gap' });
    expect(await z.getOutlineNumber()).toBe('1.3.2');
    expect(
      await z.getOutlineNumber({ separator: '-', format: (rank, depth) => (depth === 1 ? 'ABC'[rank - 1] : rank) }),
    ).toBe('1-C-2');
  });
});

test('hydrate takes a populated parent and children back from a cache', async () => {
  const cached = JSON.stringify(await Node.findOne({ name: 'a' }).populate('parent children').lean());
  const node = Node.hydrate(JSON.parse(cached), null, { hydratedPopulatedDocs: true });
  expect([node.parent.isRoot(), names(node.children), node.children[1].isLeaf()]).toEqual([true, 'x,z', true]);
});

test('hydrate never binds children to the collection of another model', async () => {
  const Derived = db.connection.model(Node.modelName, undefined, 'derived');
  const cached = await Node.findOne({ name: 'a' }).populate('children').lean();
  const { children } = Derived.hydrate(cached, null, { hydratedPopulatedDocs: true });
  expect(children.map((child) => child.collection.collectionName)).toEqual(['derived', 'derived']);
});
