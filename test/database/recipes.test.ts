/** Runs the code of docs/recipes.md under `sanitizeFilter`, and then gives its functions the cases that break simpler ones. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { format } from 'node:util';
import { transform } from 'esbuild';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import * as exported from '../../src/index.js';
import { parse } from '../support/checker.js';
import { codeOf, errorOf, hasTransactions, mongoose, names, times, useDatabase } from '../support/harness.js';
import { programOf } from '../support/manual.js';

const db = useDatabase();
const AsyncFunction = (async () => {}).constructor;
const source = programOf('docs/recipes.md');
const instance = new mongoose.Mongoose({ sanitizeFilter: true });
const printed = [];
/** All that the page declares at its top level, by name. */
let page;

beforeAll(async () => {
  const declared = source.match(/(?<=^(?:const|function|async function) )\w+/gm);
  const body = source.replace(/^import .*|^await mongoose\.disconnect.*/gm, '');
  const { code } = await transform(body, { loader: 'ts' });
  const globals = {
    ...exported,
    AsyncLocalStorage,
    mongoose: instance,
    Schema: instance.Schema,
    model: (...args) => instance.model(...args),
    process: {
      env: { MONGODB_URI: `${db.uri.replace(/\/(\?|$)/, `/${db.dbName}?`)}&monitorCommands=true`.replace('?&', '?') },
    },
    console: { log: (...values) => printed.push(format(...values)) },
  };
  const run = new AsyncFunction(
    `{ ${Object.keys(globals).filter((name) => name !== 'default')} }`,
    `${code}; return { ${declared} };`,
  );
  page = await run(globals);
  await Promise.all(Object.values(instance.models).map((Model) => Model.init()));
});

beforeEach(() => Promise.all([page.Category, page.Comment, page.Page, page.Redirect, page.Folder].map(db.clear)));
afterAll(() => instance.disconnect());

test('the page prints what it says', () => {
  expect(printed).toEqual(source.match(/(?<=\/\/ → ).*/g));
});

describe('drag and drop', () => {
  test.each([
    ['down', 'a', 'abcd', 2, 'R(b,a,c,d)'],
    ['up', 'd', 'abcd', 1, 'R(a,d,b,c)'],
    ['to the end', 'a', 'abcd', 4, 'R(b,c,d,a)'],
    ['just above itself', 'b', 'abcd', 1, 'R(a,b,c,d)'],
    ['just below itself', 'b', 'abcd', 2, 'R(a,b,c,d)'],
    ['of several, down', 'ab', 'abcd', 3, 'R(c,a,b,d)'],
    ['of several, above one of them', 'ac', 'abcd', 2, 'R(b,a,c,d)'],
    ['among hidden siblings', 'd', 'bcd', 1, 'R(a,b,d,c)'],
  ])('a drop %s lands where the widget showed it', async (_, dragged, shown, index, shape) => {
    const nodes = await db.plant(page.Category, 'R(a,b,c,d)');
    const idsOf = (letters) => [...letters].map((name) => nodes[name].id);
    const body = { ids: idsOf(dragged), target: page.targetOfDrop(nodes.R.id, idsOf(shown), index) };
    expect(await page.drop(JSON.parse(JSON.stringify(body)))).toEqual({ status: 204 });
    expect(await db.shape(page.Category)).toBe(shape);
  });

  test('only a parent of null moves a node to the root', async () => {
    const { a } = await db.plant(page.Category, 'R(a,b)');
    for (const target of [undefined, null, {}, { before: null }, { parent: { $ne: null } }, { parnet: null }])
      expect(await page.drop({ ids: [a.id], target })).toEqual({ status: 422, code: 'TREE_INVALID_OPTION' });
    await page.drop({ ids: [a.id], target: { index: 0 } });
    expect(await db.shape(page.Category)).toBe('R(a,b)');
    await page.drop({ ids: [a.id], target: page.targetOfDrop(null, [], 0) });
    expect(await db.shape(page.Category)).toBe('R(b),a');
  });
});

test("a rename through the REST resource does not undo somebody's drag, as saving the whole body does", async () => {
  const { a, x } = await db.plant(page.Category, 'R(a,b),S(x)');
  const form = JSON.parse(JSON.stringify(await page.Category.findById(a.id, '-_id name parentId')));
  await page.drop({ ids: [a.id], target: { before: x.id } });
  await page.editCategory(a.id, { ...form, name: 'A' });
  await page.editCategory(a.id, { parentId: null });
  expect((await errorOf(() => page.editCategory(a.id, { name: '' }))).name).toBe('ValidationError');
  expect(await db.shape(page.Category)).toBe('R(b),S(A,x)');

  await page.Category.updateOne({ _id: a.id }, form);
  expect(await db.shape(page.Category)).toBe('R(b,a),S(x)');
});

test('paging gives each comment once, while replies arrive and go', async () => {
  const { Comment, pageOf } = page;
  await Comment.importTree(
    times(3, (index) => ({ text: `${index}`, children: [{ text: `${index}.0` }] })),
    { scope: { post: 1 } },
  );
  await Comment.create({ post: 2, text: 'elsewhere' });
  const seen = [];
  for (let rows = await pageOf(1); rows.length > 0; rows = await pageOf(1, rows.at(-1)._id)) {
    seen.push(...rows.map((row) => row.text));
    if (seen.length === 4) await Comment.create({ post: 1, parent: (await pageOf(1))[0], text: 'behind the cursor' });
  }
  expect(seen).toEqual(['0', '0.0', '1', '1.0', '2', '2.0']);

  // A new reply takes the key of the last one, once that is deleted.
  const [top, reply] = await pageOf(1, (await Comment.findOne({ text: '1.0' }))._id);
  await Comment.deleteOne({ _id: reply._id });
  await Comment.create({ post: 1, parent: top._id, text: 'new' });
  expect((await errorOf(() => pageOf(1, reply._id))).code).toBe('TREE_CONFLICT');
  expect((await pageOf(1, top._id)).map((row) => row.text)).toEqual(['new']);
  expect((await errorOf(() => Comment.find({ 'treeInfo.sortKey': { $gt: '' } }))).name).toBe('CastError');
});

describe('slug paths', () => {
  async function plant() {
    await page.Page.importTree(exported.nestPaths([[...'abcd'], [...'abe'], ['z']], { field: 'slug' }));
    return Object.fromEntries((await page.Page.find()).map((node) => [node.slug, node]));
  }
  const urls = async () => (await db.docs(page.Page)).map(({ url }) => url).sort();

  test.each([
    ['a move', ({ c, z }) => c.moveTo({ parent: z }), '/a /a/b /a/b/e /z /z/c /z/c/d'],
    ['a new slug', ({ b }) => page.changeSlug(b._id, 'B'), '/a /a/B /a/B/c /a/B/c/d /a/B/e /z'],
    ['a cascade', ({ b }) => b.deleteOne(), '/a /z'],
    ['a delete that reparents', ({ b }) => b.deleteOne({ onDelete: 'reparent' }), '/a /a/c /a/c/d /a/e /z'],
    ['a delete that makes roots', ({ b }) => b.deleteOne({ onDelete: 'makeRoots' }), '/a /c /c/d /e /z'],
    [
      'a delete of two levels',
      () => page.Page.deleteMany({ slug: /[bc]/ }, { onDelete: 'reparent' }),
      '/a /a/d /a/e /z',
    ],
    ['a merge', ({ b, z }) => b.mergeInto(z), '/a /z /z/c /z/c/d /z/e'],
    ['a copy', ({ c, z }) => c.copyTo({ parent: z }), '/a /a/b /a/b/c /a/b/c/d /a/b/e /z /z/c /z/c/d'],
  ])('are right after %s', async (_, change, expected) => {
    await change(await plant());
    expect(await urls()).toEqual(expected.split(' '));
  });

  test('an old one leads to its page, and not to a copy, until another page takes it', async () => {
    const { a, b, c, d, z } = await plant();
    await c.copyTo({ parent: a });
    await c.moveTo({ parent: z });
    await page.changeSlug(z._id, 'Z');
    const idsAt = (...some) => Promise.all(some.map(async (url) => (await page.pageAt(url))?.id));
    expect(await idsAt('/a/b/c/d', '/z/c/d', '/Z/c/d', '/nowhere')).toEqual([d.id, d.id, d.id, undefined]);
    const heir = await b.addChild({ slug: 'c' });
    expect(await idsAt('/a/b/c')).toEqual([heir.id]);
  });

  test('an import of 1,000 pages takes a few commands', async () => {
    const paths = times(1000, (index) => [...`${index}`].map((digit) => `p${digit}`));
    const nodes = exported.nestPaths(paths, { field: 'slug' });
    const sent = await db.commands(() => page.importPages(nodes), instance.connection);
    expect(sent.length).toBeGreaterThan(3);
    expect(sent.length).toBeLessThan(16);
    expect(await urls()).toEqual(paths.map((path) => `/${path.join('/')}`).sort());
  });

  test.runIf(hasTransactions)("are refreshed inside the caller's transaction", async () => {
    const { c, z } = await plant();
    const before = await urls();
    await instance.connection.transaction(async (session) => {
      await c.moveTo({ parent: z }, { session });
      expect(await urls()).toEqual(before);
    });
    expect(await urls()).toEqual('/a /a/b /a/b/e /z /z/c /z/c/d'.split(' '));
  });
});

describe('unique names among siblings', () => {
  test('whatever would make twins is refused, and changes nothing', async () => {
    const { Folder } = page;
    const { R, S, x } = await db.plant(Folder, 'R(a,b(x,a)),S(b)');
    const inner = await R.findByPath(['b']);
    for (const call of [
      () => R.addChild({ name: 'a' }, { index: 0 }),
      () => Folder.create({ name: 'S' }),
      () => Folder.updateOne({ _id: x._id }, { name: 'a' }),
      () => inner.moveTo({ parent: S, index: 0 }),
      () => Folder.moveMany([x, inner], { parent: S }),
      () => S.mergeInto(R),
      () => Folder.deleteOne({ _id: inner._id }, { onDelete: 'reparent' }),
    ]) {
      expect(await codeOf(call), String(call)).toBe(11000);
      expect(await db.shape(Folder)).toBe('R(a,b(x,a)),S(b)');
    }
  });

  test('of racing writers, one wins', async () => {
    const { R } = await db.plant(page.Folder, 'R');
    const outcomes = await Promise.allSettled(times(4, () => page.Folder.create({ name: 'a', parent: R })));
    expect(outcomes.flatMap(({ reason }) => reason?.code ?? [])).toEqual([11000, 11000, 11000]);
    expect(await db.shape(page.Folder)).toBe('R(a)');
  });
});

test('permissions follow a move, and fail closed for every call', async () => {
  const { Article, asUser } = page;
  await db.clear(Article);
  const plant = () => db.plant(Article, 'Open(Secret(inner)),x(y)');
  const { Open, Secret, inner, x, y } = await asUser('chair', plant);
  await asUser('chair', () => Article.updateOne({ _id: Secret._id }, { readers: ['chair'] }));
  const byGuest = (call) => () => asUser('guest', call);
  for (const call of [
    () => x.moveTo({ parent: inner.id }),
    () => x.moveTo({ before: inner.id }),
    () => Article.moveMany([inner.id], { parent: null }),
    () => Article.create({ parent: inner.id }),
    () => x.copyTo({ parent: inner.id }),
  ])
    await db.refuses(Article, 'TREE_NODE_NOT_FOUND', byGuest(call));
  await db.refuses(
    Article,
    'TREE_HAS_CHILDREN',
    byGuest(() => Open.deleteOne()),
  );
  // Documents that somebody else has loaded are trusted, and `bulkWrite` has no query middleware.
  for (const call of [
    () => inner.moveTo({ parent: null }),
    () => Article.moveMany([x], { parent: inner }),
    () => Article.bulkWrite([{ deleteOne: { filter: { _id: Open._id } } }]),
    () => Article.bulkWrite([{ deleteOne: { filter: { _id: inner._id } } }]),
  ])
    expect((await errorOf(byGuest(call))).message).toBe('Forbidden');
  expect((await byGuest(() => Article.deleteOne({ _id: inner._id }))()).deletedCount).toBe(0);
  expect((await errorOf(() => Article.moveMany([x], { parent: Open }))).message).toContain('signed in');
  expect(await db.shape(Article)).toBe('Open(Secret(inner)),x(y)');

  await asUser('guest', () => Open.copyTo({ parent: y.id }).then((copy) => copy.addChild({ name: 'new' })));
  await asUser('chair', () => x.moveTo({ after: inner.id }));
  const seenBy = (user) => asUser(user, async () => names(await Article.find().sort('nvDivDv')));
  expect([await seenBy('guest'), await seenBy('chair')]).toEqual(['Open', 'Open,Secret,inner,x,y,Open,new']);
});

test("a taxonomy's next release keeps a merchant's renames, moves and own categories", async () => {
  const { Sector, upgrade } = page;
  await db.clear(Sector);
  const release = (text, newNames = {}) =>
    [...exported.walkTree(parse(text))].map(({ node: { name }, ancestors }) => ({
      code: name,
      name: newNames[name] ?? name,
      parent: ancestors.at(-1)?.name ?? null,
    }));
  const last = release('A(a,b,c,d),B(old),C,D,E');
  await upgrade([], last);
  const { C, D, E, a, b, old } = Object.fromEntries((await Sector.find()).map((node) => [node.code, node]));
  await a.set({ name: 'mine' }).save();
  await b.moveTo({ parent: null });
  await old.addChild({ name: 'own' });
  await C.moveTo({ parent: D });
  await E.deleteOne();

  const next = release('A(a,d,new),B(b,c),C(D),E(late)', { a: 'a2', d: 'd2' });
  for (const run of [1, 2]) {
    await upgrade(last, next);
    expect(await db.shape(Sector), `run ${run}`).toBe('A(mine,d2,new),B(own,c),D(C),b');
  }
});

describe.runIf(hasTransactions)('products', () => {
  async function plant() {
    await db.clear(page.Offer);
    const nodes = await db.plant(page.Category, 'R(a(x),b)');
    await page.Offer.create(['a', 'x', 'b'].map((name) => ({ name, category: nodes[name]._id })));
    const nameOf = (id) => Object.values(nodes).find(({ _id }) => _id.equals(id)).name;
    const state = async () => {
      const offers = await page.Offer.find().sort('name');
      return `${await db.shape(page.Category)} ${offers.map(({ name, category }) => `${name}:${nameOf(category)}`)}`;
    };
    return { ...nodes, state };
  }

  test('follow a merge and a delete', async () => {
    const { a, b, state } = await plant();
    await page.mergeCategory(a._id, b._id);
    expect(await state()).toBe('R(b(x)) a:b,b:b,x:x');
    await page.deleteCategory(b._id);
    expect(await state()).toBe('R a:R,b:R,x:R');
  });

  test('that cannot be repointed keep their category', async () => {
    const { a, b, R, state } = await plant();
    const collMod = page.Offer.collection.collectionName;
    await page.Offer.db.db.command({ collMod, validator: { category: { $nin: [b._id, R._id] } } });
    for (const call of [() => page.mergeCategory(a._id, b._id), () => page.deleteCategory(a._id)])
      expect([(await errorOf(call)).code, await state()]).toEqual([121, 'R(a(x),b) a:a,b:b,x:x']);
    await db.native.command({ collMod, validator: {} });
  });
});
