/** CSV and TSV. */
import { CsvError, type Options, parse } from 'csv-parse/sync';
import { fromCell } from './cells.js';
import { type Columns, rolesIn } from './columns.js';
import { BadInput } from './failure.js';
import { limitCount, MAX_NODES, MAX_VALUES, tooMany } from './limits.js';
import type { Row, Sheet } from './sheet.js';
import { linesOf } from './text.js';
import { quoted } from './wording.js';

const DELIMITERS = [',', ';', '\t', '|'];
const MOST_TITLE_LINES = 30;
const LONGEST_HEADER = 2 ** 16;
const LONGEST_ROW = 2 ** 24;
const UNCLOSED = 'a quote opens and never closes.';

export interface Header {
  readonly delimiter: string;
  readonly cells: readonly string[];
  readonly roles: readonly string[];
  readonly line: number;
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

/** The first line that names enough columns to make a tree, or else the one that comes closest. */
export function findHeader(text: string, named: Columns): Header | undefined {
  let best: Header | undefined;
  let tried = 0;
  for (const { line, offset } of linesOf(text)) {
    for (const delimiter of DELIMITERS) {
      const cells = firstRow(text.slice(offset, offset + LONGEST_HEADER), delimiter);
      const roles = rolesIn(cells, named);
      if (roles.length > (best?.roles.length ?? 0)) best = { delimiter, cells, roles, line, offset };
    }
    const isEnough = best && best.roles.length > 1 && best.roles.some((role) => role === 'parent' || role === 'path');
    if (isEnough || ++tried > MOST_TITLE_LINES) break;
  }
  return best;
}

export function readTable(text: string, { delimiter, cells: header, line: headingLine, offset }: Header): Sheet {
  const headings = header.filter((heading) => heading !== '');
  const repeated = headings.find((heading, index) => headings.indexOf(heading) < index);
  if (repeated) throw new BadInput(`two columns have the heading ${quoted(repeated)}. Rename one.`, headingLine);

  limitCount(text, delimiter, MAX_VALUES, 'cells');
  const rows: Row[] = [];
  const unheaded = new Set<number>();
  let nextLine = headingLine;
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
    const cells = record.map(fromCell);
    const isHeader = cells.every((cell, index) => cell === (header[index] ?? '')) && cells.length >= headings.length;
    if (isHeader || cells.every((cell) => cell === '')) return null;
    const entries: [string, string][] = [];
    for (const [index, cell] of cells.entries()) {
      const heading = header[index];
      if (cell === '') continue;
      if (heading) entries.push([heading, cell]);
      else if (cells.length <= header.length) unheaded.add(index + 1);
      else
        throw new BadInput(`${quoted(cell)} has no heading. Put quotes around a value with a delimiter in it.`, line);
    }
    if (rows.push({ line, values: Object.fromEntries(entries) }) > MAX_NODES) throw tooMany(line);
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
  const notes = [...unheaded].map((column) => `Column ${column} has no heading, and is left out.`);
  return { format: delimiter === '\t' ? 'TSV' : 'CSV', headings, headingLine, rows, notes };
}
