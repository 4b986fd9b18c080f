/** Runs the lines of docs/migration.md on documents in each source's format. */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { describe, expect, test } from 'vitest';
import { withTree } from '../../src/index.js';
import { spell } from '../support/checker.js';
import { codeOf, mongoose, names, useDatabase } from '../support/harness.js';

const db = useDatabase();
const require = createRequire(import.meta.url);
const AsyncFunction = (async () => {}).constructor;

/** Runs one block of a section, with these variables, and returns its model. */
function runBlock(heading, index, variables) {
  const section = readFileSync('docs/migration.md', 'utf8').split(`## ${heading}\n`)[1];
  const [, code] = [...section.matchAll(/```js\n(.*?)```/gs)][index];
  return new AsyncFunction(`{ ${Object.keys(variables)} }`, `${code}; return Category;`)(variables);
}

async function migrate(heading, collection, idType) {
  const model = (_, schema) => db.connection.model(collection, schema, collection);
  const schema = new mongoose.Schema({ _id: idType, name: String });
  const Category = await runBlock(heading, 0, { mongoose: { model }, schema, withTree });
  await Category.init();
  const fields = new Set((await db.docs(Category)).flatMap(Object.keys));
  return [await db.shape(Category), [...fields].sort().join()];
}

test.each(['ObjectId', 'String'])('a collection that mongoose-mpath wrote, with ids of type %s', async (idType) => {
  const mongoose8 = require('mongoose8');
  const collection = `mpath${idType}`;
  const schema = new mongoose8.Schema({ _id: idType, name: String }).plugin(require('mongoose-mpath'), {
    modelName: 'Old',
    idType,
  });
  const Old = (await db.connect({}, mongoose8)).model('Old', schema, collection);
  await Old.init();
  const create = (name, fields) => Old.create({ _id: `${new mongoose8.Types.ObjectId()}`, name, ...fields });
  const absent = await create('absent');
  const withNull = await create('null', { parent: null });
  const empty = await create('empty', { parent: idType === 'String' ? '' : null });
  await create('x', { parent: await create('a', { parent: absent }) });
  await create('b', { parent: empty });
  await create('stale', { parent: absent });
  await Old.updateOne({ name: 'stale' }, { parent: withNull._id });
  expect(await migrate('mongoose-mpath', collection, idType)).toEqual([
    'absent(a(x)),null(stale),empty(b)',
    '__v,_id,name,parent,treeInfo',
  ]);
});

const mmTree = (nv, dv, path) => ({
  tree_info: { nv, dv, path },
  tree_info_depth: path.length,
  tree_info_nv_div_dv: nv / dv,
});

test.each([
  ['A plain parent id', 'parentId', [{ position: 1 }, { position: 0 }, { position: 5 }, { position: 2 }]],
  [
    'mongoose-materialized',
    'parentId',
    [
      { path: '', _w: 1 },
      { path: '', _w: 0 },
      { path: ',1', _w: 3 },
      { path: ',1', _w: 0 },
    ],
  ],
  [
    'Nested sets',
    'parentId',
    [
      { lft: 3, rgt: 8, lvl: 0 },
      { lft: 1, rgt: 2, lvl: 0 },
      { lft: 6, rgt: 7, lvl: 1 },
      { lft: 4, rgt: 5, lvl: 1 },
    ],
  ],
  ['mm-tree', 'parent_id', [mmTree(2, 1, []), mmTree(1, 1, []), mmTree(8, 3, [1]), mmTree(5, 2, [1])]],
])('%s', async (heading, parentField, oldFields) => {
  const collection = heading.replace(/\W/g, '');
  const rows = ['R', 'Q', 'b', 'a'].map((name, index) => ({
    _id: index + 1,
    name,
    [parentField]: index < 2 ? null : 1,
    ...oldFields[index],
  }));
  await db.native.collection(collection).insertMany(rows);
  expect(await migrate(heading, collection, Number)).toEqual(['Q,R(a,b)', `_id,name,${parentField},treeInfo`]);
});

describe('with old and new deployments side by side, each on a connection of its own', () => {
  const mongoose8 = require('mongoose8');
  const mpath = require('mongoose-mpath');

  /** Reads in a loop until it is stopped, which throws if any read failed. */
  function keepReading(read) {
    let isStopped = false;
    const reading = (async () => {
      do expect(await read()).toContain('R(');
      while (!isStopped);
    })();
    reading.catch(() => {});
    return () => {
      isStopped = true;
      return reading;
    };
  }

  test('a plain parent id goes through every step with no failed read, and back', async () => {
    const fields = { name: String, parentId: 'ObjectId', position: Number };
    const Old = (await db.connect()).model('Old', new mongoose.Schema(fields), 'live');
    const oldMenu = async (Model) => {
      const rows = await Model.find().sort('position').lean();
      const under = (id) => rows.filter(({ parentId }) => `${parentId ?? null}` === `${id}`);
      const nest = (id) => under(id).map(({ _id, name }) => ({ name, children: nest(_id) }));
      return spell(nest(null));
    };
    const add = (Model, name, parent, position) => Model.create({ name, parentId: parent?._id, position });
    const R = await add(Old, 'R', null, 1);
    const [a, b] = [await add(Old, 'a', R, 2), await add(Old, 'b', R, 1)];

    const Category = await db.compile(db.schema({}, fields), { collection: 'live' });
    const remove = async (name) =>
      runBlock('Deletes meanwhile', 0, { Category, category: await Category.findOne({ name }) });
    const stops = [keepReading(() => oldMenu(Old)), keepReading(() => oldMenu(Category))];
    const c = await add(Category, 'c', a, 1);
    await add(Category, 'e', await add(Old, 'd', c, 1), 1);
    await add(Old, 'f', b, 1);
    await Old.updateOne({ _id: c._id }, { parentId: b._id, position: 2 });
    await Category.updateOne({ name: 'f' }, { parentId: a._id });
    await remove('d');
    expect([await oldMenu(Old), await codeOf(() => Category.getTree())]).toEqual(['R(b(c),a(f))', 'TREE_NOT_BUILT']);

    const [{ problems }] = await Promise.all([Category.rebuildTree({ order: 'position' }), add(Category, 'g', b, 3)]);
    stops.push(keepReading(async () => spell(await Category.getTree())));
    await add(Category, 'h', c, 1);
    await remove('f');
    expect([problems, await oldMenu(Category), await db.shape(Category)]).toEqual([
      [],
      'R(b(c(h),g),a)',
      'R(b(c(h),g),a)',
    ]);

    await Category.moveMany([a._id], { before: c._id });
    await Promise.all(stops.map((stop) => stop()));
    await Category.create({ name: 'S' }).then((S) => S.moveUp());
    await runBlock('The way back', 0, { Category });
    expect(await oldMenu(Old)).toBe('S,R(b(a,c(h),g))');
    expect((await Old.find({ parentId: b._id }).sort('position')).map(({ position }) => position)).toEqual([1, 2, 3]);
  });

  test('so does mongoose-mpath, which runs on Mongoose 8', async () => {
    const [before, after] = [await db.connect({}, mongoose8), await db.connect({}, mongoose8)];
    const newSchema = () => new mongoose8.Schema({ name: String });
    // mpath would take the id type from the package named `mongoose`.
    const withIdType = (schema, options) => mpath(schema, { ...options, idType: 'ObjectId' });
    const Old = before.model('Category', newSchema().plugin(withIdType, { modelName: 'Category' }), 'paths');
    const oldMenu = async (Model) => spell(await Model.getChildrenTree({ options: { lean: true, sort: { path: 1 } } }));
    const move = async (Model, name, parent) => (await Model.findOne({ name })).set({ parent: parent._id }).save();
    const R = await Old.create({ name: 'R' });
    const [a, b] = [await Old.create({ name: 'a', parent: R }), await Old.create({ name: 'b', parent: R })];

    const model = (name, schema) => after.model(name, schema, 'paths');
    const variables = { mongoose: { model }, schema: newSchema(), withTree, mpath: withIdType };
    const Category = await runBlock('mongoose-mpath', 1, variables);
    await Promise.all([Old.init(), Category.init()]);
    const stops = [keepReading(() => oldMenu(Old)), keepReading(() => oldMenu(Category))];
    const c = await Category.create({ name: 'c', parent: a });
    await Old.create({ name: 'd', parent: c });
    await move(Category, 'c', b);
    await move(Old, 'a', b);
    expect([await oldMenu(Old), names(await b.getAllChildren().sort('name'))]).toEqual(['R(b(a,c(d)))', 'a,c,d']);

    expect((await Category.rebuildTree()).problems).toEqual([]);
    stops.push(
      keepReading(
        async () => `${(await Category.getTree({ lean: true })).map(({ name, nodes }) => `${name}(${names(nodes)})`)}`,
      ),
    );
    await Category.create({ name: 'e', parent: a });
    await move(Category, 'c', R);
    await Promise.all(stops.map((stop) => stop()));
    expect([await oldMenu(Old), await db.shape(Category)]).toEqual(['R(b(a(e)),c(d))', 'R(b(a(e)),c(d))']);

    const pathsOf = async () => (await db.docs(Category)).map(({ path }) => path);
    const byMpath = await pathsOf();
    await db.collection(Category).updateMany({}, { $unset: { path: 1 } });
    await runBlock('The way back', 1, { Category });
    expect(await pathsOf()).toEqual(byMpath);
  });
});
