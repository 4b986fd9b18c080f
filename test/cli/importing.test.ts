/** `import` into a tree that has nodes, and the ids and types that it stores. */
import { randomUUID } from 'node:crypto';
import { describe, expect, inject, onTestFinished, test, vi } from 'vitest';
import { Terminal } from '../../src/cli/terminal.js';
import { mongoose, times, useDatabase } from '../support/harness.js';
import { commandLineOn, counts, refused, shapeOf, uriOf, useFiles } from './support.js';

const db = useDatabase();
const fileOf = useFiles();
const CSV = 'id,parent,name\n1,,Books\n2,1,Poetry\n3,1,Crime\n4,,Maps\n';
const SECTORS = 'code,name\n1,Finance\n1.1,Funds\n1.2,Lenders\n2,Farms';
const { ObjectId, UUID } = mongoose.mongo;

async function imported(text, flags = '', Model = undefined) {
  const cli = commandLineOn(db, Model);
  expect(await cli(`import ${fileOf(text)}${flags && ` ${flags}`}`)).toMatchObject({ status: 0 });
  return cli;
}

function spyOn(object, method) {
  const spy = vi.spyOn(object, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

test('a file that needs a flag is shown its headings and the shapes, and no command', async () => {
  const { status, err } = await commandLineOn(db)(`import ${fileOf('Nr,Tier,Category\nA1,Tier 1,Arts')}`);
  expect([status, err]).toEqual([1, expect.stringContaining('The columns are "Nr", "Tier", "Category"')]);
  for (const flag of ['parent', 'path', 'levels', 'codes', 'parent-path', 'level-number', 'header'])
    expect(err).toMatch(new RegExp(`--${flag}\\s`));
  expect(err).not.toContain('npx');
});

test.each([
  ['B10,,Fruit\nB11,B10,Apple', '--header id,parent,name', 'Fruit(Apple)'],
  [Buffer.from('\xa3\xf3d\x9f > A', 'latin1'), '--encoding CP1250', 'Łódź(A)'],
  ['a,b\nA,B\n,C', '--levels a,b --empty-levels skip', 'A(B),C'],
  ['code,name\n10,A\n11,B\n111,C', '--codes --padded', 'A(B(C))'],
  ['code,name\n10,A\n11,B\n111,C', '--codes --no-padded', 'A,B(C)'],
  ['level,id,name\n0,P1,Bike\n1,P2,Wheel\n2,P3,Spoke', '--level-number level', 'Bike(Wheel(Spoke))'],
])('the command passes on the flags of file %#', async (content, flags, shape) =>
  expect(await shapeOf(await imported(content, flags))).toBe(shape),
);

describe('a tree that has nodes', () => {
  test.each([
    ['id,parent,name\n1,,Tools\n2,1,Saws\n3,1,Axes', 'modify   Tools  (was Books)', 'Tools(Saws,Axes),Maps'],
    ['id,parent,name\n4,,Maps\n1,,Books', 'reorder  Maps', 'Maps,Books(Poetry,Crime)'],
    ['Maps > Sea', 'insert   Maps > Sea', 'Books(Poetry,Crime),Maps(Sea)'],
  ])('is changed by %j only with --update', async (text, line, shape) => {
    const cli = await imported(CSV);
    const [before, file] = [await cli.docs(), fileOf(text)];
    const { status, out } = await cli(`import ${file} --dry-run`);
    expect([status, out]).toEqual([0, expect.stringContaining(`\n${line}\n`)]);
    expect(await cli(`import ${file}`)).toEqual({ status: 1, out, err: expect.stringContaining('--update') });
    expect(await cli.docs()).toEqual(before);
    expect([(await cli(`import ${file} --update`)).status, await shapeOf(cli)]).toEqual([0, shape]);
    expect(await cli(`import ${file}`)).toMatchObject({ status: 0, out: `${counts(0, 0, 0, 0)}\n` });
  });

  test("is not doubled by its application's CSV, nor emptied, nor overwritten by another tree's export", async () => {
    const Model = await db.model({}, { _id: Number });
    await Model.create({ _id: 1, name: 'Own' });
    const cli = commandLineOn(db, Model);
    for (const text of ['id,parent,name\n1,,Own', '_id,parent,name\n9,,Maps\n1,9,Atlases'])
      expect((await cli(`import ${fileOf(text)} --missing delete`)).status).toBe(1);
    expect(await shapeOf(cli)).toBe('Own');
    await cli(`import ${fileOf('_id,parent,name\n9,,Maps\n1,9,Atlases')} --key code --update`);
    expect(await shapeOf(cli)).toBe('Own,Maps(Atlases)');
  });
});

describe('a partial file', () => {
  test.each([
    ['code,name\n1.2,Banks', '--codes', [0, 1, 0], 'Finance(Funds,Banks),Farms'],
    ['code,name\n2,Crops', '--codes', [0, 1, 0], 'Finance(Funds,Lenders),Crops'],
    ['code,name\n2.1,Rice\n1.1.5,Bonds', '--codes', [2, 0, 0], 'Finance(Funds(Bonds),Lenders),Farms(Rice)'],
    ['id,parent,name\n5,1,Babies', '', [1, 0, 0], 'Finance(Funds,Lenders,Babies),Farms'],
    ['id,parent,name\n2,,Crops\n5,1.2,X\n1.1,2,Y', '', [1, 2, 1], 'Finance(Lenders(X)),Crops(Y)'],
    ['id,parent,name\n1,2,Money\n5,1.2,X', '', [1, 1, 1], 'Farms(Money(Funds,Lenders(X)))'],
    ['name,up\nX,Finance/Funds', '--parent-path up --separator /', [1, 0, 0], 'Finance(Funds(X),Lenders),Farms'],
    ['1.2 - Finance > Banks', '', [0, 1, 0], 'Finance(Funds,Banks),Farms'],
  ])('%j %s changes only its own rows', async (text, flags, changes, shape) => {
    const cli = await imported(SECTORS, '--codes');
    const { out } = await cli(`import ${fileOf(text)} --update${flags && ` ${flags}`}`);
    expect([out, await shapeOf(cli)]).toEqual([`${counts(...changes, 0)}\n`, shape]);
  });

  test('is previewed under its stored path, and hangs under ancestors that have no code', async () => {
    const cli = await imported(SECTORS, '--codes');
    await cli.raw.updateOne({ code: '1' }, { $unset: { code: 1 } });
    const file = fileOf('id,parent,name\n5,1.2,Banks\n2,,Crops');
    expect((await cli(`import ${file}`)).out.split('\n').slice(1, -1)).toEqual([
      'insert   Finance > Lenders > Banks',
      'modify   Crops  (was Farms)',
    ]);
    await cli(`import ${file} --update`);
    expect(await shapeOf(cli)).toBe('Finance(Funds,Lenders(Banks)),Crops');
    expect((await cli(`import ${file}`)).out).toBe(`${counts(0, 0, 0, 0)}\n`);
  });

  test('is refused if it makes a cycle, or leans on what is missing, doubtful or to be deleted', async () => {
    const cli = await imported(SECTORS, '--codes');
    await cli.raw.updateOne({ code: '2' }, { $set: { code: '1.1' } });
    const before = await cli.docs();
    for (const [text, flags, reason] of [
      ['id,parent,name\n1,1.2,A', '', 'line 2: the parents form a cycle: "1", "1.2", "1"'],
      ['id,parent,name\n5,9,A', '', `line 2: no row has the parent's id, "9"`],
      ['id,parent,name\n5,1.1,A', '', 'line 2: two stored nodes have the id "1.1"'],
      ['id,parent,name\n5,1,A', ' --missing delete', `no row has the parent's id, "1"`],
      ['code,name\n1.2,A', ' --codes --missing delete', 'no code starts with another'],
      ['code,name\n1.10,A', ' --codes', '"1.10" could be under "1" or under "1.1"'],
    ])
      expect(await cli(`import ${fileOf(text)} --update${flags}`)).toEqual(refused(1, reason));
    expect(await cli.docs()).toEqual(before);
  });

  test.each([
    [(node) => node.moveTo({ parent: null }), 'Finance(Funds),Farms,Lenders'],
    [(node) => node.deleteOne(), 'Finance(Funds),Farms'],
  ])(
    "does not undo an application's change to an ancestor that comes after the look-up (%#)",
    async (change, shape) => {
      const Model = await db.model({}, { code: String });
      const cli = await imported(SECTORS, '--codes', Model);
      const { findOne } = mongoose.mongo.Collection.prototype;
      // The command asks for the highest id just after it has read the stored tree.
      spyOn(mongoose.mongo.Collection.prototype, 'findOne').mockImplementation(async function (filter, options) {
        if (options?.sort?._id === -1) await change(await Model.findOne({ code: '1.2' }));
        return findOne.call(this, filter, options);
      });
      expect(await cli(`import ${fileOf('id,parent,name\n5,1.2,X')} --update`)).toEqual(refused(1, 'meanwhile'));
      expect(await shapeOf(cli)).toBe(shape);
    },
  );
});

describe('an export', () => {
  const idsIn = async (cli, filter) => (await cli.docs(filter)).map(({ _id, parentId, code }) => [_id, parentId, code]);

  test.each([
    ['ObjectId', () => new ObjectId(), ['csv', 'json']],
    [Number, (index) => index + 7, ['csv', 'json']],
    [String, (index) => `00${index}`, ['csv', 'json']],
    [String, (index) => `${index}`, ['json', 'csv --type _id=text']],
    ['UUID', () => randomUUID(), ['json', 'csv --type _id=uuid']],
  ])('keeps its ids and their type in an empty collection (%#)', async (type, idOf, ways) => {
    const Model = await db.model({}, { _id: type });
    await Model.importTree([{ _id: idOf(0), name: 'A', children: [{ _id: idOf(1), name: 'B' }] }]);
    const source = commandLineOn(db, Model);
    for (const [format, ...flags] of ways.map((way) => way.split(' '))) {
      const copy = await imported((await source(`print --format ${format}`)).out, flags.join(' '));
      expect(await idsIn(copy), format).toEqual(await idsIn(source));
    }
  });

  test.each([
    (id) => `{"_id":{"$oid":"${id}"},"parentId":null,"name":"A"}`,
    (id) => `_id,parentId,name\nObjectId(${id}),,A`,
  ])('of MongoDB keeps its ids too (%#)', async (exported) => {
    const _id = new ObjectId();
    const cli = await imported(exported(_id));
    expect(await idsIn(cli)).toEqual([[_id, null, undefined]]);
    expect((await cli(`import ${fileOf(exported(_id))}`)).out).toContain(counts(0, 0, 0, 0));
  });

  test('in canonical Extended JSON keeps its numbers', async () =>
    expect(await idsIn(await imported('{"_id":{"$numberInt":"7"},"parentId":null,"name":"A"}'))).toEqual([
      [7, null, undefined],
    ]));

  test('whose ids have another heading is told that --key _id keeps them', async () => {
    const [cli, _id] = [commandLineOn(db), new ObjectId()];
    const file = fileOf(`id,parent,name\n${_id},,A`);
    expect((await cli(`import ${file} --dry-run`)).err).toMatch(/get new ids.* --key _id/);
    expect((await cli(`import ${file} --key _id`)).err).not.toContain('new ids');
    expect(await cli.docs({ _id })).toHaveLength(1);
  });

  test('--type _id=text keeps numbers as text, under any heading', async () =>
    expect((await idsIn(await imported(CSV, '--key _id --type _id=text')))[1]).toEqual(['2', '1', undefined]));

  test('gives up only the ids that another tree has or that do not fit, and finds those nodes again', async () => {
    const Model = await db.model({ scope: 'shop' }, { _id: Number, shop: Number });
    await Model.create({ _id: 1, name: 'Own', shop: 7 });
    const cli = commandLineOn(db, Model);
    const command = `import ${fileOf('_id,parent,name\n1,,A\n2,1,B\nx,2,C')} --scope shop=8`;
    expect((await cli(command)).err).toContain('The _id of 2 nodes is in another tree, or is no number');
    expect(await idsIn(cli)).toEqual([
      [1, null, undefined],
      [2, 3, undefined],
      [3, null, '1'],
      [4, 2, 'x'],
    ]);
    await Model.deleteOne({ _id: 1 });
    expect(await cli(command)).toMatchObject({ status: 0, out: `${counts(0, 0, 0, 0)}\n` });
  });
});

describe('types', () => {
  const PRICED =
    'id,parent,name,price,In stock,since,zip,size\n1,,A,9,false,2020-01-31,01234,9\n2,1,B,9.5,TRUE,,99999,XL';

  test('columns that look typed are named, and stay text', async () => {
    const cli = commandLineOn(db);
    const { err } = await cli(`import ${fileOf(PRICED)}`);
    expect(err).toContain('pass --type price=number --type "In stock"=boolean --type since=date\n');
    expect(await cli.docs({ price: '9' })).toHaveLength(1);
    const { out, err: later } = await cli(`import ${fileOf(PRICED)} --type price=number --update`);
    expect([out, later]).toEqual([`${counts(0, 2, 0, 0)}\n`, expect.not.stringContaining('--type')]);
    expect(await cli.docs({ price: 9 })).toHaveLength(1);
  });

  test('--type stores each type, for a column as the file or the collection calls it', async () => {
    const [by, key] = [new ObjectId(), new UUID()];
    const text = `Nr,parent,name,Price,on,a.b,at,by,uuid\n1,,A,9,false,1.10,2020-01-31,${by},${key}`;
    const types = 'nr=number price=number on=boolean a_b=decimal at=date by=objectid uuid=UUID';
    const cli = await imported(text, `--id Nr ${types.replace(/\S+/g, '--type $&')}`);
    const a_b = mongoose.mongo.Decimal128.fromString('1.10');
    expect(
      await cli.docs({ code: 1, Price: 9, on: false, a_b, at: new Date('2020-01-31'), by, uuid: key }),
    ).toHaveLength(1);
    await cli(`import ${fileOf('{"id":2,"parent":1,"name":"B","zip":7}')} --type zip=text --update`);
    expect([await shapeOf(cli), await cli.docs({ code: 2, zip: '7' })]).toEqual(['A(B)', [expect.anything()]]);
  });

  test('--type is refused for a value that does not fit, an unknown column, and a key of another type', async () => {
    const cli = await imported(PRICED);
    const withType = (type) => cli(`import ${fileOf(PRICED)} --update --type ${type}`);
    expect(await withType('size=number')).toEqual(refused(1, 'line 3: "XL" is no number'));
    expect(await withType('prize=number')).toEqual(refused(2, '--type names "prize"'));
    expect(await withType('id=number')).toEqual(refused(2, 'matched by code, which is stored as text'));
  });
});

test('the progress bar moves while a leased change inserts', async () => {
  const progress = spyOn(Terminal.prototype, 'progress');
  const rows = times(30, (index) => `${index + 1},${index},n,${'x'.repeat(200_000)}`);
  const uri = uriOf({ uri: inject('uris').standalone, dbName: db.dbName });
  await commandLineOn(db)(`import ${fileOf(`id,parent,name,text\n${rows.join('\n')}`)} --uri ${uri}`, { isTTY: true });
  const written = progress.mock.calls.flatMap(([label, done]) => (label === 'Writing' ? done : []));
  expect([written.some((done) => done > 0 && done < 30), written.at(-1)]).toEqual([true, 30]);
});
