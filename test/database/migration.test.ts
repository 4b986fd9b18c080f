/** Runs the lines of docs/migration.md on documents in each source's format. */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { expect, test } from 'vitest';
import { withTree } from '../../src/index.js';
import { mongoose, useDatabase } from '../support/harness.js';

const db = useDatabase();
const require = createRequire(import.meta.url);
const AsyncFunction = (async () => {}).constructor;

async function migrate(heading, collection, idType) {
  const section = readFileSync('docs/migration.md', 'utf8').split(`## ${heading}\n`)[1];
  const run = new AsyncFunction(
    'mongoose',
    'schema',
    'withTree',
    `${section.match(/```js\n(.*?)```/s)[1]}; return Category;`,
  );
  const model = (_, schema) => db.connection.model(collection, schema, collection);
  const Category = await run({ model }, new mongoose.Schema({ _id: idType, name: String }), withTree);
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
