/** CSV and TSV. */
import { CsvError, type Options, parse } from 'csv-parse/sync';
import { fromCell } from './cells.js';
import { BadInput, limitCount, MAX_VALUES } from './errors.js';
import type { Sheet } from './sheet.js';
import { MOST_TITLE_LINES, rowsUnder, type Start } from './table.js';
import { linesOf } from './text.js';

const DELIMITERS = [',', ';', '\t', '|'];
const LONGEST_HEADER = 2 ** 16;
const LONGEST_ROW = 2 ** 24;
const UNCLOSED = 'a quote opens and never closes.';

export interface CsvStart extends Start {
  readonly delimiter: string;
  readonly offset: number;
}

function dialect(delimiter: string): Options {
  // A quote inside a bare cell, as in 12" vinyl, is text.
  return { delimiter, record_delimiter: '\n', ltrim: true, relax_quotes: true, relax_column_count: true };
}

/** The parser takes a quote for the closing one only if the delimiter follows at once. */
function withoutPadding(text: string, delimiter: string): string {
  const cell = new RegExp(`(?<=^|[${delimiter}\n])( *"[^"]*(?:""[^"]*)*") *(?=[${delimiter}\n]|$)`, 'g');
  return text.includes('" ') ? text.replace(cell, '$1') : text;
}

function firstRow(text: string, delimiter: string): string[] {
  try {
    return (parse(withoutPadding(text, delimiter), { ...dialect(delimiter), to: 1 })[0] ?? []).map(fromCell);
  } catch {
    return [];
  }
}

export function* startsOf(text: string): Generator<CsvStart> {
  let tried = 0;
  for (const { line, offset } of linesOf(text)) {
    for (const delimiter of DELIMITERS)
      yield { cells: firstRow(text.slice(offset, offset + LONGEST_HEADER), delimiter), line, delimiter, offset };
    if (++tried > MOST_TITLE_LINES) return;
  }
}

export function readCsv(text: string, header: CsvStart): Sheet {
  const { delimiter, offset } = header;
  const rows = rowsUnder(header);
  limitCount(text, delimiter, MAX_VALUES, 'cells');
  let nextLine = header.line;
  let [body, checkedUpTo] = ['', 0];
  /** The parser keeps an opening quote as text if a later one does not end the cell, and with it the rows in between. */
  const isUnclosed = (cell: string) => {
    if (!cell.startsWith('"') || !cell.includes('\n')) return false;
    checkedUpTo = body.indexOf(`"${cell.replaceAll('"', '""')}"`, checkedUpTo);
    return checkedUpTo < 0;
  };
  const take = (record: string[]) => {
    const line = nextLine;
    if (record.some(isUnclosed)) throw new BadInput(UNCLOSED, line);
    nextLine += record.join('').split('\n').length;
    rows.add(record.map(fromCell), line);
    return null;
  };
  try {
    body = withoutPadding(text.slice(offset), delimiter);
    parse(body, { ...dialect(delimiter), max_record_size: LONGEST_ROW, on_record: take });
  } catch (error) {
    if (error instanceof RangeError) throw new BadInput('a cell holds millions of quotes, and cannot be read.');
    if (!(error instanceof CsvError)) throw error;
    const isTooLong = error.code === 'CSV_MAX_RECORD_SIZE';
    throw new BadInput(isTooLong ? 'the row is longer than 16 MB.' : UNCLOSED, nextLine);
  }
  return rows.toSheet(delimiter === '\t' ? 'TSV' : 'CSV');
}
