import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BadInput, readTreeFile } from '../../src/cli/files/index.js';
import { checkTree, flat } from '../support/checker.js';
import { isStress, useDatabase } from '../support/harness.js';
import { asCsv, asOutline, asWorkbook, TABLES } from './shapes.js';
import { commandLineOn, useFiles } from './support.js';

const db = useDatabase();
const fileOf = useFiles();
const runs = (count) => ({ seed: 19, numRuns: isStress ? 20 * count : count, endOnFailure: true });

const AWKWARD = [...'=+-@\'" ,;|\t\n\r>#\\{[é\0\x1b\x9b\xa0\ufeff😀07', 'NULL', '_x000D_', '_x005F', 'name', '" ,'];
const text = fc.oneof(
  fc.string({ unit: fc.constantFrom(...AWKWARD), minLength: 1, maxLength: 5 }),
  fc.string({ unit: 'binary', minLength: 1 }),
);
const other = fc.dictionary(fc.constantFrom('id', 'title', 'path', 'Parent ID', '=x', ' a\nb', '7'), text, {
  maxKeys: 2,
});
const forest = fc
  .uniqueArray(fc.record({ code: text, name: text, other, under: fc.nat() }), {
    minLength: 1,
    maxLength: 30,
    size: 'max',
    selector: ({ code }) => code,
  })
  .map((rows) => {
    const families = [[]];
    for (const { under, other, ...own } of rows) {
      const children = [];
      families[under % families.length].push({ ...own, ...other, children });
      families.push(children);
    }
    return families[0];
  });

const plain = (nodes) =>
  nodes.map(({ doc: { _id, parentId, treeInfo, __v, ...own }, children }) => ({ ...own, children: plain(children) }));

test.each(['csv', 'json'])('what print writes as %s, import reads back as the same tree', async (format) => {
  const Model = await db.model({}, {}, { strict: false, id: false });
  const [source, copy] = [commandLineOn(db, Model), commandLineOn(db)];
  const property = fc.asyncProperty(forest, async (nodes) => {
    await Promise.all([source.raw.deleteMany({}), copy.raw.deleteMany({})]);
    await Model.importTree(nodes);
    const { out } = await source(`print --format ${format}`);
    expect(out).not.toMatch(/[^\P{Cc}\n]/u);
    expect(await copy(`import ${fileOf(out)}`)).toMatchObject({ status: 0 });
    expect(plain(checkTree(await copy.docs()))).toEqual(nodes);
  });
  const onlyRoots = [{ code: 'a', name: 'b', 'Parent ID': 'c', children: [] }];
  await fc.assert(property, { ...runs(15), examples: [[onlyRoots]] });
});

const word = fc.string({ unit: fc.constantFrom(...'ab7é ,;"=-#'), maxLength: 3 }).map((middle) => `x${middle}y`);
const namedForest = (levels) =>
  fc.uniqueArray(
    fc.record({
      name: word,
      children: levels > 1 ? fc.oneof(fc.constant([]), namedForest(levels - 1)) : fc.constant([]),
    }),
    {
      minLength: 1,
      maxLength: levels === 4 ? 12 : 3,
      size: 'max',
      selector: ({ name }) => name,
    },
  );
const namesOnly = (nodes) => nodes.map(({ name, children }) => ({ name, children: namesOnly(children) }));
const saving = fc.constantFrom(
  { save: (text) => text },
  { save: (text) => `\ufeff${text.replaceAll('\n', '\r\n')}` },
  { save: (text) => Buffer.from(`\ufeff${text}`, 'utf16le') },
  { save: (text) => Buffer.from(text, 'latin1'), encoding: 'windows-1252' },
  { save: (text) => Buffer.from(text.replaceAll('é', '\x8e'), 'latin1'), encoding: 'macintosh' },
  { save: gzipSync },
);

test.each(Object.entries(TABLES))(
  'any tree is read from a table with %s, however it is saved',
  async (_, { flags, rowsOf }) => {
    const format = fc.constantFrom(',', ';', '\t', '|', 'xlsx');
    const property = fc.asyncProperty(
      // Codes of which none nests are refused.
      namedForest(4).filter((nodes) => !flags.codes || nodes.some(({ children }) => children.length > 0)),
      format,
      saving,
      fc.constantFrom('header', 'title', 'nothing'),
      async (nodes, delimiter, { save, encoding }, top) => {
        const [header, ...rows] = rowsOf(nodes);
        const title = [['Our range'], [], header.map((heading) => ` ${heading.toUpperCase()} `)];
        const all = [...{ header: [header], title, nothing: [] }[top], ...rows];
        const content = delimiter === 'xlsx' ? asWorkbook({ Tree: all }) : save(asCsv(all, delimiter));
        const options = { ...flags, encoding, header: top === 'nothing' ? header : undefined };
        expect(namesOnly((await readTreeFile(fileOf(content, 'tree.csv'), options)).nodes)).toEqual(nodes);
      },
    );
    await fc.assert(property, runs(25));
  },
);

test.each([
  ['ids', '', ({ code, above, name }) => `${code},${above?.code ?? ''},${name}`, 'code,parent,name'],
  ['codes', ' --codes --separator .', ({ code, name }) => `${code},${name}`, 'code,name'],
  [
    'paths',
    ' --parent-path up --separator /',
    ({ code, above, name }) => `${code},${above?.path ?? ''},${name}`,
    'id,up,name',
  ],
])('any part of a file of %s changes its own rows and nothing else', async (_, flags, cellsOf, header) => {
  const cli = commandLineOn(db);
  const rowsOf = (nodes, above) =>
    nodes.flatMap(({ children }, index) => {
      const code = `${above ? `${above.code}.` : ''}${index + 1}`;
      const row = { code, above, name: `n${index}`, path: `${above?.path ?? ''}/n${index}` };
      return [row, ...rowsOf(children, row)];
    });
  const isListed = fc.infiniteStream(fc.boolean(), { noHistory: true });
  const property = fc.asyncProperty(namedForest(3), isListed, async (below, picks) => {
    const rows = rowsOf([{ children: below }, { children: [] }]);
    const part = rows.filter((_, index) => index === 1 || picks.next().value);
    const fileWith = (some, price) =>
      fileOf(`${header},price\n${some.map((row) => `${cellsOf(row)},${price}\n`).join('')}`);
    await cli.raw.deleteMany({});
    await cli(`import ${fileWith(rows, 1)}${flags} --type price=number`);
    const { out } = await cli(`import ${fileWith(part, 2)}${flags} --update`);
    expect(out).toBe(`0 inserted, ${part.length} modified, 0 moved, 0 deleted.\n`);
    expect(flat(checkTree(await cli.docs())).map(({ doc }) => [doc.code, doc.price])).toEqual(
      rows.map((row) => [row.code, part.includes(row) ? 2 : 1]),
    );
  });
  await fc.assert(property, runs(4));
});

test('any tree is read from an outline, however it is saved', async () => {
  const [indents, markers] = [fc.constantFrom('\t', '  ', '    '), fc.constantFrom('', '- ', '* ', '1. ')];
  const property = fc.asyncProperty(
    namedForest(4),
    indents,
    markers,
    saving,
    async (below, indent, marker, { save, encoding }) => {
      const nodes = [{ name: 'All', children: below }];
      const content = save(`# Our range\n\n${asOutline(nodes, indent, marker)}`);
      expect(namesOnly((await readTreeFile(fileOf(content), { encoding })).nodes)).toEqual(nodes);
    },
  );
  await fc.assert(property, runs(40));
});

const SAMPLES = [
  'Title\nid;parent;name;x\n1;;"a;b";\n2;1;c;d\n',
  '[{"id":1,"name":"a","x":{"$date":"2020-01-01"},"children":[{"id":{"$numberLong":"2"},"name":"b"}]}]',
  '{"id":1,"parent":null,"name":"a"}\n{"id":2,"parent":1,"name":"b","path":[1]}\n',
  '# c\n1 - a\n2 - a > b\n',
  'L1,L2,L3\na,,\n,b,\n,,c\na,d,\n',
  'code,name\n1,a\n1.1,b\n31-33,c\n311,d\n',
  'level,id,name\n0,1,a\n1,2,b\n',
  'name,path\na,\nb,a\nc,a/b\n',
  '# t\n- a\n  - b\n    1. c\n## d\n- e\n',
].map((sample) => Buffer.from(sample));
const bytes = fc.uint8Array({ maxLength: 300, size: 'max' }).map((some) => Buffer.from(some));
const damaged = fc
  .tuple(fc.constantFrom(...SAMPLES), fc.nat(100), fc.nat(6), fc.oneof(text, fc.constantFrom('null', '[]', '{}', '')))
  .map(([sample, at, cut, put]) =>
    Buffer.concat([sample.subarray(0, at), Buffer.from(put), sample.subarray(at + cut)]),
  );

/** The refusal, if there is one. Anything else must be a tree. */
async function outcome(content, ending, flags) {
  const path = fileOf(content, `tree${ending}`);
  try {
    const { nodes, lines } = await readTreeFile(path, flags);
    expect(flat(nodes).map((node) => /^(line )?[1-9]/.test(lines.get(node)))).toEqual(Array.from(lines, () => true));
  } catch (error) {
    expect(error).toBeInstanceOf(BadInput);
    expect(error.message.replace(path, '')).toMatch(/^(, line \d+(, column \d+)?)?: \P{Cc}+$/u);
    return error;
  }
}

const endings = fc.constantFrom('', '.csv', '.json', '.txt');

test('random bytes give a clear error, packed or behind a byte-order mark too', async () => {
  const wrap = fc.constantFrom(
    (some) => some,
    gzipSync,
    ...['1f8b', 'efbbbf', 'fffe', '504b0304'].map(
      (start) => (some) => Buffer.concat([Buffer.from(start, 'hex'), some]),
    ),
  );
  const property = fc.asyncProperty(bytes, wrap, endings, async (some, wrapped, ending) => {
    const error = await outcome(wrapped(some), ending);
    // A few bytes can be a name by chance.
    if (some.length >= 64) expect(error).toBeDefined();
  });
  await fc.assert(property, runs(300));
});

const flags = fc.constantFrom(
  {},
  {},
  { levels: ['L1', 'L2', 'L3'] },
  { levels: ['L1', 'L2', 'L3'], emptyLevels: 'skip' },
  { codes: true },
  { codes: true, padded: true },
  { levelNumber: 'level' },
  { header: ['id', 'parent', 'name', 'x'] },
  { encoding: 'shift_jis' },
  { parentPath: 'path', separator: '/' },
);

test('a damaged file gives a tree or a clear error', async () => {
  await fc.assert(
    fc.asyncProperty(damaged, endings, flags, async (...args) => void (await outcome(...args))),
    runs(1000),
  );
});

test('a damaged workbook gives a tree or a clear error', async () => {
  const sheets = {
    A: [
      ['id', 'parent', 'name'],
      [{ value: 1, format: '00' }, '', 'a'],
      [2, '01', 'b'],
    ],
  };
  const whole = asWorkbook(sheets);
  const flipped = fc
    .tuple(fc.nat(whole.length - 1), fc.nat(255))
    .map(([at, byte]) => Buffer.from(whole).fill(byte, at, at + 1));
  const part = fc.constantFrom('xl/0.xml', 'xl/styles.xml', 'xl/workbook.xml', '_rels/.rels');
  const replaced = fc.tuple(part, text).map(([name, content]) => asWorkbook(sheets, { [name]: content }));
  await fc.assert(
    fc.asyncProperty(fc.oneof(flipped, replaced), async (content) => void (await outcome(content, '.xlsx'))),
    runs(150),
  );
});
