import { truncateSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { BadInput, readTreeFile } from '../../src/cli/files/index.js';
import { flat, spell } from '../support/checker.js';
import { errorOf, isStress, times } from '../support/harness.js';
import { useFiles } from './support.js';

const fileOf = useFiles();
const read = (content, options, name) => readTreeFile(fileOf(content, name), options);
const withCodes = ({ nodes }) => spell(nodes, ({ code, name }) => (code ? `${code}:${name}` : name));

async function refusal(content, options, name) {
  const error = await errorOf(() => read(content, options, name));
  expect(error).toBeInstanceOf(BadInput);
  return error.message;
}

const TREE = '1:Books(2:Poésie – €,3:Crime),4:Maps';
const ROWS = [
  { id: 1, parent: null, name: 'Books' },
  { id: 2, parent: 1, name: 'Poésie – €' },
  { id: 3, parent: 1, name: 'Crime' },
  { id: 4, parent: null, name: 'Maps' },
];
const NESTED = [
  { id: 1, name: 'Books', children: ROWS.slice(1, 3).map(({ id, name }) => ({ id, name })) },
  { id: 4, name: 'Maps' },
];
const CSV = 'id,parent,name\n1,,Books\n2,1,Poésie – €\n3,1,Crime\n4,,Maps\n';
const LINES = ROWS.map((row) => JSON.stringify(row)).join('\n');
const PATHS = '# Version 3\n1 - Books\n2 - Books > Poésie – €\n\n// more\n3 - Books > Crime\n4 - Maps\n';
const FORMATS = {
  CSV,
  semicolons: CSV.replaceAll(',', ';'),
  TSV: CSV.replaceAll(',', '\t'),
  'flat JSON': JSON.stringify(ROWS, null, 2),
  'nested JSON': JSON.stringify(NESTED, null, 2),
  'JSON Lines': LINES,
  paths: PATHS,
};
const SAVINGS = {
  'UTF-8': (text) => text,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'a byte-order mark': (text) => `\ufeff${text}`,
  'UTF-16LE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  gzip: (text) => gzipSync(text),
};
const ENCODINGS = {
  'utf-16be': (text) => Buffer.from(text, 'utf16le').swap16(),
  'windows-1252': (text) => Buffer.from(text.replace('–', '\x96').replace('€', '\x80'), 'latin1'),
};

describe('the same tree comes out of', () => {
  test.each(Object.entries(FORMATS))('%s, however it is saved', async (_, text) => {
    for (const [saving, save] of Object.entries(SAVINGS)) expect(withCodes(await read(save(text))), saving).toBe(TREE);
    for (const [encoding, save] of Object.entries(ENCODINGS)) {
      expect(await refusal(save(text))).toContain('--encoding');
      expect(withCodes(await read(save(text), { encoding })), encoding).toBe(TREE);
    }
  });

  test.each([
    ['title lines', `Our "categories, by name\nsep=,\n\n${CSV}`],
    ['empty rows', CSV.replaceAll('\n', '\n\n,,\n  \n')],
    ['trailing empty columns', CSV.replaceAll('\n', ',,\n')],
    ['spaces around values', CSV.replace(/[^,\n]+/g, ' $& ')],
    ['spaces around and inside quotes', CSV.replace(/[^,\n]+/g, ' " $& " ')],
    ['other headings', CSV.replace('id,parent,name', 'Unique ID,Parent ID,NAME')],
    ['database headings', CSV.replace('id,parent,name', 'category_id,parent_category_id,category_name')],
    ['a repeated header', CSV.replace('3,1', 'id,parent,name\n3,1')],
    ['children before their parents', 'name,id,parentId\nPoésie – €,2,1\nCrime,3,1\nBooks,1\nMaps,4'],
    ['NULL for a root', CSV.replaceAll(',,', ',NULL,')],
    ['0 for a root', CSV.replaceAll(',,', ',0,')],
    ['its own id for a root', CSV.replace(/(\d),,/g, '$1,$1,')],
    ['parents from a data frame', CSV.replaceAll(',1,', ',1.0,')],
    ['spaces in JSON values', LINES.replace('"Crime"', '" Crime "').replace('"parent":1', '"parent":" 1"')],
    ['JSON with comments and a last comma', `[\n${ROWS.map((row) => `${JSON.stringify(row)}, // a row\n`).join('')}]`],
    ['indented objects, one after another', ROWS.map((row) => JSON.stringify(row, null, 2)).join('\n')],
    ['JSON in an envelope', JSON.stringify({ version: 3, categories: NESTED })],
    ['flat JSON with empty children', JSON.stringify(ROWS.map((row) => ({ ...row, children: [] })))],
    [
      'the same with codes',
      JSON.stringify(ROWS.map(({ id, name, parent }) => ({ code: id, name, parent, children: [] }))),
    ],
    [
      'the same under another heading',
      JSON.stringify(ROWS.map(({ parent, ...row }) => ({ ...row, parent_code: parent, children: [] }))),
    ],
    ['flat JSON in an envelope that has a name', JSON.stringify({ id: 'all', name: 'All', items: ROWS })],
    ['ids before a colon', PATHS.replace(/(\d) - /g, '$1   : ')],
    ['paths with no spaces', PATHS.replaceAll(' > ', '>')],
    ['a column of paths', 'ID;Path\n2;Books > Poésie – €\n3;Books > Crime\n1;Books\n4;Maps'],
  ])('%s', async (_, text) => expect(withCodes(await read(text))).toBe(TREE));
});

test.each([
  ['Łódź', 'windows-1250', '\xa3\xf3d\x9f'],
  ['Café', 'macintosh', 'Caf\x8e'],
  ['„Þú“ €', 'windows-1252', '\x84\xde\xfa\x93 \x80'],
  ['Книги', 'windows-1251', '\xca\xed\xe8\xe3\xe8'],
  ['日本', 'shift_jis', '\x93\xfa\x96\x7b'],
])('%s in %s is refused until that is named, and a byte-order mark wins', async (name, encoding, bytes) => {
  const content = Buffer.from(`A\nA > ${bytes}`, 'latin1');
  expect(await refusal(content)).toMatch(/line 2: not valid UTF-8.* --encoding/);
  expect(spell((await read(content, { encoding })).nodes)).toBe(`A(${name})`);
  expect(spell((await read(`\ufeffA > ${name}`, { encoding })).nodes)).toBe(`A(${name})`);
});

describe('a table with no header', () => {
  const header = ['id', 'parent', 'name'];
  const BODY = CSV.slice(CSV.indexOf('\n') + 1);

  test.each([
    BODY,
    ['```csv', BODY, '```'].join('\n'),
    BODY.replaceAll(',', '\t'),
    `sep=;\n${BODY.replaceAll(',', ';')}`,
    BODY.replaceAll('\n', ',,\n'),
  ])('%j is refused, and with --header loses no row', async (text) => {
    expect(await refusal(text)).toContain('no column is known as the parent');
    expect(withCodes(await read(text, { header }))).toBe(TREE);
  });

  test('is not split inside quotes', async () =>
    expect(withCodes(await read('1;;"a,b,c"', { header }))).toBe('1:a,b,c'));

  test('has the delimiter that fits the headings, and an empty heading leaves a column out', async () => {
    const file = await read('1;;x;Books, old\n2;1;y;Maps, new', { header: ['id', 'parent', '', 'name'] });
    expect([withCodes(file), Object.keys(file.nodes[0])]).toEqual([
      '1:Books, old(2:Maps, new)',
      ['name', 'code', 'children'],
    ]);
  });

  test.each([
    [CSV, header, 'line 1: this looks like a header'],
    [BODY, ['id', 'name'], 'line 1: "Books" has no heading'],
    ['1;a,b\n11;c,d', ['code', 'name'], '",", ";" could each be the delimiter'],
    ['Our range,\n,\n1,A > B', ['id', 'path'], 'line 1: this could be a title or a row'],
    [LINES, header, 'this is JSON'],
  ])('%j with --header %s is refused', async (text, header, reason) =>
    expect(await refusal(text, { header })).toContain(reason),
  );
});

test('007 and 7 stay different, and 0 and NULL are ids where a row has them', async () => {
  const file = await read('id,parent,name\n007,,a\n7,007,b\n0,,c\n8,0,d\nNULL,,e\n9,NULL,f');
  expect(withCodes(file)).toBe('007:a(7:b),0:c(8:d),NULL:e(9:f)');
});

test('a quoted name holds delimiters, quotes and line breaks, and later lines keep their numbers', async () => {
  const text = 'id,parent,name\r\n1,,"a, ""b"" ,\r\nc"\r\n2,,12" vinyl\r\n3,,"x"" ,""y"';
  const { nodes, lines } = await read(text);
  expect(nodes.map((node) => [node.name, lines.get(node)])).toEqual([
    ['a, "b" ,\nc', 2],
    ['12" vinyl', 4],
    ['x" ,"y', 5],
  ]);
});

test('a quoted name may begin with a quote and span lines', async () => {
  const { nodes } = await read('id,parent,name\n1,,"""a\nb"\n2,,"""a\nb"');
  expect(nodes.map(({ name }) => name)).toEqual(['"a\nb', '"a\nb']);
});

test('nested rows stay nested although one has another as its manager', async () => {
  const nodes = [
    { id: 1, name: 'Sales', managerId: 2 },
    { id: 2, name: 'IT', managerId: 7 },
  ];
  expect(spell((await read(JSON.stringify({ id: 0, name: 'All', nodes }))).nodes)).toBe('All(Sales,IT)');
});

test('rows that name their parents and hold a list of items are flat if --parent says so', async () => {
  const text = JSON.stringify(ROWS.map((row) => ({ ...row, items: [{ id: `item ${row.id}`, name: 'Pen' }] })));
  expect(await refusal(text)).toContain('"items" could hold children');
  const file = await read(text, { parent: 'parent' });
  expect([withCodes(file), file.nodes[0].items]).toEqual([TREE, [{ id: 'item 1', name: 'Pen' }]]);
});

test('a long whole number in JSON keeps its digits', async () => {
  const big = '1234567890123456789';
  const { nodes, lines } = await read(
    `[{"id":${big},"parent":null,"name":${big},"ref":[${big}],"size":1e18},\n{"id":2,"parent":${big},"name":"B"}]`,
  );
  const [{ code, name, ref, size, children }] = nodes;
  expect([code, name, `${ref}`, size, lines.get(children[0])]).toEqual([big, big, big, 1e18, 2]);
});

test('the keywords of JSON Schema are no operators', async () => {
  const form = { $schema: 'x', items: { $ref: '#/a' } };
  expect((await read(JSON.stringify({ ...ROWS[0], form }))).nodes[0].form).toEqual(form);
});

test('it says which columns it took, and keeps the others', async () => {
  const { nodes, notes, match } = await read('Nr;Oben;Wort;Parent Name;;Preis\n1;;a;;x;5', {
    id: 'nr',
    parent: 'Oben',
    name: 'Wort',
    key: 'sku',
  });
  expect(nodes).toEqual([{ sku: '1', name: 'a', Preis: '5', children: [] }]);
  expect(match).toEqual({ key: 'sku' });
  expect(notes).toEqual([
    'Read 1 node from CSV in UTF-8, with "Nr" as the id, "Oben" as the parent, "Wort" as the name.',
    'Column 5 has no heading, and is left out.',
  ]);
});

test.each([
  ['A > B > C\nA > Age >5\nA > B\n1914 - 1918 > D\n#1 Hits', 'A(B(C),Age >5),1914 - 1918(D),#1 Hits'],
  ['Age >5\nAge >5 > Toys\nA>B', 'Age >5(Toys),A(B)'],
  ['School > Dress Code, House Name', 'School(Dress Code, House Name)'],
  ['[{"path":"A > B","items":[]}]', 'A(B)'],
  ['[{"name":"A","breadcrumb":"Home > A","children":[]}]', 'A'],
  ['[{"name":"A","path":"/a","items":[]}]', 'A'],
  ['12 - Books > Poetry', 'Books(12:Poetry)'],
  ['{"name":"A","parental":1,"children":[{"name":"B"}]}', 'A(B)'],
  ['[{"path":["A","B > C"]}]', 'A(B > C)'],
])('%j is matched by name', async (text, shape) => {
  const file = await read(text);
  expect([withCodes(file), file.match]).toEqual([shape, { pathField: 'name' }]);
});

test('without ids, parents go by name', async () =>
  expect(spell((await read('Name,Reports To\nB,A\nA,')).nodes)).toBe('A(B)'));

test.each([
  ['id;parent;name\n1;;A\n\n2;9;B', `line 4: no row has the parent's id, "9"`],
  ['id,parent,name\n1,,A\n1,,B', 'line 3: the id "1" is already on line 2'],
  ['id,parent,name\n1,,A\n4,2,D\n2,3,B\n3,2,C', 'line 4: the parents form a cycle: "2", "3", "2"'],
  ['id,parent,name\n,,A', 'line 2: "id" is empty'],
  ['id,parent,name\n1,,', 'line 2: "name" is empty'],
  ['id,parent,name,\n1,,Smith, John,', 'line 2: "John" has no heading'],
  ['id,parent,name\n1,,"A\n2,1,B', 'line 2: a quote opens and never closes'],
  ['id,parent,name\n1,,"A\n2,1,B\n3,1,12" vinyl', 'line 2: a quote opens and never closes'],
  ['id,name,Age > 5\n1,A,y', 'no column is known as the parent'],
  ['A\nA -> B', 'line 2: the names of a path must be separated by ">" alone'],
  ['id,parent,name,name\n1,,A,B', '"name", "name_2" could each be the name. Choose one with --name'],
  ['code,parent,name,code\n1,,A,B', '"code", "code_2" could each be the id'],
  ['id,key,parent,name\n1,a,,A', '"id", "key" could each be the id. Choose one with --id'],
  ['id,parent,title,label\n1,,A,a', '"title", "label" could each be the name. Choose one with --name'],
  ['id,boss,name\n1,,A', 'no column is known as the parent or the path. The columns are "id", "boss", "name"'],
  ['id,parent,name\n', 'no rows'],
  [' \n', 'the file is empty'],
  ['1 - A\n2 - A > B\nA > C', 'line 3: no id is in front'],
  ['1 - A > B\n2 - A > B', 'line 2: the path "A > B" is already on line 1'],
  ['A > B\nA > > C', 'line 2: the path "A >  > C" has an empty name'],
  ['id,path,name\n1,A > B,Pen', 'line 2: "name" is not the last part of the path'],
  ['id,path\n1,A/B\n2,A/B/C', 'Name what joins its names with --separator'],
  [`${LINES}\n\n{"id": 5, \n${LINES}`, 'line 6: not JSON'],
  ['[\n{"id": 1},\n{"id" 2}]', 'line 3, column 7: not JSON: colon expected'],
  [`${LINES}\n{"id": 12345678901234567890, "name": "x"}`, 'line 5: "id" must be text in quotes'],
  [`${LINES}\n{"id": 5, "name": "x", "price": {"$gt": 0}}`, 'line 5: "$gt" is an operator'],
  [`${LINES}\n{"id": 5, "name": "x", "at": {"$date": "soon"}}`, 'is not a valid $date'],
  [
    '[{"name":"A","x":{"y":{}},"children":[\n{"name":"B"},\n{"name":"B"}]}]',
    'line 3: the name "B" is already on line 2',
  ],
  ['[{"id":1}, 2]', 'line 1: a node must be an object'],
  [JSON.stringify([...ROWS, { id: 5, parent: 9, name: 'x' }]), `line 1, column 152: no row has the parent's id`],
  [
    '[{"name":"A","children":[{"name":"B"},{"name":"B"}]}]',
    'line 1, column 39: the name "B" is already on line 1, column 26.',
  ],
  ['[{"id": 1}, {"id" 2}]', 'line 1, column 19: not JSON'],
  [Buffer.concat([Buffer.from('A > voilà\n'), Buffer.from('A > é!', 'latin1')]), 'line 2: not valid UTF-8'],
  [Buffer.concat([Buffer.from('A > KÖLN\n'), Buffer.from('A > é!', 'latin1')]), 'line 2: not valid UTF-8'],
  [Buffer.concat([Buffer.from(CSV), Buffer.from('5,,é!', 'latin1')]), 'line 6: not valid UTF-8'],
  [gzipSync(CSV).subarray(0, 30), 'the gzip data is damaged'],
  [`{"id": 5,\n${LINES}`, 'line 1: not JSON'],
  [`${LINES}\n{"id": 5, "name": "x`, 'line 5, column 19: not JSON: unexpected end of string'],
  [CSV.replace('Crime', 'Cr\0ime'), 'line 4: a NUL character'],
  ['PK\x03\x04', 'Save the sheet as CSV'],
])('%j is refused', async (content, reason) => expect(await refusal(content)).toContain(reason));

test.each(['_id', 'treeInfo', 'treeInfo.depth'])('the heading %s is refused', async (heading) => {
  const reason = `line 2: the heading "${heading}"`;
  expect(await refusal(`Title\nid,parent,name,${heading}\n1,,A,x`, { id: 'id' })).toContain(reason);
  expect(await refusal(`\n{"id":1,"parent":null,"name":"A","${heading}":"x"}`, { id: 'id' })).toContain(reason);
});

test.each([
  ['Seq. No.', 'Seq No'],
  ['a.b', 'a_b'],
  ['$set', '_set'],
  ['__proto__', '__proto___2'],
  ['constructor', 'constructor_2'],
  ['set', 'set_2'],
  ['_execDocumentPreHooks', '_execDocumentPreHooks_2'],
])('the column %s is stored as %s, with a word', async (heading, field) => {
  for (const text of [`id,parent,name,${heading}\n1,,A,x`, `{"id":1,"parent":null,"name":"A","${heading}":"x"}`]) {
    const { nodes, notes } = await read(text);
    expect(nodes).toEqual([{ code: '1', name: 'A', [field]: 'x', children: [] }]);
    expect(notes).toContain(`The column "${heading}" is stored as "${field}".`);
  }
});

test('repeated headings each get a field, and take that of no other column', async () => {
  const { nodes, notes } = await read('id,parent,name,x,x,x_2,x,a.b,a_b,children\n1,,A,1,2,3,4,5,6,7');
  const fields = { x: '1', x_3: '2', x_2: '3', x_4: '4', a_b_2: '5', a_b: '6', children_2: '7' };
  expect(nodes).toEqual([{ code: '1', name: 'A', ...fields, children: [] }]);
  expect(notes).toContain('A further column "x" is stored as "x_3".');
  expect((await read('id,parent,name,name\n1,,A,B', { name: 'name' })).nodes).toMatchObject([
    { name: 'A', name_2: 'B' },
  ]);
});

test('no column is overwritten by the id, the name or the children', async () => {
  expect(await refusal('id,parent,name,code\n1,,A,x', { id: 'id' })).toContain('would overwrite the column "code"');
  expect(await refusal('{"id":1,"parent":null,"name":"A","children":"x"}')).toContain('"children" must be an array');
  const { nodes } = await read('id,parent,name,title\n1,,A,x', { name: 'title' });
  expect(nodes).toMatchObject([{ name: 'x', name_2: 'A' }]);
});

test.each([
  ['itemcode,description,parent\nA,Bike,\nB,Bolt,A\nC,Bolt,A', 'line 4: the name "Bolt" is already on line 3'],
  ['itemcode,description,parent\nA,Bike,\nB,Bolt,A', `line 3: no row has the parent's name, "A"`],
])('where the names serve as ids, the refusal of %j names --id', async (text, reason) => {
  const message = await refusal(text, { name: 'description' });
  expect(message).toContain(reason);
  expect(message).toMatch(/--id.*"itemcode"/);
  expect(withCodes(await read(text, { name: 'description', id: 'itemcode' }))).toMatch(/^A:Bike\(B:Bolt/);
});

test('1,000 levels are read, and more are refused in every format', async () => {
  const formats = [
    (levels) => `id,parent,name\n${times(levels, (index) => `${index + 1},${index},n`).join('\n')}`,
    (levels) => times(levels, () => 'n').join(' > '),
    (levels) => '{"name":"n","children":['.repeat(levels) + ']}'.repeat(levels),
  ];
  for (const make of formats) {
    expect(flat((await read(make(1000))).nodes)).toHaveLength(1000);
    for (const levels of [1001, 20_000]) expect(await refusal(make(levels))).toContain('deeper than 1,000 levels');
  }
});

test('more lines or cells than the limit are refused before they are parsed', async () => {
  expect(await refusal(`id,parent,name${'\nx'.repeat(2_000_001)}`)).toContain('more than 2,000,000 lines');
  expect(await refusal(`id,parent,name\n${','.repeat(20_000_001)}`)).toContain('more than 20,000,000 cells');
  expect(await refusal(`id,parent,name\n1,,"${'"'.repeat(18e6)}" `)).toContain('millions of quotes');
});

test.runIf(isStress)('more than a million nodes are refused in every format', async () => {
  const files = [
    `id,parent,name${'\n1,,a'.repeat(1_000_001)}`,
    '{}\n'.repeat(1_000_001),
    times(500_001, (index) => `${index} > a`).join('\n'),
  ];
  for (const content of files) expect(await refusal(content)).toContain('more than 1,000,000 nodes');
});

test('a file over 128 MB is refused, also after gunzip', async () => {
  const path = fileOf('');
  truncateSync(path, 128 * 2 ** 20 + 1);
  expect((await errorOf(() => readTreeFile(path))).message).toContain('larger than 128 MB, which');
  const megabyte = gzipSync(Buffer.alloc(2 ** 20, '\n'));
  expect(await refusal(Buffer.concat(times(2000, () => megabyte)))).toContain('larger than 128 MB after gunzip');
});
