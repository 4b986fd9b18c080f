/** What CSV and workbooks share: finding the header, and turning the cells below it into rows. */
import { isHierarchical, rolesIn } from './columns.js';
import { BadInput, listed, MAX_NODES, quoted, tooMany } from './errors.js';
import type { Flags } from './flags.js';
import type { Row, Sheet } from './sheet.js';

export const MOST_TITLE_LINES = 30;
/** It surrounds a table that was copied from a Markdown page. */
const CODE_FENCE = /^```\w*$/;

/** One of a table's first lines, which may be its header. A line of text is there once for each delimiter. */
export interface Start {
  readonly cells: readonly string[];
  readonly line: number;
  readonly delimiter?: string;
  /** Set if the cells come from `--header`, so that the line itself is the first row. */
  readonly isGiven?: boolean;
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

/** The table's first line with the headings of `--header`, under the delimiter that fits the most lines to them. */
function withHeadings<Line extends Start>(starts: readonly Line[], cells: readonly string[]): Header<Line> | undefined {
  // Excel reads a first line such as "sep=;" as the delimiter's name.
  const rows = starts.filter((start) => !/^sep=.?$/i.test(start.cells[0] ?? '') || widthOf(start) > 1);
  const fitOf = ({ cells: found }: Start) => {
    // The wrong delimiter cuts a quoted cell in two, and leaves the opening quote in the first half.
    const isCut = found.some((cell) => /[,;|\t]"([^"]|"")*$/.test(cell));
    return found.length < 2 || isCut ? 0 : found.length === cells.length ? 2 : 1;
  };
  const scoreOf = ({ delimiter }: Start) =>
    rows.reduce((sum, row) => sum + (row.delimiter === delimiter ? fitOf(row) : 0), 0);
  const [first, next] = rows.filter(({ line }) => line === rows[0]?.line).sort((a, b) => scoreOf(b) - scoreOf(a));
  if (!first) return undefined;
  if (next && scoreOf(next) > 0 && scoreOf(next) === scoreOf(first))
    throw new BadInput(
      `${listed([`${first.delimiter}`, `${next.delimiter}`])} could each be the delimiter. Add a header.`,
    );
  if (rolesIn(first.cells, { levels: cells }).length > 1)
    throw new BadInput('this looks like a header. Leave --header out, or put one above it.', first.line);
  // With no header below it, only an empty line sets a title apart, and the same may stand after a root.
  const filled = rows.filter((row) => row.delimiter === first.delimiter && widthOf(row) > 0);
  const [afterGap, ...later] = filled.filter(({ line }, index) => line > (filled[index - 1]?.line ?? line) + 1);
  if (afterGap && later.length === 0 && filled.every((row) => row.line >= afterGap.line || widthOf(row) === 1))
    throw new BadInput('this could be a title or a row. Remove it, or the empty line below it.', first.line);
  return { ...first, cells, isGiven: true, roles: [] };
}

/** The first line that names enough columns to make a tree, or else the one that comes closest. */
export function findHeader<Line extends Start>(starts: Iterable<Line>, flags: Flags): Header<Line> | undefined {
  if (flags.header) return withHeadings([...starts], flags.header);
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
export function rowsUnder({ cells: written, line, isGiven }: Start) {
  const headingLine = isGiven ? undefined : line;
  const [counts, taken, repeats] = [new Map<string, number>(), new Set(written), new Map<string, string>()];
  const header = written.map((heading) => {
    let count = (counts.get(heading) ?? 0) + 1;
    while (count > 1 && taken.has(`${heading}_${count}`)) count++;
    counts.set(heading, count);
    if (heading === '' || count === 1) return heading;
    repeats.set(`${heading}_${count}`, heading);
    return `${heading}_${count}`;
  });
  const headings = header.filter((heading) => heading !== '');

  const rows: Row[] = [];
  const unheaded = new Set<number>();
  return {
    add(cells: readonly string[], line: number): void {
      const isHeader = cells.every((cell, index) => cell === (written[index] ?? '')) && cells.length >= headings.length;
      if (isHeader || cells.every((cell) => cell === '') || (cells.length === 1 && CODE_FENCE.test(`${cells[0]}`)))
        return;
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
      return { format, headings, repeats, headingLine, rows, notes };
    },
  };
}
