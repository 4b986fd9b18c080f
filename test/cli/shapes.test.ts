/** Levels, codes, the parent's path, outlines and workbooks, and what a file that needs a flag is told. */
import { gzipSync } from 'node:zlib';
import { zipSync } from 'fflate';
import { describe, expect, test } from 'vitest';
import { NoHierarchy } from '../../src/cli/files/errors.js';
import { BadInput, readTreeFile } from '../../src/cli/files/index.js';
import { flat, spell } from '../support/checker.js';
import { errorOf, times } from '../support/harness.js';
import { asWorkbook } from './shapes.js';
import { useFiles } from './support.js';

const fileOf = useFiles();
const read = (content, flags, name) => readTreeFile(fileOf(content, name), flags);
const shapeOf = async (...args) => spell((await read(...args)).nodes);

async function refusal(...args) {
  const error = await errorOf(() => read(...args));
  expect(error).toBeInstanceOf(BadInput);
  return error;
}

const LEVELS = { levels: ['L1', 'L2', 'L3'] };
const REPEAT = { ...LEVELS, emptyLevels: 'repeat' };
const SKIP = { ...LEVELS, emptyLevels: 'skip' };
const CODES = { codes: true };
const PADDED = { codes: true, padded: true };
const NUMBERED = { levelNumber: 'level' };
const REGIONS = 'L1,L2,L3\nNorth,Aland\nSouth,Bland\n,Freeland\nNorth,Cland';
const BY_SLASHES = { parentPath: 'path', separator: '/' };
/** A table in which each code is its own name. */
const coded = (codes) => `code,name\n${codes.replace(/(\S+) ?/g, '$1,$1\n')}`;

describe('tables', () => {
  test.each([
    ['L1,L2,L3\nA,,\nA,B,\nA,B,C', LEVELS, 'A(B(C))'],
    ['L1,L2,L3\nA,,\n,B,\n,,C\n,D,\nE,,', LEVELS, 'A(B(C),D),E'],
    ['L1,L2,L3\nA,B,C\n,,D\n,E,C\nF,B\nA,B,G', REPEAT, 'A(B(C,D,G),E(C)),F(B)'],
    ['L1,L2,L3\nA,B,C\n,,D\n,E,C\nF,B', LEVELS, 'A(B(C,D),E(C)),F(B)'],
    [REGIONS, REPEAT, 'North(Aland,Cland),South(Bland,Freeland)'],
    [REGIONS, SKIP, 'North(Aland,Cland),South(Bland),Freeland'],
    ['L1,L2,L3\n,,X\nA,B,C\nA,,D', SKIP, 'X,A(B(C),D)'],
    [coded('1000 1100 1110 1010 2000'), PADDED, '1000(1100(1110),1010),2000'],
    [coded('110 11 111 0000 01'), PADDED, '11(110(111)),0000(01)'],
    [coded('1.0.0 1.1.0 1.10.0 1.1.5 10.0.0'), { ...PADDED, separator: '.' }, '1.0.0(1.1.0(1.1.5),1.10.0),10.0.0'],
    [coded('1.0 1.1 2.0'), PADDED, '1.0(1.1),2.0'],
    [coded('10 11 111'), { ...CODES, padded: false }, '10,11(111)'],
    [coded('10 101 20'), CODES, '10(101),20'],
    [
      'level,id,name\n0,P1,Bike\n1,P2,Wheel\n2,P3,Spoke\n1,P4,Seat\n0,P5,Pump',
      NUMBERED,
      'Bike(Wheel(Spoke),Seat),Pump',
    ],
    ['Parts\nName;LEVEL\nA;1\nB;.2\nC;Tier 3\nD;2.00\nC;03', NUMBERED, 'A(B(C),D(C))'],
    ['[{"level":0,"name":"A","items":[]},{"level":1,"name":"B"}]', NUMBERED, 'A(B)'],
    ['Our range, 2020\n\n l3 ;L2; l1\nC;B;A\n;;\nl3;L2;l1\nD; B ;A', LEVELS, 'A(B(C,D))'],
    ['```\nL1,L2,L3\nCafé,A\nCafe\u0301,B\n```', LEVELS, 'Café(A,B)'],
    ['[{"L1":"A","L2":7,"L3":null},{"L2":" B "}]', LEVELS, 'A(7,B)'],
    [coded('01 01.1 01.1.1 02'), CODES, '01(01.1(01.1.1)),02'],
    [coded('1111 11 111 31-33 311 3111 321 34 341'), CODES, '11(111(1111)),31-33(311(3111),321),34(341)'],
    [
      coded('A00–B99 A00-A09 A00 A001 A15-A19 A15 B20 C00'),
      { ...CODES, separator: 'none' },
      'A00–B99(A00-A09(A00(A001)),A15-A19(A15),B20),C00',
    ],
    [coded('1 1.1 1.10 1.2.5 10'), { ...CODES, separator: '.' }, '1(1.1,1.10,1.2.5),10'],
    [coded('1. 1.1. 1.10. 2-4 3.1 30'), { ...CODES, separator: '.' }, '1.(1.1.,1.10.),2-4(3.1),30'],
    [coded('01 01.1 01.11 01.2'), { ...CODES, separator: 'none' }, '01(01.1(01.11),01.2)'],
    [coded('01 01-02 01-02-01 02'), { ...CODES, separator: '-' }, '01(01-02(01-02-01)),02'],
    ['Product code\nCode,Text\n1,A\n11,Label', CODES, 'A(Label)'],
    ['name,path\nMen,\nTops,Men\nTees,Men/Tops', BY_SLASHES, 'Men(Tops(Tees))'],
    ['NAME;Path\nTees;/Men / Tops/\nTops;/Men\nMen;/\nKids;NULL\nTops;Kids', BY_SLASHES, 'Men(Tops(Tees)),Kids(Tops)'],
    ['name,path\nAC/DC,\nLive,AC/DC\n1992,AC/DC/Live', BY_SLASHES, 'AC/DC(Live(1992))'],
    ['name,up\nA,\nB,A\nC,A > B', { parentPath: 'up' }, 'A(B(C))'],
    ['path\n/A/B/\nA/C > D', { path: 'path', separator: '/' }, 'A(B,C > D)'],
    ['A - B\nA - C/D', { separator: ' - ' }, 'A(B,C/D)'],
    ['path\nAC/DC\nQueen', { path: 'path', separator: '>' }, 'AC/DC,Queen'],
  ])('%j with %j', async (text, flags, shape) => expect(await shapeOf(text, flags)).toBe(shape));

  test("the id and the other columns belong to a row's last level", async () => {
    const { nodes, match } = await read('id,L1,L1 Code,L2,L3\n1,A,a,,\n2,,,B,\n3,A,x,B,C', REPEAT);
    expect(flat(nodes).map(({ children, ...own }) => own)).toEqual([
      { code: '1', name: 'A', 'L1 Code': 'a' },
      { code: '2', name: 'B' },
      { code: '3', name: 'C', 'L1 Code': 'x' },
    ]);
    expect(match).toEqual({ key: 'code' });
  });

  test.each([
    ['L1,L2,L3\nA,B\nA,,C', LEVELS, 'line 3: "C" has no parent, as "L2" is empty'],
    ['L1,L2,L3\nA,B\nA,,C', REPEAT, 'Pass --empty-levels skip'],
    [REGIONS, LEVELS, 'line 4: a level is empty here, although line 5 spells "North" out again. Pass --empty-levels'],
    ['L1,L2,L3\nA\nA,B\n,C', LEVELS, 'line 4: a level is empty here, although line 3 spells "A"'],
    ['L1,L2,L3\nA,B,C\n,B,D', LEVELS, 'line 3 spells "B" out again'],
    [coded('1000 1100 1110 2000'), CODES, 'line 3: "1100" need not be a root. Pass --padded'],
    [coded('10 11 111'), CODES, 'so that it is under "10", or else --no-padded'],
    [coded('1000 1100'), { ...CODES, padded: false }, 'no code starts with another'],
    [coded('A B'), CODES, 'no code starts with another'],
    ['level,name\n0,A\n2,B', NUMBERED, 'line 3: this row of level 2 has no parent of level 1'],
    ['level,name\n2,A\n3,B', NUMBERED, 'line 2: this row of level 2 has no parent of level 1'],
    ['level,name\n1,A\n0,B', NUMBERED, 'line 3: level 0 is above that of the first row'],
    ['level,name\n1,A\n1.1,B', NUMBERED, 'line 3: "level" must be a whole number, and is "1.1"'],
    ['level,name\n1,A\n,B', NUMBERED, 'line 3: "level" must be a whole number'],
    ['level,id,name\n0,1,A\n1,1,B', NUMBERED, 'line 3: the id "1" is already on line 2'],
    ['L1,L2,L3\nA,B\nE\n,,C', LEVELS, 'line 4: "C" has no parent, as "L2" is empty'],
    ['L1,L2,L3,x\nA,,,1\n,,,2', LEVELS, 'line 3: the row has a name at none of the levels'],
    ['L1,L2,L3,x\nA,B,,1\n,B,,2', LEVELS, 'line 3: the path "A > B" is already on line 2'],
    ['Eins,Zwei\nA,B', LEVELS, '--levels names "L1", which is not a column. The columns are "Eins", "Zwei"'],
    [coded('1 11 11'), CODES, 'line 4: the id "11" is already on line 3'],
    [coded('1 1 31-33 311'), CODES, 'line 3: the id "1" is already on line 2'],
    [coded('1 1.1 1.10 1'), CODES, 'line 5: the id "1" is already on line 2'],
    [
      coded('1 1.1 1.10 31-33 32-35'),
      { ...CODES, separator: '.' },
      'line 6: the range "32-35" overlaps "31-33" on line 5',
    ],
    ['code,name,_id\n1,a,\n1.1,b,\n1.10,c,', { ...CODES, id: 'code' }, 'line 1: the heading "_id"'],
    [coded('31-33 32-35'), CODES, 'line 3: the range "32-35" overlaps "31-33" on line 2'],
    [coded('1 1.1 1.10'), CODES, 'line 4: "1.10" could be under "1" or under "1.1"'],
    [coded('1 1-1 1-10'), CODES, 'line 4: "1-10" could be under "1" or under "1-1". Pass --separator "-"'],
    ['Nr,name\n1,A', CODES, 'no column is known as the code. Name one with --id'],
    ['name,path\nMen,\nTees,Men/Tpos', BY_SLASHES, `line 3: no row has the parent's path, "Men/Tpos"`],
    ['name,path\nMen,\nTops,Men\nTops,/Men', BY_SLASHES, 'line 4: the path "Men/Tops" is already on line 3'],
    ['id,parent,name\n1,,A', { separator: '/' }, '--separator is for paths and codes'],
    ['id,parent,name\n1,,A', { sheet: 'A' }, 'this is no Excel workbook'],
  ])('%j with %j is refused', async (text, flags, reason) =>
    expect((await refusal(text, flags)).message).toContain(reason),
  );

  test.each([
    ['code,title\nx,A\ny,B', { path: 'code' }, 'No path has a ">", so every node is a root.'],
    ['path\nA > B', { separator: '/' }, 'No path has a "/", so every node is a root.'],
    [
      'L1,L2,L3\nA,Maps\nA,MAPS',
      LEVELS,
      '"Maps" on line 2 and "MAPS" on line 3 differ only in case, and are two nodes.',
    ],
  ])('%j with %j is read with a word', async (text, flags, note) =>
    expect((await read(text, flags)).notes).toContain(note),
  );
});

test.each([
  ['L1,L2,L3\nA,,\nA,B,\nA,B,C', {}, 'The columns are "L1", "L2", "L3"'],
  ['Shop\n\nArea;Group;Kind\nA;;\n;B;\n;;Label', {}, 'The columns are "Area", "Group", "Kind"'],
  ['Row,NAICS,Description\n1,31-33,A\n2,311,B', {}, 'The columns are "Row", "NAICS", "Description"'],
  ['[{"code":"1","name":"A"},{"code":"11","name":"B"}]', {}, 'The columns are "code", "name"'],
  ['code,title\n01,A\n01.1,B', { path: 'code' }, 'no path has a ">"'],
  ['name,path\nMen,\nTops,Men\nTees,Men/Tops', {}, '"path" must be a path'],
  ['id,Parent Path,name\n1,,A\n2,A,B\n3,A > B,C', {}, `no row has the parent's id`],
  ['id,path\n1,A\\B\n2,A\\C', {}, '--separator'],
  ['src/a.ts\nsrc/b.ts', {}, 'is neither JSON'],
])('the shape of %j with %j is not guessed', async (text, flags, reason) => {
  const error = await refusal(text, flags);
  expect([error instanceof NoHierarchy, error.message]).toEqual([true, expect.stringContaining(reason)]);
});

describe('outlines', () => {
  test.each([
    ['- A\n  - B\n    - C\n  - D\n- E', 'A(B(C),D),E'],
    ['A\r\n\tB\r\n\t\tC\r\n\tD\t\r\nE\r\n  F', 'A(B(C),D),E(F)'],
    ['# Shop\n\n<!-- What we sell -->\n// by name\n\n* A\n\n    + [x] B\n\n    + C\n* D\n\n---', 'A(B,C),D'],
    ['Shop\n====\n1. A\n   1. B\n   1.2. C\n2) D', 'A(B,C),D'],
    ['# Shop\n## A\n- B\n  - C\n### D\n- E\n## F\n- B', 'A(B(C),D(E)),F(B)'],
    ['A\n  - B\n  - C\nD', 'A(B,C),D'],
    ['- A\n- B', 'A,B'],
    ['# Summary\n[Preface](p.md)\n- One', '[Preface](p.md),One'],
    ['[A](a.md)\n[B](b.md)\n---\n- C\n  - D\n\n[E](e.md)', '[A](a.md),[B](b.md),C(D),[E](e.md)'],
    ['~~~ Sale ~~~\n  A', '~~~ Sale ~~~(A)'],
    ['# Version 3\n\n  A\n    Age > 5\n    1. FC Köln\n  B', 'A(Age > 5,1. FC Köln),B'],
    ['- Dress Code, House Name\n  - x > y', 'Dress Code, House Name(x > y)'],
    ['Forms\n  Dress Code, House Name\nMaps', 'Forms(Dress Code, House Name),Maps'],
    ['A\n  B\n\nC\n\nD', 'A(B),C,D'],
    ['A\n├── B\n│   └── C\n└── D\n    └── E', 'A(B(C),D(E))'],
    ['A\n  A > B\nC', 'A(B),C'],
  ])('%j', async (text, shape) => expect(await shapeOf(text)).toBe(shape));

  test.each([
    ['A\n\tB\n    C', 'line 3: this line and line 2 mix tabs and spaces'],
    ['A\n    B\n  C', 'line 3: the indent is less than on line 2, and matches no level'],
    ['- A\n  - B\n  - B', 'line 3: the name "B" is already on line 2'],
    ['- A\n  goes on\n- B', 'line 2: "goes on" is no item of the list'],
    ['# Shop\nPreface\n- A\n- B', 'line 2: "Preface" is no item of the list. Give it a bullet, or put "# " in front'],
    ['- A\n  -\n- B', 'line 2: the item has no name'],
    ['Shop\n\nA\n  B\nC', 'line 1: "Shop" could be a title or a root'],
    [times(1001, (level) => `${' '.repeat(level)}n`).join('\n'), 'line 1001: the nesting is deeper than 1,000 levels'],
    ['<?xml version="1.0"?>\n<opml version="2.0"><body/></opml>', 'this is OPML. Save it as a Markdown list'],
  ])('number %# is refused', async (text, reason) => expect((await refusal(text)).message).toContain(reason));
});

describe('workbooks', () => {
  const TABLE = [
    ['id', 'parent', 'name'],
    [1, '', 'A'],
    [2, 1, 'B'],
  ];

  test('a title, empty rows, empty columns, empty sheets and hidden sheets are skipped', async () => {
    const rows = [
      ['Our categories'],
      [],
      ...TABLE.flatMap(([id, ...rest]) => [
        ['', id, '', ...rest],
        ['', ' '],
      ]),
    ];
    const workbook = asWorkbook({ Empty: [['']], Tree: rows, '.Lists': [['x']] });
    const { nodes, lines, notes } = await read(gzipSync(workbook));
    expect([spell(nodes), lines.get(nodes[0])]).toEqual(['A(B)', 5]);
    expect(notes).toEqual([expect.stringContaining('2 nodes from the sheet "Tree"')]);
  });

  test('numbers come out as the sheet shows them, and dates in ISO form', async () => {
    const cells = {
      '01': { value: 1, format: '00' },
      '01.10': { value: 1.1, format: '00.00' },
      '01.02.03': { value: 10203, format: '00\\.00\\.00' },
      123456789012: 123456789012,
      0.3: { value: 0.1 + 0.2, formula: '0.1+0.2' },
      '2.1': { value: 43832, format: 'd\\.m' },
      '2020-01-02': { value: 43832, format: 'dd/mm/yyyy' },
    };
    const { nodes } = await read(asWorkbook({ A: [TABLE[0], ...Object.values(cells).map((id) => [id, '', 'n'])] }));
    expect(nodes.map(({ code }) => code)).toEqual(Object.keys(cells));
  });

  test.each([
    ['12:00', 0.5, '[h]:mm'],
    ['1440:00', 60, '[h]:mm'],
    ['90:00', 0.0625, '[mm]:ss'],
    ['S/ 12.50', 12.5, '[$S/-280A] #,##0.00'],
    ['S/ 60.00', 60, '[$S/-280A] #,##0.00'],
    ['1,212.50 €', 1212.5, '#,##0.00 [$€-407]'],
    ['3 days', 3, '0 "days"'],
    ['18:00', 0.75, '[Yellow]h:mm'],
    ['2024-01-01', 45292, 31],
    ['2024-01-01', 45292, 57],
    ['12:00:00', 0.5, 33],
    ['2024-01-01T06:00:00.000Z', 45292.25, 22],
    ['2028-01-02', 45292, 14, true],
    ['2.1', 45292, 'd\\.m', true],
    ['36:00', 1.5, '[h]:mm', true],
  ])('%s is read from %d in the format %s', async (text, value, format, date1904) => {
    const { nodes } = await read(asWorkbook({ A: [TABLE[0], [1, '', { value, format }]] }, {}, { date1904 }));
    expect(nodes[0].name).toBe(text);
  });

  test('a chart sheet is passed over', async () => {
    const workbook = asWorkbook({ 'Sales > 5': 'chart', Tree: TABLE });
    expect(await shapeOf(workbook)).toBe('A(B)');
    expect((await refusal(workbook, { sheet: 'Sales > 5' })).message).toContain('The sheets are "Tree"');
  });

  test('--sheet picks one of several', async () => {
    const workbook = asWorkbook({
      Notes: [['Read me']],
      Tree: TABLE,
      Levels: [
        ['L1', 'L2'],
        ['C', 'D'],
      ],
    });
    expect((await refusal(workbook)).message).toContain(
      '"Notes", "Tree", "Levels" each have data. Choose one with --sheet',
    );
    expect((await refusal(workbook, { sheet: 'Tre' })).message).toContain('The sheets are "Notes", "Tree", "Levels"');
    expect(await shapeOf(workbook, { sheet: 'tree' })).toBe('A(B)');
    expect(await shapeOf(workbook, { sheet: 'Levels', levels: ['L1', 'L2'] })).toBe('C(D)');
  });

  /** Changes the size that the archive's directory gives for one part. */
  function claiming(size) {
    const workbook = asWorkbook({}, { 'xl/styles.xml': times(100_000, (index) => index).join() });
    workbook.writeUInt32LE(size, workbook.lastIndexOf('xl/styles.xml') - 22);
    return workbook;
  }
  const OLD_OFFICE = Buffer.from('d0cf11e0a1b11ae1', 'hex');

  test.each([
    ['this is an old Excel workbook (.xls). Save it as .xlsx or CSV', OLD_OFFICE],
    ['has a password', Buffer.concat([OLD_OFFICE, Buffer.from('EncryptedPackage', 'utf16le')])],
    ['this is an OpenDocument file', zipSync({ 'content.xml': new Uint8Array(1) })],
    ['this is a zip archive', zipSync({ 'tree.csv': new Uint8Array(1) })],
    ['the workbook cannot be read', asWorkbook({ A: TABLE }).subarray(0, 300)],
    ['the workbook is empty', asWorkbook({ A: [] })],
    ['no row is a header', asWorkbook({ A: [['A']] })],
    ['no column is known as the parent', asWorkbook({ A: [[1, '', 'A']] })],
    ['too large to be read', asWorkbook({ A: [...TABLE, [3, 1, { value: 1e9, format: '[$S/-280A] 0' }]] })],
    ['line 4: a formula has no saved result', asWorkbook({ A: [...TABLE, [3, { formula: 'A2' }, 'C']] })],
    ['larger than 128 MB after unzipping', claiming(128 * 2 ** 20)],
    ['exceeds limit of 100 bytes', claiming(100)],
    ['has no size', claiming(0)],
  ])('a refusal says "%s"', async (reason, bytes) => expect((await refusal(bytes)).message).toContain(reason));
});
