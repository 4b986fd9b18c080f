import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { formatTree } from '../../src/index.js';
import { checkTree, spell } from '../support/checker.js';
import { mongoose, SAMPLE, times, useDatabase } from '../support/harness.js';
import { call, commandLineOn, counts, refused, shapeOf, uriOf, useFiles } from './support.js';

const db = useDatabase();
const fileOf = useFiles();
const CSV = 'id,parent,name,note\n1,,Books,old\n2,1,Poetry,\n3,1,Crime,\n4,,Maps,\n';

const indexesOf = async (cli) => (await cli.raw.indexes()).map(({ key, collation }) => [key, collation?.locale]);
const collections = async () => (await db.native.collections()).map(({ collectionName }) => collectionName).sort();

async function planted(text = SAMPLE, ...settings) {
  const Model = await db.model(...settings);
  return { Model, nodes: await db.plant(Model, text), cli: commandLineOn(db, Model) };
}

test('--gaps leaves room in an import and opens it in a rebuild', async () => {
  const cli = commandLineOn(db);
  const keys = async () => (await cli.docs({ name: /Crime|Maps/ })).map(({ treeInfo }) => treeInfo.sortKey).sort();
  await cli(`import ${fileOf(CSV)} --gaps`);
  expect(await keys()).toEqual(['d256c64', 'd512']);
  await cli('rebuild');
  expect(await keys()).toEqual(['b1b2', 'b2']);
  await cli('rebuild --gaps');
  expect(await keys()).toEqual(['d256c64', 'd512']);
});

test("an earlier release's indexes tell the layout too, and a rebuild adds the new one", async () => {
  const Model = await db.model({ scope: 'shop', parentField: 'up' }, { shop: String });
  for (const shop of 'ab') await db.plant(Model, 'R(c)', { shop });
  const cli = commandLineOn(db, Model);
  await cli.raw.dropIndex({ 'treeInfo.path': 1 });
  await cli.raw.createIndex({ 'treeInfo.path': 1, 'treeInfo.sortKey': 1 });
  expect(await cli('verify')).toMatchObject({ status: 0, err: expect.stringContaining('Indexes are missing') });
  expect((await cli('rebuild')).out).toBe('Checked 4 nodes, changed 0, and created 1 index.\n');
  expect(await cli('verify')).toMatchObject({ status: 0, err: '' });
});

describe('import', () => {
  test('builds a tree with the indexes of a model, and a second run changes nothing', async () => {
    const cli = commandLineOn(db);
    const first = await cli(`import ${fileOf(CSV)}`);
    expect(first).toMatchObject({ status: 0, out: `${counts(4, 0, 0, 0)}\n` });
    expect(first.err).toContain('"id" as the id, "parent" as the parent, "name" as the name');
    expect(await shapeOf(cli)).toBe('Books(Poetry,Crime),Maps');
    expect(await indexesOf(cli)).toEqual(await indexesOf(commandLineOn(db, await db.model())));
    const docs = await cli.docs();
    expect(docs.find(({ name }) => name === 'Books')).toMatchObject({ code: '1', note: 'old' });
    expect((await cli(`import ${fileOf(CSV)}`)).out).toBe(`${counts(0, 0, 0, 0)}\n`);
    expect(await cli.docs()).toEqual(docs);
  });

  test('records its changes where the collection has a history, and makes none elsewhere', async () => {
    const [{ Model, cli }, plain] = [await planted('a', { history: true }), await planted('a')];
    for (const each of [cli, plain.cli])
      for (const command of [`import ${fileOf('a > b\n', 'paths.txt')} --update`, 'rebuild'])
        expect((await each(command)).status).toBe(0);
    expect((await Model.getHistory()).map(({ moves }) => moves?.length)).toEqual([undefined, 1, 1]);
    expect(await collections()).not.toContain(`${plain.Model.collection.name}_tree_history`);
  });

  test('deletes into the trash where the collection has one', async () => {
    const { Model, cli } = await planted('a,b(c)', { trash: true });
    expect((await cli(`import ${fileOf('a > d\n', 'paths.txt')} --update --missing delete`)).status).toBe(0);
    expect(await Model.getTrash()).toMatchObject([{ node: { name: 'b' }, size: 2 }]);
  });

  test('applies the next release, with each choice for what it lacks', async () => {
    const cli = commandLineOn(db);
    await cli(`import ${fileOf(CSV)}`);
    const before = await cli.docs();
    const next = `import ${fileOf('id,parent,name\n4,,Atlases\n1,,Books\n2,4,Poetry\n5,1,Drama')} --update`;
    expect(await cli(`${next} --missing fail`)).toEqual(refused(1, 'lacks 1 stored node, such as "Crime"'));
    expect((await cli(`${next} --missing delete --dry-run`)).out).toContain(counts(1, 1, 1, 1));
    expect(await cli.docs()).toEqual(before);
    expect((await cli(next)).out).toContain(counts(1, 1, 1, 0));
    expect(await shapeOf(cli)).toBe('Atlases(Poetry),Books(Crime,Drama)');
    expect((await cli(`${next} --missing delete`)).out).toContain(counts(0, 0, 0, 1));
    expect(await shapeOf(cli)).toBe('Atlases(Poetry),Books(Drama)');
  });

  test('a dry run lists the nodes, and a new order gets a line', async () => {
    const cli = commandLineOn(db);
    await cli(`import ${fileOf(CSV)}`);
    const next = fileOf('id,parent,name\n4,,Atlases\n1,,Books\n2,4,Poetry\n5,1,Drama');
    expect((await cli(`import ${next} --missing delete --dry-run`)).out.split('\n').slice(1)).toEqual([
      '2 reordered among their siblings.',
      'modify   Atlases  (was Maps)',
      'reorder  Atlases  (was Maps)',
      'move     Atlases > Poetry  (was Books > Poetry)',
      'reorder  Books',
      'insert   Books > Drama',
      'delete   Books > Crime',
      '',
    ]);
    const byName = `import ${fileOf('Books > Crime\nNew > Maps\nBooks > Poetry')} --update`;
    expect((await cli(`${byName} --dry-run`)).out.split('\n').slice(2, -1)).toEqual([
      'reorder  Books > Crime',
      'reorder  Books > Poetry',
      'insert   New',
      'insert   New > Maps',
    ]);
    expect((await cli(byName)).out).toBe(`${counts(2, 0, 0, 0)}\n2 reordered among their siblings.\n`);
  });

  test('matches paths by name, and ids by --key', async () => {
    const { cli } = await planted('A(B)');
    expect((await cli(`import ${fileOf('A > C\nA > B > D')} --update`)).out).toContain(counts(2, 0, 0, 0));
    expect(await shapeOf(cli)).toBe('A(C,B(D))');
    const { err } = await cli(`import ${fileOf('id,parent,name\n007,,E')} --key sku --update`);
    expect(err).toContain('No stored node has a sku');
    expect(await cli.docs({ sku: '007' })).toHaveLength(1);
  });

  test('creates nothing for a dry run or a refused file', async () => {
    const cli = commandLineOn(db);
    const before = await collections();
    expect((await cli(`import ${fileOf(CSV)} --dry-run`)).out).toContain(counts(4, 0, 0, 0));
    expect(await cli(`import ${fileOf('id;parent;name\n1;;A\n\n2;9;B')}`)).toEqual(refused(1, 'line 4'));
    expect(await cli(`import ${fileOf('id,up,name,parentId\n1,,A,x')} --parent up --id id`)).toEqual(
      refused(1, '"parentId" belongs to the tree'),
    );
    for (const key of ['name', 'parentId', 'treeInfo', '$set'])
      expect(await cli(`import ${fileOf(CSV)} --key ${key}`)).toEqual(refused(2, `The key "${key}"`));
    const large = `[\n{"name":"${'a'.repeat(2 ** 24)}","children":[]}]`;
    expect(await cli(`import ${fileOf(large)}`)).toEqual(refused(1, 'line 2: the node is larger than the 16 MB'));
    expect(await cli('import nothing.csv')).toEqual(refused(2, 'there is no such file'));
    expect(await collections()).toEqual(before);
  });

  test('stores and edits columns that are named like the members of a document', async () => {
    const cli = commandLineOn(db);
    const headings = ['collection', 'id', 'errors', 'save', 'db', 'type', 'isNew', 'toString', 'Set', '2020'];
    for (const value of ['a', 'b']) {
      const file = fileOf(`nr,parent,name,${headings}\n1,,A,${headings.map(() => value)}`);
      expect(await cli(`import ${file} --id nr --update`)).toMatchObject({ status: 0 });
      const [doc] = await cli.docs();
      expect(headings.filter((heading) => doc[heading] !== value)).toEqual([]);
    }
  });

  test.each([
    ['String', { type: String, default: () => `${Math.random()}` }],
    ['Number', { type: Number, default: () => Math.floor(Math.random() * 1e9) }],
    ['UUID', { type: 'UUID', default: () => crypto.randomUUID() }],
  ])('gives new nodes a %s id where the stored ones have it', async (_, _id) => {
    const { Model, cli } = await planted('A(B)', { parentField: 'up' }, { _id });
    await cli(`import ${fileOf('A > B > C\nD')} --update`);
    expect(await db.shape(Model)).toBe('A(B(C)),D');
    expect(new Set((await cli.docs()).map(({ _id }) => _id.constructor)).size).toBe(1);
    for (const format of ['csv', 'json']) {
      const { out } = await cli(`print --format ${format}`);
      expect((await cli(`import ${fileOf(out)} --missing fail`)).out).toContain(counts(0, 0, 0, 0));
    }
  });

  test('does not store parent ids over the names', async () => {
    expect(await commandLineOn(db)(`import ${fileOf(CSV)} --parent-field name`)).toEqual(refused(2, 'holds the names'));
  });

  test('names the line of a node that two stored ones match', async () => {
    const { cli } = await planted('A(B,B)');
    expect(await cli(`import ${fileOf('X\nA > C\nA > B')}`)).toEqual(
      refused(1, 'line 3: two stored nodes have the name "B"'),
    );
  });
});

describe('print', () => {
  test('draws what formatTree draws, to any depth and with any label', async () => {
    const { Model, nodes, cli } = await planted(SAMPLE, {}, { title: { en: String } });
    await nodes['1.2'].set({ name: 'a"]\n\x1b[2J\x9b', title: { en: 'T' } }).save();
    await nodes['2.2'].deleteOne();
    for (const format of ['text', 'mermaid']) {
      for (const maxDepth of [1, 2, 9]) {
        const { out } = await cli(`print --format ${format} --depth ${maxDepth}`);
        expect(out).toBe(`${formatTree(await Model.getTree({ maxDepth }), { format })}\n`);
      }
    }
    expect((await cli('print --label title.en')).out).toContain('\n├── T\n');
    expect(await cli('print --label titel')).toEqual(refused(2, 'no row has that field'));
  });

  test.each(['text', 'csv'])('examines only the levels that it prints as %s', async (format) => {
    const many = (count, name) => times(count, (index) => `${name}${index}`);
    const Model = await db.model({ scope: 'shop' }, { shop: String });
    // The server judges an index by its first results, and for those the scan of the whole tree does as well.
    await db.plant(Model, `A(${many(200, 'a')}),B(b(${many(2000, 'b')}))`, { shop: 'x' });
    const cli = commandLineOn(db, Model);
    await db.native.command({ profile: 2 });
    const { out } = await cli(`print --scope shop=x --depth 2 --format ${format}`);
    await db.native.command({ profile: 0 });
    expect(out.trim().split('\n')).toHaveLength(format === 'csv' ? 204 : 203);
    const sent = await db.native
      .collection('system.profile')
      .find({ ns: cli.raw.namespace, keysExamined: { $exists: true } })
      .toArray();
    expect(sent.length).toBeGreaterThan(0);
    expect(Math.max(...sent.flatMap((each) => [each.keysExamined, each.docsExamined]))).toBeLessThan(250);
  });

  test('keeps names as text, in every format', async () => {
    const cli = commandLineOn(db);
    const names = ['=1+1', '@x', "'-1", 'a\x1b[2J\x9b\r', '"]-->'];
    await cli(`import ${fileOf(JSON.stringify(names.map((name) => ({ name, children: [] }))))}`);
    for (const format of ['text', 'mermaid', 'json', 'csv'])
      expect((await cli(`print --format ${format}`)).out).not.toMatch(/[^\P{Cc}\n]/u);
    expect((await cli('print --format mermaid')).out).toContain('n5["#34;#93;#45;#45;#62;"]');
    const { out } = await cli('print --format csv');
    expect(out.match(/(?<=,,).*/g).slice(0, 3)).toEqual(["'=1+1", "'@x", "''-1"]);
  });

  test('starts no formula where a spreadsheet splits at semicolons or line breaks', async () => {
    const [cli, copy] = [commandLineOn(db), commandLineOn(db)];
    const names = ['x;=1+1;y', 'x\n=1+1', 'x;"@y', 'x| -1', "x;'+1"];
    await cli(`import ${fileOf(JSON.stringify(names.map((name) => ({ name, children: [] }))))}`);
    const { out } = await cli('print --format csv');
    expect(out.split(/[;|\n]/).filter((cell) => /^[" ]*[=+@-]/.test(cell))).toEqual([]);
    await copy(`import ${fileOf(out)}`);
    expect((await copy.docs()).map(({ name }) => name)).toEqual(names);
  });

  test('its JSON is read back, whatever keys a value has', async () => {
    const [{ nodes, cli }, copy] = [await planted('A'), commandLineOn(db)];
    const values = {
      form: { $schema: 'x', items: [{ $ref: '#/a' }] },
      query: { price: { $gt: 5 }, 'a.b': 1 },
      lookAlikes: [{ $date: 'soon' }, { $literal: { $oid: 1 } }],
      link: new mongoose.mongo.DBRef('users', nodes.A._id),
      most: new mongoose.mongo.MaxKey(),
    };
    await cli.raw.updateOne({}, { $set: values });
    const { out } = await cli('print --format json');
    expect(await copy(`import ${fileOf(out)}`)).toMatchObject({ status: 0 });
    expect(await copy.docs()).toEqual([expect.objectContaining(values)]);
    expect((await cli(`import ${fileOf(out)}`)).out).toContain(counts(0, 0, 0, 0));
    expect((await cli(`import ${fileOf(out.replace('"$gt"', '"$lt"'))} --update`)).out).toContain(counts(0, 1, 0, 0));
    expect((await cli.docs())[0].query).toEqual({ price: { $lt: 5 }, 'a.b': 1 });
  });

  test('warns of more edges than Mermaid draws', async () => {
    const { nodes, cli } = await planted(`R(${times(501, (index) => index)}),S`);
    expect((await cli('print --format mermaid')).err).toContain('at most 500 edges, and this has 501');
    await nodes[0].deleteOne();
    expect((await cli('print --format mermaid')).err).toBe('');
  });

  test("an application's tree goes through a spreadsheet with its ids and types", async () => {
    const fields = { price: Number, at: Date, on: Boolean, by: 'ObjectId', big: BigInt, code: String, tags: [String] };
    const { Model, nodes, cli } = await planted('A(B),C', {}, fields, { timestamps: true });
    const values = { price: -1.5, at: new Date(5), on: false, by: nodes.A._id, big: 2n ** 60n + 1n, code: 'b' };
    await nodes.B.set({ ...values, tags: ['x'] }).save();
    const stored = ({ _id, parentId, treeInfo, __v, code, ...own }) => own;
    const before = await cli.docs();

    const copy = commandLineOn(db);
    await copy(`import ${fileOf((await cli('print --format json')).out)}`);
    expect((await copy.docs()).map(stored)).toEqual(before.map(stored));
    const keysOf = ({ _id, parentId, code }) => [_id, parentId, code];
    expect((await copy.docs()).map(keysOf)).toEqual(before.map(keysOf));

    const { out, err } = await cli('print --format csv');
    expect(err).toContain('"tags"');
    expect(await cli(`import ${fileOf(out.replace('-1.5', 'cheap'))}`)).toEqual(
      refused(1, 'line 3: "cheap" is no number'),
    );
    expect((await cli(`import ${fileOf(out.replace('-1.5', '2'))} --update`)).out).toContain(counts(0, 1, 0, 0));
    const edited = before.map((doc) => (doc.name === 'B' ? { ...doc, price: 2 } : doc));
    expect((await db.docs(Model)).map(stored)).toEqual(edited.map(stored));
  });

  test('refuses a tree that is damaged or not built', async () => {
    const { nodes, cli } = await planted('A(B(C)),D');
    await cli.raw.deleteOne({ _id: nodes.B._id });
    expect(await cli('print --format json')).toEqual(refused(1, `Node ${nodes.C.id} is not where`));
    await cli.raw.insertOne({ name: 'E' });
    expect(await cli('print')).toEqual(refused(1, 'Run "rebuild"'));
  });
});

describe('verify and rebuild', () => {
  test('find damage and repair it', async () => {
    const { Model, nodes, cli } = await planted('A(B(C),D)');
    expect(await cli('verify')).toEqual({ status: 0, out: 'Checked 4 nodes: no problems.\n', err: '' });
    await cli.raw.deleteOne({ _id: nodes.B._id });
    const damaged = await cli.docs();
    const { status, out } = await cli('verify');
    expect(status).toBe(1);
    expect(out).toMatch(new RegExp(`${nodes.C.id}  missing-parent .* "rebuild --orphans makeRoots"`));
    expect(JSON.parse((await cli('verify --json')).out)).toMatchObject({
      ok: false,
      checked: 3,
      problems: expect.arrayContaining([{ kind: 'wrong-child-count', id: nodes.A.id, message: expect.any(String) }]),
    });
    expect(await cli('rebuild')).toMatchObject({ status: 1, out: expect.stringContaining('Nothing was changed') });
    expect((await cli('rebuild --orphans makeRoots --dry-run')).out).toContain('would change 3');
    expect(await cli.docs()).toEqual(damaged);
    expect(await cli('rebuild --orphans makeRoots')).toMatchObject({ status: 0 });
    expect(await db.shape(Model)).toBe('A(D),C');
  });

  test('only rebuild writes to plain rows, and it finds their parent field', async () => {
    const cli = commandLineOn(db);
    await cli.raw.insertMany([
      { _id: 1, name: 'A' },
      { _id: 2, name: 'B', parent: 1 },
      { _id: 3, name: 'C', parent: 1 },
    ]);
    const everything = async () => [await collections(), await indexesOf(cli), await cli.docs()];
    const before = await everything();
    expect([(await cli('verify')).status, (await cli('print')).status]).toEqual([1, 1]);
    expect(await cli('rebuild --parent-field parnet')).toEqual(refused(2, 'no row has that field'));
    expect(await cli('rebuild --scope-field shpo')).toEqual(refused(2, 'no row has that field'));
    expect(await cli('rebuild --order nmae')).toEqual(refused(2, 'no row has that field'));
    expect(await everything()).toEqual(before);
    expect((await cli('rebuild --dry-run')).out).toBe('Checked 3 nodes, would change 3, and would create 4 indexes.\n');
    expect((await everything()).slice(1)).toEqual(before.slice(1));
    expect((await cli('rebuild --order -name')).out).toBe('Checked 3 nodes, changed 3, and created 4 indexes.\n');
    expect(await shapeOf(cli, {}, 'parent')).toBe('A(C,B)');
  });

  test("the order option's index does not pass for the parent's", async () => {
    const Model = await db.model({ order: 'name' });
    await db.plant(Model, 'b,a');
    expect((await commandLineOn(db, Model)('print')).out).toBe('b\na\n');
  });

  test('a mistyped collection, or one that is no tree, is an error', async () => {
    const cli = commandLineOn(db);
    for (const command of ['verify', 'rebuild', 'print'])
      expect(await cli(command)).toEqual(refused(2, 'no collection'));
    expect(await collections()).not.toContain(cli.collection);
    await cli.raw.insertOne({ email: 'a' });
    expect(await cli('rebuild')).toEqual(refused(2, '--parent-field'));
  });
});

describe('scopes', () => {
  async function shops(type, values, schemaOptions) {
    const schema = db.schema({ scope: 'shop', parentField: 'up' }, { shop: type }, schemaOptions);
    const Model = await db.compile(schema.index({ 'treeInfo.sortKey': 1 }));
    for (const [index, shop] of values.entries()) await db.plant(Model, `R${index}(c)`, { shop });
    return { Model, cli: commandLineOn(db, Model) };
  }
  const objectIds = [1, 2, 3].map(() => new mongoose.Types.ObjectId());

  test.each([
    ['number', Number, [7, 8, 9]],
    ['string', String, ['7', '8', '9']],
    ['ObjectId', 'ObjectId', objectIds],
    ['string under a collation', String, ['a.', 'A.', 'b'], { collation: { locale: 'en', strength: 1 } }],
  ])('--scope picks a tree by a %s', async (_, type, [one, two, fresh], schemaOptions) => {
    const { Model, cli } = await shops(type, [one, two], schemaOptions);
    const indexes = await indexesOf(cli);
    expect((await cli(`print --scope shop=${two}`)).out).toBe('R1\n└── c\n');
    expect((await cli(`verify --scope shop=${one}`)).out).toContain('2 nodes');
    expect((await cli('rebuild')).out).toBe('Checked 4 nodes, changed 0.\n');
    expect(await cli(`verify --scope shop=${fresh}`)).toEqual(refused(2, 'No node'));
    const { out } = await cli(`print --scope shop=${one} --format csv`);
    await cli(`import ${fileOf(out)} --scope shop=${fresh}`);
    // Filtered here, as the collection's collation would take "a." for "A.".
    const docs = await db.docs(Model);
    for (const shop of [one, fresh])
      expect(
        spell(
          checkTree(
            docs.filter((doc) => JSON.stringify(doc.shop) === JSON.stringify(shop)),
            'up',
          ),
        ),
      ).toBe('R0(c)');
    expect(await indexesOf(cli)).toEqual(indexes);
  });

  test('what disagrees with the indexes is refused', async () => {
    const { cli } = await shops(Number, [7]);
    expect(await cli('print')).toEqual(refused(2, '--scope shop=7'));
    expect(await cli(`import ${fileOf(CSV)}`)).toEqual(refused(2, '--scope shop=7'));
    expect(await cli('print --scope shop=x')).toEqual(refused(2, 'is no number'));
    expect(await cli('print --scope store=7')).toEqual(refused(2, 'not a scope field'));
    expect(await cli('rebuild --parent-field parentId')).toEqual(refused(2, 'the indexes have'));
    expect(await cli('rebuild --scope-field name')).toEqual(refused(2, 'the indexes have "shop"'));
    expect(await cli('rebuild --scope-field shop --parent-field up')).toMatchObject({ status: 0 });
  });

  test('trees that lost their indexes are not merged', async () => {
    const { Model, cli } = await shops(Number, [7, 8]);
    await cli.raw.dropIndexes();
    expect(await cli('rebuild')).toEqual(refused(2, 'told apart by "shop"'));
    expect((await cli('rebuild --scope-field shop')).out).toContain('changed 0, and created 4 indexes');
    expect(await db.shape(Model, { shop: 8 })).toBe('R1(c)');
  });

  test.each(['Home,About(Jobs)', 'Home,About', 'Home'])('nor if each is %s', async (text) => {
    const Model = await db.model({ scope: 'shop' }, { shop: Number });
    for (const shop of [7, 8]) await db.plant(Model, text, { shop });
    const cli = commandLineOn(db, Model);
    await cli.raw.dropIndexes();
    expect(await cli('rebuild')).toEqual(refused(2, 'told apart by "shop"'));
  });

  test('a field that a tree does not have yet gets the type that it has in the others', async () => {
    const { cli } = await shops(Number, [7, 8]);
    await cli.raw.updateMany({ shop: 7 }, { $set: { price: 5, size: 1, code: 1 } });
    await cli(`import ${fileOf('id,parent,name,price,size\n007,,A,7,XL')} --scope shop=8 --update`);
    expect(await cli.docs({ name: 'A' })).toMatchObject([{ price: 7, size: 'XL', code: '007' }]);
  });

  test('a new collection takes its layout from the options', async () => {
    const cli = commandLineOn(db);
    const layout = '--parent-field up --scope-field shop --scope-field site.lang';
    await cli(`import ${fileOf(CSV)} ${layout} --scope shop=7 --scope site.lang="1"`);
    await cli(`import ${fileOf('A > B')} --scope shop=8 --scope site.lang=1`);
    expect(await shapeOf(cli, { shop: 7, 'site.lang': '1' }, 'up')).toBe('Books(Poetry,Crime),Maps');
    expect(await shapeOf(cli, { shop: 8, 'site.lang': '1' }, 'up')).toBe('A(B)');
  });
});

describe('the call', () => {
  test.each(['', 'prnit', 'print', 'print --collection a', 'verify --collection a --depth 1', 'import --collection a'])(
    '"%s" is wrong',
    async (args) => expect(await call(args.match(/\S+/g) ?? [])).toEqual(refused(2, ' ')),
  );

  test.each([
    'print --depth 0',
    'print --format xml',
    'rebuild --orphans x',
    'import a --path a --name b',
    'import a --levels a,A',
    'import a --levels a,',
    'import a --codes --parent b',
    'import a --levels a --codes',
    'import a --parent-path a --path b',
    'import a --level-number a --codes',
    'import a --empty-levels skip',
    'import a --levels a,b --empty-levels fill',
    'import a --no-padded',
    'import a --encoding ansi',
    'import a --type price',
    'import a --type price=money',
  ])('"%s" is wrong too', async (args) => expect(await commandLineOn(db)(args)).toEqual(refused(2, 'option')));

  test('--uri wins over the environment', async () => {
    const { cli } = await planted('A');
    expect((await cli(`print --uri ${uriOf(db)}`, { env: { MONGODB_URI: 'x' } })).out).toBe('A\n');
  });

  test("import and rebuild read the primary's latest data, whatever the URI says", async () => {
    const { cli } = await planted('A');
    const lagging = 'readPreference=secondaryPreferred&maxStalenessSeconds=90&readConcernLevel=majority';
    const readsOf = async (appName, args) => {
      await db.native.setProfilingLevel('all');
      const { status } = await cli(`${args} --uri ${uriOf(db)}&${lagging}&appName=${appName}`);
      await db.native.setProfilingLevel('off');
      const filter = { appName, $or: [{ 'command.find': cli.collection }, { 'command.aggregate': cli.collection }] };
      const reads = (await db.native.collection('system.profile').find(filter).toArray()).map(({ command }) => command);
      // The later commands of a transaction carry no read concern.
      const alone = reads.filter((command) => command.autocommit !== false);
      const modes = alone.map((read) => `${read.$readPreference?.mode ?? 'primary'} ${read.readConcern?.level}`);
      return [status, ...new Set(modes)];
    };
    expect(await readsOf('import', `import ${fileOf(CSV)} --update`)).toEqual([0, 'primary local']);
    expect(await readsOf('rebuild', 'rebuild')).toEqual([0, 'primary local']);
    expect(await readsOf('print', 'print')).toEqual([0, 'secondaryPreferred majority']);
  });

  test('no connection gives one line, and no error shows the password', async () => {
    const silent = createServer((socket) => socket.resume()).listen(0, '127.0.0.1');
    onTestFinished(() => void silent.close());
    await once(silent, 'listening');
    const host = `127.0.0.1:${silent.address().port}/x?serverSelectionTimeoutMS=200`;
    const calls = [
      `--uri mongodb://me:s3cret@${host}`,
      `--uri ${uriOf(db).replace('//', '//me:s3cret@')}`,
      `--uri mongodb://me:a@s3cret@${host}`,
      `--uri mongodb://me:s3cret/a@${host}`,
      `--uri mongodb://me:s3cret%@${host}`,
      '--uri mongodb://me:s3cret@',
      '--uri mongodb://me:s3cret',
      `--uri me:s3cret@${host}`,
      `--url=mongodb://me:s3cret@${host}`,
    ];
    for (const args of calls) {
      const { status, err } = await call(`verify --collection a ${args}`);
      expect([status, err], args).toEqual([2, expect.stringMatching(/^(?!.*s3cret).+\n$/)]);
    }
  });

  test('nor one that quotes the start of a long URI', async () => {
    const uri = `mongodb://shop_application_user:${'s3cret'.repeat(6)}@127.0.0.1/x`;
    const { cli } = await planted('A');
    for (const args of [`print --scope ${uri}`, `import ${fileOf(`MONGODB_URI=${uri}`)}`])
      expect((await cli(args)).err).toMatch(/^(?!.*s3cret).*\*{4}/);
  });

  test('each command shows a progress bar on a terminal, and none elsewhere', async () => {
    const cli = commandLineOn(db);
    for (const args of [`import ${fileOf(CSV)}`, 'verify', 'rebuild']) {
      expect((await cli(args, { isTTY: true })).err).toMatch(/\[[=-]{30}\] \d+% \d\/4/);
      expect((await cli(args)).err).not.toMatch(/%|[^\P{Cc}\n]/u);
    }
  });
});
