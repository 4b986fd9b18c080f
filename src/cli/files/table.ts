/** What CSV and workbooks share: finding the header, and turning the cells below it into rows. */
import { isHierarchical, rolesIn } from './columns.js';
import { BadInput, MAX_NODES, quoted, tooMany } from './errors.js';
import type { Flags } from './flags.js';
import type { Row, Sheet } from './sheet.js';

export const MOST_TITLE_LINES = 30;
/** It ends a table that was copied from a Markdown page. */
const CODE_FENCE = '```';

/** One of a table's first lines, which may be its header. A line of text is there once for each delimiter. */
export interface Start {
  readonly cells: readonly string[];
  readonly line: number;
  readonly delimiter?: string;
}

export type Header<Line extends Start = Start> = Line & { readonly roles: readonly string[] };

const widthOf = ({ cells }: Start) => cells.filter((cell) => cell !== '').length;

/** The first of the lines with the most filled cells, under the delimiter that splits the most lines. */
function widest<Line extends Start>(starts: readonly Line[]): Line | undefined {
  const split = starts.filter(({ cells }) => cells.length > 1);
  const votesFor = ({ delimiter }: Start) => split.filter((other) => other.delimiter === delimiter).length;
  const wide = split.filter((start) => widthOf(start) > 1);
  return wide.sort((a, b) => votesFor(b) - votesFor(a) || widthOf(b) - widthOf(a))[0];
}

/** The first line that names enough columns to make a tree, or else the one that comes closest. */
export function findHeader<Line extends Start>(starts: Iterable<Line>, flags: Flags): Header<Line> | undefined {
  const seen: Header<Line>[] = [];
  let best: Header<Line> | undefined;
  for (const start of starts) {
    if (best && start.line > best.line && best.roles.length > 1 && best.roles.some(isHierarchical)) break;
    const header = { ...start, roles: rolesIn(start.cells, flags) };
    seen.push(header);
    if (header.roles.length > (best?.roles.length ?? 0)) best = header;
  }
  // One word such as "Label" or "Product code" may as well stand in a title or in a row of data.
  return best && (best.roles.length > 1 || best.roles.some(isHierarchical)) ? best : (widest(seen) ?? best);
}

/** Takes the lines of a table one by one, so that no second copy of it is held. */
export function rowsUnder({ cells: header, line: headingLine }: Start) {
  const headings = header.filter((heading) => heading !== '');
  const repeated = headings.find((heading, index) => headings.indexOf(heading) < index);
  if (repeated) throw new BadInput(`two columns have the heading ${quoted(repeated)}. Rename one.`, headingLine);

  const rows: Row[] = [];
  const unheaded = new Set<number>();
  return {
    add(cells: readonly string[], line: number): void {
      const isHeader = cells.every((cell, index) => cell === (header[index] ?? '')) && cells.length >= headings.length;
      if (isHeader || cells.every((cell) => cell === '') || (cells.length === 1 && cells[0] === CODE_FENCE)) return;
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
    },

    toSheet(format: string): Sheet {
      const notes = [...unheaded].map((column) => `Column ${column} has no heading, and is left out.`);
      return { format, headings, headingLine, rows, notes };
    },
  };
}
