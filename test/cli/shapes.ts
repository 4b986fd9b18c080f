/** Writes a forest of `{ name, children }` in each shape that people publish. */
import { stringify } from 'csv-stringify/sync';
import { strToU8, zipSync } from 'fflate';

/** Each node with the names down to it, and its rank at each level. */
function* visits(nodes, names = [], ranks = []) {
  for (const [index, { name, children }] of nodes.entries()) {
    const visit = { name, names: [...names, name], ranks: [...ranks, index + 1] };
    yield visit;
    yield* visits(children, visit.names, visit.ranks);
  }
}

const LEVELS = ['L1', 'L2', 'L3', 'L4', 'L5', 'L6'];
const table = (header, flags, cellsOf) => ({ flags, rowsOf: (nodes) => [header, ...[...visits(nodes)].map(cellsOf)] });
const padded = (cells) => LEVELS.map((_, level) => cells[level] ?? '');

/** For forests of up to six levels, in which a node has up to 35 children. */
export const TABLES = {
  levels: table(LEVELS, { levels: LEVELS }, ({ names }) => padded(names)),
  'levels with each name once': table(LEVELS, { levels: LEVELS }, ({ names }) =>
    padded(names.map((name, level) => (level === names.length - 1 ? name : ''))),
  ),
  'levels that are skipped': table(LEVELS, { levels: LEVELS, emptyLevels: 'skip' }, ({ names }) =>
    padded(names.slice(0, -1)).with(-1, names.at(-1)),
  ),
  'levels that are repeated now and then': table(
    LEVELS,
    { levels: LEVELS, emptyLevels: 'repeat' },
    ({ names, ranks }) =>
      padded(names.map((name, level) => (level === names.length - 1 || ranks.at(-1) % 2 ? name : ''))),
  ),
  'level numbers': table(['level', 'name'], { levelNumber: 'level' }, ({ names, name }) => [names.length - 1, name]),
  'padded codes': table(['code', 'name'], { codes: true, padded: true }, ({ ranks, name }) => [
    ranks
      .map((rank) => rank.toString(36))
      .join('')
      .padEnd(LEVELS.length, '0'),
    name,
  ]),
  'dotted codes': table(['code', 'name'], { codes: true, separator: '.' }, ({ ranks, name }) => [
    ranks.join('.'),
    name,
  ]),
  'codes of digits': table(['code', 'name'], { codes: true, padded: false }, ({ ranks, name }) => [
    ranks.map((rank) => `${rank}`.padStart(2, '0')).join(''),
    name,
  ]),
  "the parent's path": table(['name', 'path'], { parentPath: 'path', separator: '/' }, ({ name, names }) => [
    name,
    names.slice(0, -1).join('/'),
  ]),
  'a path': table(['path'], { separator: '/' }, ({ names }) => [names.join('/')]),
};

export const asCsv = (rows, delimiter = ',') => stringify(rows, { delimiter, quoted_match: /[,;|]/ });

export const asOutline = (nodes, indent, marker) =>
  [...visits(nodes)].map(({ name, names }) => `${indent.repeat(names.length - 1)}${marker}${name}\n`).join('');

/**
 * A workbook, written without the library that reads it. A cell is text, a number, or `{ value?, format?, formula? }`.
 * A format that is a number is a built-in one. A sheet whose name starts with a dot is hidden, and `'chart'` is a chart.
 */
export function asWorkbook(sheets, otherParts = {}, { date1904 = false } = {}) {
  const escaped = (text) => text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
  const formats = ['General'];
  const cell = (given) => {
    if (given === '') return '<c/>';
    if (typeof given === 'string') return `<c t="inlineStr"><is><t xml:space="preserve">${escaped(given)}</t></is></c>`;
    const { value = '', format = 'General', formula } = typeof given === 'number' ? { value: given } : given;
    if (!formats.includes(format)) formats.push(format);
    return `<c s="${formats.indexOf(format)}">${formula ? `<f>${formula}</f>` : ''}<v>${value}</v></c>`;
  };
  const row = (cells, index) => `<row r="${index + 1}">${cells.map(cell).join('')}</row>`;
  const schemas = 'http://schemas.openxmlformats.org/officeDocument/2006/relationships';
  const relations = (pairs) =>
    `<Relationships>${pairs.map(([type, to], index) => `<Relationship Id="rId${index}" Type="${schemas}/${type}" Target="${to}"/>`).join('')}</Relationships>`;
  const names = Object.keys(sheets);
  const parts = {
    '[Content_Types].xml': '<Types/>',
    '_rels/.rels': relations([['officeDocument', 'xl/workbook.xml']]),
    'xl/workbook.xml': `<workbook xmlns:r="${schemas}"><workbookPr date1904="${Number(date1904)}"/><sheets>${names.map((name, index) => `<sheet name="${name}" sheetId="${index + 1}" r:id="rId${index}" state="${name.startsWith('.') ? 'hidden' : 'visible'}"/>`).join('')}</sheets></workbook>`,
    'xl/_rels/workbook.xml.rels': relations([
      ...names.map((name, index) => [sheets[name] === 'chart' ? 'chartsheet' : 'worksheet', `${index}.xml`]),
      ['styles', 'styles.xml'],
    ]),
  };
  for (const [index, name] of names.entries())
    parts[`xl/${index}.xml`] =
      sheets[name] === 'chart'
        ? '<chartsheet/>'
        : `<worksheet><sheetData>${sheets[name].map(row).join('')}</sheetData></worksheet>`;
  const numFmts = formats.map((format, index) =>
    typeof format === 'number' ? '' : `<numFmt numFmtId="${164 + index}" formatCode="${escaped(format)}"/>`,
  );
  const cellXfs = formats.map(
    (format, index) => `<xf numFmtId="${typeof format === 'number' ? format : index && 164 + index}"/>`,
  );
  parts['xl/styles.xml'] =
    `<styleSheet><numFmts>${numFmts.join('')}</numFmts><cellXfs>${cellXfs.join('')}</cellXfs></styleSheet>`;
  const entries = Object.entries({ ...parts, ...otherParts }).map(([name, text]) => [name, strToU8(text)]);
  return Buffer.from(zipSync(Object.fromEntries(entries), { level: 1, mtime: '2020-01-01' }));
}
