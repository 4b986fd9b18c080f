/** A sheet of an Excel workbook, with each cell as the text that the sheet shows. */
import { unzipSync } from 'fflate';
import { readXlsx, type Sheet as Worksheet } from 'hucre/xlsx';
import { format } from 'numfmt';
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
/** The number by which a workbook knows 1 January 1970. */
const UNIX_DAY = 25_569;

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

const isFilled = (value: unknown) => value != null && (typeof value !== 'string' || value.trim() !== '');

async function chooseSheet(bytes: Buffer, wanted: string | undefined): Promise<Worksheet> {
  const names: string[] = [];
  const isWanted = ({ name }: { name: string }) => {
    names.push(name);
    // Excel allows no two sheets whose names differ only in case.
    return wanted === undefined || name.trim().toLowerCase() === wanted.trim().toLowerCase();
  };
  const { sheets } = await readXlsx(bytes, { readStyles: true, sheets: isWanted });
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

function shownAs(value: unknown, pattern = 'General'): string {
  if (typeof value === 'boolean') return value ? 'TRUE' : 'FALSE';
  // The usual patterns of a date depend on the reader's country. One without a year is a time, or a code such as 1.2.
  if (value instanceof Date && /y/i.test(pattern)) return value.toJSON()?.replace('T00:00:00.000Z', '') ?? '';
  if (value instanceof Date) return shownAs(value.getTime() / DAY_MS + UNIX_DAY, pattern);
  if (typeof value !== 'number') return `${value ?? ''}`;
  // "General" would shorten a long code to 1.23457E+11. A workbook's numbers have 15 digits.
  if (/^(General|@)$/i.test(pattern)) return `${Number.isSafeInteger(value) ? value : Number(value.toPrecision(15))}`;
  return format(pattern, value, { throws: false, invalid: `${value}` });
}

function* linesIn({ rows, cells: details }: Worksheet): Generator<Start> {
  for (const [index, values] of rows.entries()) {
    const cells = values.map((value, column) => {
      const { formula, style } = details?.get(`${index},${column}`) ?? {};
      if (formula !== undefined && value === null)
        throw new BadInput('a formula has no saved result. Open the workbook, and save it again.', index + 1);
      return fromCell(shownAs(value, style?.numFmt).replace(/\r\n?/g, '\n'));
    });
    if (cells.some((cell) => cell !== '')) yield { cells, line: index + 1 };
  }
}

export async function readWorkbook(bytes: Buffer, wanted: string | undefined) {
  let sheet: Worksheet;
  try {
    checkArchive(bytes);
    sheet = await chooseSheet(bytes, wanted);
  } catch (error) {
    if (error instanceof BadInput) throw error;
    const [reason = ''] = (error as Error).message.split('. ');
    throw new BadInput(`the workbook cannot be read (${visible(reason.slice(0, 200))}). Save the sheet as CSV.`);
  }
  const starts: Start[] = [];
  for (const start of linesIn(sheet)) if (starts.push(start) > MOST_TITLE_LINES) break;
  return {
    starts,
    readUnder(header: Start) {
      const rows = rowsUnder(header);
      for (const { cells, line } of linesIn(sheet)) if (line > header.line) rows.add(cells, line);
      return rows.toSheet(`the sheet ${quoted(sheet.name)}`);
    },
  };
}
