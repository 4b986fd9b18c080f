/** A sheet of an Excel workbook, with each cell as the text that the sheet shows. */
import { strFromU8, unzipSync } from 'fflate';
import { readXlsx, type Sheet as Worksheet } from 'hucre/xlsx';
import { format, getFormatDateInfo } from 'numfmt';
import { fromCell } from './cells.js';
import { BadInput, listed, MAX_BYTES, quoted, tooLarge, visible } from './errors.js';
import { MOST_TITLE_LINES, rowsUnder, type Start } from './table.js';

const SAVE_AS = 'Save it as .xlsx or CSV.';
/** A part by which each kind of zip archive is known that is a spreadsheet, but cannot be read. */
const OTHER_KINDS = {
  'content.xml': 'an OpenDocument file (.ods)',
  'xl/workbook.bin': 'a binary workbook (.xlsb)',
  'Index/Document.iwa': 'a Numbers file',
};
const LONGEST_EMPTY_DEFLATE = 16;
const DAY_MS = 86_400_000;
const START_OF_1904 = Date.UTC(1904, 0, 1);
/** How many days earlier the usual count of days starts than that of a workbook in the 1904 system. */
const DAYS_BEFORE_1904 = 1462;
const [BOOK, RELATIONS] = ['xl/workbook.xml', 'xl/_rels/workbook.xml.rels'];
/** A currency and its country, as in `[$€-407]`. */
const CURRENCY = /\[\$([^\]"-]*)-[^\]]*\]/g;

/** Whether the file is a zip archive, or the container of Office files before 2007. */
export const isWorkbook = (bytes: Buffer) => /^(504b0304|d0cf11e0)/.test(bytes.toString('hex', 0, 4));

/** Goes by the archive's directory alone. `readXlsx` stops at a part that is larger than the directory says. */
function checkArchive(bytes: Buffer): void {
  if (bytes[0] === 0xd0) {
    const isEncrypted = bytes.includes('EncryptedPackage', 0, 'utf16le');
    const kind = isEncrypted ? 'workbook has a password. Remove that.' : 'is an old Excel workbook (.xls).';
    throw new BadInput(`this ${kind} ${SAVE_AS}`);
  }
  const names = new Set<string>();
  let total = 0;
  unzipSync(bytes, {
    filter({ name, size, originalSize, compression }) {
      // `readXlsx` takes a size of 0 for one that is not known, and would then unzip without this limit.
      if (compression !== 0 && originalSize === 0 && (size === 0 || size > LONGEST_EMPTY_DEFLATE))
        throw new Error(`${name} has no size`);
      names.add(name);
      total += originalSize;
      return false;
    },
  });
  const [, kind] = Object.entries(OTHER_KINDS).find(([part]) => names.has(part)) ?? [];
  if (kind) throw new BadInput(`this is ${kind}. ${SAVE_AS}`);
  if (![...names].some((name) => name.startsWith('xl/')))
    throw new BadInput('this is a zip archive, and no Excel workbook. Unpack it, or save the sheet as CSV.');
  if (total > MAX_BYTES) throw tooLarge(' after unzipping');
}

/** What `readXlsx` does not tell in time: which sheets are charts, on which it fails, and where the days count from. */
function readBook(bytes: Buffer) {
  const parts = unzipSync(bytes, { filter: ({ name }) => name === BOOK || name === RELATIONS });
  const tags = (part: string, name: string): string[] =>
    strFromU8(parts[part] ?? new Uint8Array()).match(new RegExp(`<(\\w+:)?${name}\\s("[^"<]*"|[^"<>])*>`, 'g')) ?? [];
  const idOf = (tag: string) => /[\s:]id=["']([^"']*)/i.exec(tag)?.[1];
  const charts = tags(RELATIONS, 'Relationship').filter((tag) => /\/(chart|dialog|xl\w*Macro)sheet["']/.test(tag));
  const chartIds = new Set(charts.map(idOf));
  return {
    isChart: tags(BOOK, 'sheet').map((tag) => chartIds.has(idOf(tag))),
    firstDay: /date1904=["'](1|true)/.test(tags(BOOK, 'workbookPr').join()) ? DAYS_BEFORE_1904 : 0,
  };
}

const isFilled = (value: unknown) => value != null && (typeof value !== 'string' || value.trim() !== '');

async function chooseSheet(bytes: Buffer, wanted: string | undefined, isChart: readonly boolean[]): Promise<Worksheet> {
  const names: string[] = [];
  const isWanted = ({ name, index }: { name: string; index: number }) => {
    if (isChart[index]) return false;
    names.push(name);
    // Excel allows no two sheets whose names differ only in case.
    return wanted === undefined || name.trim().toLowerCase() === wanted.trim().toLowerCase();
  };
  // It makes a date of any number whose format might be one. Only in the 1904 system can that be undone exactly.
  const { sheets } = await readXlsx(bytes, { readStyles: true, dateSystem: '1904', sheets: isWanted });
  if (wanted !== undefined && sheets.length === 0)
    throw new BadInput(`--sheet names ${quoted(wanted)}, which is not a sheet. The sheets are ${listed(names, 50)}.`);
  const filled = sheets.filter(({ rows }) => rows.some((row) => row.some(isFilled)));
  const shown = filled.filter(({ hidden, veryHidden }) => !hidden && !veryHidden);
  const choices = shown.length > 0 ? shown : filled;
  if (choices.length > 1) {
    const sheetNames = choices.map(({ name }) => name);
    throw new BadInput(`the sheets ${listed(sheetNames, 50)} each have data. Choose one with --sheet.`);
  }
  if (!choices[0]) throw new BadInput(wanted === undefined ? 'the workbook is empty.' : 'the sheet is empty.');
  return choices[0];
}

/** The usual patterns of a date depend on the reader's country, so a date is given in ISO form. */
const isoDate = (days: number) =>
  format(Number.isInteger(days) ? 'yyyy-mm-dd' : 'yyyy-mm-dd"T"hh:mm:ss.000"Z"', days, { throws: false });

function shownAs(value: unknown, givenPattern: string | undefined, firstDay: number): string {
  if (typeof value === 'boolean') return value ? 'TRUE' : 'FALSE';
  const number = value instanceof Date ? (value.getTime() - START_OF_1904) / DAY_MS : value;
  if (typeof number !== 'number') return `${value ?? ''}`;
  // The built-in dates and times of East Asia have no pattern in the file.
  const pattern = givenPattern ?? (value instanceof Date ? (number < 1 ? 'h:mm:ss' : 'yyyy') : 'General');
  // "General" would shorten a long code to 1.23457E+11. A workbook's numbers have 15 digits.
  if (/^(General|@)$/i.test(pattern))
    return `${Number.isSafeInteger(number) ? number : Number(number.toPrecision(15))}`;
  const { type, year, month, day } = getFormatDateInfo(pattern);
  if (year) return isoDate(number + firstDay);
  // The country of a currency does not change the decimal point in Excel, as it would in `format`.
  const plain = type === 'none' ? pattern.replace(CURRENCY, '"$1"') : pattern;
  // A date without a year may be a code such as 1.2, which Excel took for one.
  return format(plain, month || day ? number + firstDay : number, { throws: false, invalid: `${number}` });
}

function* linesIn({ rows, cells: details }: Worksheet, firstDay: number): Generator<Start> {
  for (const [index, values] of rows.entries()) {
    const cells = values.map((value, column) => {
      const { formula, style } = details?.get(`${index},${column}`) ?? {};
      if (formula !== undefined && value === null)
        throw new BadInput('a formula has no saved result. Open the workbook, and save it again.', index + 1);
      if (value instanceof Date && Number.isNaN(value.getTime()))
        throw new BadInput('a number is too large to be read in its format. Save the sheet as CSV.', index + 1);
      return fromCell(shownAs(value, style?.numFmt, firstDay).replace(/\r\n?/g, '\n'));
    });
    if (cells.some((cell) => cell !== '')) yield { cells, line: index + 1 };
  }
}

export async function readWorkbook(bytes: Buffer, wanted: string | undefined) {
  let sheet: Worksheet;
  let book: ReturnType<typeof readBook>;
  try {
    checkArchive(bytes);
    book = readBook(bytes);
    sheet = await chooseSheet(bytes, wanted, book.isChart);
  } catch (error) {
    if (error instanceof BadInput) throw error;
    const [reason = ''] = (error as Error).message.split('. ');
    throw new BadInput(`the workbook cannot be read (${visible(reason.slice(0, 200))}). Save the sheet as CSV.`);
  }
  const starts: Start[] = [];
  for (const start of linesIn(sheet, book.firstDay)) if (starts.push(start) > MOST_TITLE_LINES) break;
  return {
    starts,
    readUnder(header: Start) {
      const rows = rowsUnder(header);
      for (const { cells, line } of linesIn(sheet, book.firstDay)) if (line >= header.line) rows.add(cells, line);
      return rows.toSheet(`the sheet ${quoted(sheet.name)}`);
    },
  };
}
