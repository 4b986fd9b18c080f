import { beforeAll, describe, expect, test } from 'vitest';
import { treePlugin } from '../../src/index.js';
import { errorOf, mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();
const { Schema } = mongoose;
const QUICK = { autoIndex: false, autoCreate: false };
let count = 0;

/** A tree model on whose schema `define` has run, ahead of the plugin or after it. */
function modelWith(when, define, options = {}) {
  const name = `Own${++count}`;
  const schema = new Schema({ name: String }, { ...QUICK, ...options });
  if (when === 'before') define(schema, name);
  schema.plugin(treePlugin);
  if (when === 'after') define(schema, name);
  return db.connection.model(name, schema);
}

describe('ancestors', () => {
  let Node;
  let n;
  beforeAll(async () => {
    Node = await db.model({}, {}, QUICK);
    n = await db.plant(Node, 'C(D),B,A,E');
    await n.C.moveTo({ parent: n.B });
    await n.B.moveTo({ parent: n.A });
  });

  test.each([false, true])('come root first, in one query for a whole list, with lean %s', async (lean) => {
    let nodes;
    const commands = await db.queries(async () => {
      nodes = await Node.find().sort('nvDivDv').populate('ancestors').lean(lean);
    });
    expect([nodes.map(({ ancestors }) => names(ancestors)), commands.length]).toEqual([
      ['', 'A', 'A,B', 'A,B,C', ''],
      2,
    ]);
    expect([...nodes[2].treeInfo.path]).toEqual([n.A._id, n.B._id]);
    for (const select of ['name', 'treeInfo', '-name']) {
      const one = await Node.findById(n.D).select(select).populate('ancestors', 'name').lean(lean);
      expect(names(one.ancestors)).toBe('A,B,C');
    }
    const [fromCursor] = await Node.find({ name: 'C' }).populate('ancestors').lean(lean).cursor().toArray();
    expect(names(fromCursor.ancestors)).toBe('A,B');
  });

  test('leave the path, JSON and save alone', async () => {
    const [bare, stored] = [await Node.findById(n.D), await db.docs(Node)];
    expect(bare.toJSON({ virtuals: true })).not.toHaveProperty('ancestors');
    for (const node of [
      await Node.findById(n.D).populate('ancestors'),
      await (await Node.findById(n.D)).populate('ancestors'),
    ]) {
      expect([node.toJSON(), node.isModified()]).toEqual([bare.toJSON(), false]);
      expect(names(node.toJSON({ virtuals: true }).ancestors)).toBe('A,B,C');
      await node.set(node.toJSON({ virtuals: true })).save();
      expect(node.depopulate('ancestors').ancestors).toBeUndefined();
    }
    expect(await db.docs(Node)).toEqual(stored);
  });

  test.each([true, false])('hide no stored field that the schema lacks, with strict %s', async (strict) => {
    const Old = await db.model({}, {}, { ...QUICK, strict });
    const ancestors = [{ _id: 1, name: 'old' }];
    await Old.create({ ancestors });
    expect((await db.docs(Old))[0].ancestors).toEqual(strict ? undefined : ancestors);
    await db.collection(Old).updateOne({}, { $set: { ancestors } });
    const node = await Old.findOne();
    expect([node.get('ancestors'), node.toJSON().ancestors]).toEqual([ancestors, ancestors]);
  });

  test.each(['parent', 'parentId', 'children', 'ancestors'])('hydratedPopulatedDocs hydrates %s', async (path) => {
    const rows = await Node.find().sort('nvDivDv').populate({ path, populate: path }).lean();
    const [root, , node] = JSON.parse(JSON.stringify(rows)).map((row) =>
      Node.hydrate(row, null, { hydratedPopulatedDocs: true }),
    );
    const linked = [node[path]].flat().at(-1);
    expect([linked.name, linked instanceof Node, node.isModified()]).toEqual([
      path === 'children' ? 'D' : 'B',
      true,
      false,
    ]);
    expect([linked[path]].flat().map((next) => next instanceof Node)).toEqual(path === 'children' ? [] : [true]);
    expect([root.isRoot(), node.toObject({ depopulate: true }).parentId]).toEqual([true, n.B._id]);
  });
});

describe.each(['before', 'after'])('what the application defines %s the plugin', (when) => {
  const childrenOf = async (Node) => {
    const { R, c } = await db.plant(Node, 'R(a,b,c)');
    await c.moveTo({ parent: R, index: 0 });
    return (await Node.findById(R).populate('children')).children;
  };
  const withChildren = (options) =>
    modelWith(when, (schema, ref) =>
      schema.virtual('children', { ref, localField: '_id', foreignField: 'parentId', ...options }),
    );

  test('a children virtual keeps its options, and gains tree order if it has no sort', async () => {
    const matched = await childrenOf(withChildren({ match: { name: { $ne: 'a' } }, options: { lean: true } }));
    expect([names(matched), matched[0] instanceof mongoose.Document]).toEqual(['c,b', false]);
    expect(names(await childrenOf(withChildren({ options: { sort: '-name' } })))).toBe('c,b,a');
    expect(await childrenOf(withChildren({ count: true }))).toBe(3);
    expect((await childrenOf(withChildren({ justOne: true }))).name).toBe('c');
  });

  test('a children virtual may point at another model', async () => {
    const Pupil = await db.compile(new Schema({ name: String, school: String }, QUICK));
    await Pupil.create({ name: 'pupil', school: 'R' });
    const Node = withChildren({ ref: Pupil, localField: 'name', foreignField: 'school' });
    expect(names(await childrenOf(Node))).toBe('pupil');
    expect(Node.schema.virtuals.children.options.options?.sort).toBeUndefined();
  });

  test('a getter on children is handed the nodes', async () => {
    const Node = modelWith(when, (schema) => schema.virtual('children').get((nodes) => nodes && names(nodes)));
    expect(await childrenOf(Node)).toBe('c,a,b');
  });

  test('a parent virtual keeps its options, and an unrelated one is refused', async () => {
    const withParent = (options) =>
      modelWith(when, (schema, ref) =>
        schema.virtual('parent', { ref, foreignField: '_id', justOne: true, ...options }),
      );
    const Node = withParent({ localField: 'parentId', match: { name: 'a' } });
    await Node.create({ name: 'c', parent: (await db.plant(Node, 'a(b)')).b });
    const nodes = await Node.find().sort('nvDivDv').populate('parent');
    expect([await db.shape(Node), nodes.map(({ parent }) => parent?.name)]).toEqual([
      'a(b(c))',
      [undefined, 'a', undefined],
    ]);
    expect((await errorOf(() => withParent({ localField: 'up' }))).message).toContain("parentField: 'up'");
  });

  test('a stored children is refused', async () => {
    const error = await errorOf(() => modelWith(when, (schema) => schema.add({ children: Number })));
    expect(error.message).toContain('childrenField');
  });

  const NAMES = ['moveMany', 'mergeInto', 'syncTree', 'getNext', 'getPrevious', 'getSubtreeTotals', 'ancestors'];
  const own = () => 'own';
  test.each([
    ['method', (schema, name) => schema.method(name, own), (Node, name) => new Node()[name]()],
    ['static', (schema, name) => schema.static(name, own), (Node, name) => Node[name]()],
    ['virtual', (schema, name) => schema.virtual(name).get(own), (Node, name) => new Node()[name]],
    [
      'path',
      (schema, name) => schema.add({ [name]: String }),
      async (Node, name) => (await Node.findById(await Node.create({ [name]: 'own' })))[name],
    ],
  ])('a %s wins over a call for whole screens, on a discriminator too', async (_, define, read) => {
    const defineAll = (schema) => {
      for (const name of NAMES) define(schema, name);
      return schema;
    };
    const Base = modelWith(when, () => {});
    const Special = Base.discriminator(`Special${count}`, defineAll(new Schema({})));
    for (const Node of [modelWith(when, defineAll), Special])
      for (const name of NAMES) expect(await read(Node, name)).toBe('own');
  });

  test("a list of references named ancestors is populated as its own, a discriminator's too", async () => {
    const define = (schema, ref) => schema.add({ ancestors: [{ type: 'ObjectId', ref }] });
    const [Own, Base] = [modelWith(when, define), modelWith(when, () => {})];
    const Special = Base.discriminator(`Special${count}`, define(new Schema({}), Base.modelName));
    for (const [Node, Creator] of [
      [Own, Own],
      [Base, Special],
    ]) {
      const { a, b } = await db.plant(Node, 'a,b');
      const node = await Creator.create({ parent: a, ancestors: [b._id] });
      expect(names((await Node.findById(node).populate('ancestors')).ancestors)).toBe('b');
    }
  });
});

describe('on a scoped model', () => {
  let Node;
  beforeAll(async () => {
    Node = await db.model({ scope: 'shop' }, { shop: Number, twin: 'ObjectId' }, QUICK);
    for (const shop of [1, 2, 3]) await db.plant(Node, 'a(b(c))', { shop });
  });
  const filtersOf = async (call) => (await db.queries(call)).map(({ filter }) => structuredClone(filter));

  test.each([
    ['parent', 'a'],
    ['parentId', 'a'],
    ['children', 'c'],
    ['ancestors', 'a'],
  ])("populate('%s') names the scope where it is known", async (path, expected) => {
    const b = await Node.findOne({ shop: 2, name: 'b' });
    const cases = [
      [() => b.populate(path), 2],
      [() => Node.findById(b).populate({ path, match: { name: expected } }), 2],
      [async () => Node.populate(await Node.findById(b).lean(), path), 2],
      [
        () =>
          Node.find({ name: 'b', shop: [1, 3] })
            .sort('shop')
            .populate(path)
            .lean(),
        { $in: [1, 3] },
      ],
      [() => Node.findById(b).select('name').populate(path), undefined],
    ];
    for (const [call, shop] of cases) {
      let nodes;
      const filters = await filtersOf(async () => {
        nodes = [await call()].flat();
      });
      expect(filters.at(-1).shop).toEqual(shop);
      for (const node of nodes) expect(names([node[path]].flat())).toBe(expected);
    }
  });

  test('so does each level of a nested populate, and each of an ordered one', async () => {
    const nested = () => Node.findOne({ shop: 3, name: 'a' }).populate({ path: 'children', populate: 'children' });
    const ordered = () => Node.findOne({ shop: 3, name: 'b' }).populate({ path: 'parent children', ordered: true });
    for (const call of [nested, ordered]) expect((await filtersOf(call)).map(({ shop }) => shop)).toEqual([3, 3, 3]);
  });

  test('but a reference to another tree is followed there', async () => {
    const twin = await Node.findOne({ shop: 2, name: 'b' });
    const node = await Node.findOneAndUpdate({ shop: 1, name: 'b' }, { twin }, { returnDocument: 'after' });
    await node.populate([{ path: 'twin', model: Node, populate: 'parent' }, 'parent']);
    expect([node.parent.shop, node.twin.parent.shop]).toEqual([1, 2]);
  });
});

test('an ordered populate of lean nodes stays with their model, where a schema serves two', async () => {
  const schema = db.schema({}, {}, QUICK);
  const [First] = [await db.compile(schema), await db.compile(schema)];
  await db.plant(First, 'a(b(c))');
  const b = await First.findOne({ name: 'b' }).populate({ path: 'parent children', ordered: true }).lean();
  expect(names([b.parent, ...b.children])).toBe('a,c');
});

test('populated ancestors go when the node gets another parent', async () => {
  const { c, d } = await db.plant(await db.model({}, {}, QUICK), 'a(b,c),d');
  await (await c.populate('ancestors')).moveUp();
  expect(names(c.ancestors)).toBe('a');
  expect((await c.moveTo({ parent: d })).ancestors).toBeUndefined();
});
