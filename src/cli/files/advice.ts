/**
 * Finds the flags that a refused file needs. A shape is never guessed in silence: the rows must show signs of it, and a
 * trial with its flags must give a tree, and even then it is only advice.
 */
import { parentsByCode } from './codes.js';
import { candidates, levelHeadings } from './columns.js';
import { type Advice, BadInput, quoted } from './errors.js';
import { type Flags, NO_SEPARATOR } from './flags.js';
import { splitPath, USUAL_SEPARATOR } from './paths.js';
import { buildTree, isFlat } from './shapes.js';
import type { Sheet } from './sheet.js';

const MOST_COLUMNS = 50;
/** Longer ones come first, where they hold a shorter one. */
const PLAIN_SEPARATORS = ['->', '=>', '>>', USUAL_SEPARATOR, '::', '»', '›', '→', '|', '\\', ' / ', '/'];
/** These are common in names too. */
const WEAK_SEPARATORS = [':', ';', ',', '.'];

interface Column {
  readonly heading: string;
  /** '' for an empty cell. */
  readonly cells: readonly string[];
}

interface Clues {
  readonly sheet: Sheet;
  readonly columns: readonly Column[];
  /** What the user has said. */
  readonly flags: Flags;
}

const share = (cells: readonly string[], test: (cell: string) => boolean) => cells.filter(test).length / cells.length;
const hasLetters = (text: string) => /\p{L}/u.test(text);
const isKnownAs = (role: 'id' | 'name' | 'path' | 'parent', { sheet, flags }: Clues, { heading }: Column) =>
  candidates(role, sheet.headings, flags).includes(heading);
const separatorFlag = (separator: string) => (separator === USUAL_SEPARATOR ? {} : { separator });

/** The column of names beside this one, and the flag for it if its heading does not tell. */
function namesBeside(clues: Clues, taken: Column): { cells: readonly string[]; name: string | undefined } | undefined {
  const others = clues.columns.filter((column) => column !== taken);
  const known = others.filter((column) => isKnownAs('name', clues, column));
  const column = known[0] ?? others.find(({ cells }) => !cells.includes('') && share(cells, hasLetters) > 0.5);
  return column && { cells: column.cells, name: known.length === 1 ? clues.flags.name : column.heading };
}

function* asParentPaths(clues: Clues, columns: readonly Column[]): Generator<Advice> {
  for (const column of columns) {
    const { heading, cells } = column;
    const { cells: names = [], name } = namesBeside(clues, column) ?? {};
    const isName = new Set(names);
    const used = [...PLAIN_SEPARATORS, ...WEAK_SEPARATORS].filter((each) => cells.some((cell) => cell.includes(each)));
    for (const separator of new Set([...used, USUAL_SEPARATOR])) {
      if (!cells.some((cell) => isName.has(splitPath(cell, separator).join(separator)))) continue;
      const flags = { name, parentPath: heading, ...separatorFlag(separator) };
      yield { condition: `If ${quoted(heading)} holds the parent's path`, flags };
    }
  }
}

function* asPaths(clues: Clues): Generator<Advice> {
  for (const column of clues.columns) {
    const { heading, cells } = column;
    const isKnown = isKnownAs('path', clues, column);
    for (const separator of [...PLAIN_SEPARATORS, ...WEAK_SEPARATORS]) {
      const deep = cells.filter((cell) => cell.includes(separator));
      const isPlain = isKnown ? PLAIN_SEPARATORS.includes(separator) : separator === USUAL_SEPARATOR;
      if (deep.length === 0 || (2 * deep.length < cells.length && !(isKnown && isPlain))) continue;
      // Dates and prices have separators too, but no row of theirs is the start of another.
      const paths = new Set(isPlain ? [] : cells.map((cell) => splitPath(cell, separator).join()));
      if (!isPlain && !deep.some((cell) => paths.has(splitPath(cell, separator).slice(0, -1).join()))) continue;
      const flags = { path: clues.sheet.hasNoHeader ? undefined : heading, ...separatorFlag(separator) };
      yield { condition: `If ${quoted(separator)} joins the names of a path`, flags };
    }
  }
}

/** Among the numbers from 1 to 100, most have a prefix too. */
function areSerialNumbers(cells: readonly string[]): boolean {
  const isDense = cells.every((cell) => /^(0|[1-9]\d*)$/.test(cell) && Number(cell) <= 2 * cells.length);
  return isDense && cells.some((cell, index) => index > 0 && cell < (cells[index - 1] as string));
}

function* asCodes(clues: Clues): Generator<Advice> {
  const known = clues.columns.filter((column) => isKnownAs('id', clues, column));
  for (const column of clues.flags.id === undefined ? new Set([...known, ...clues.columns]) : known) {
    const { heading, cells } = column;
    const looksLikeCodes = known.includes(column) || share(cells, (cell) => /^\S*\d\S*$/.test(cell)) > 0.5;
    if (!looksLikeCodes || cells.includes('') || areSerialNumbers(cells)) continue;
    const entries = cells.map((id) => ({ id, line: 0, fields: {}, children: [] }));
    const { parents } = parentsByCode(entries, NO_SEPARATOR);
    const names = namesBeside(clues, column);
    if (!names || 3 * parents.size < cells.length || new Set(cells).size < cells.length) continue;
    const id = known.length === 1 && known[0] === column ? clues.flags.id : heading;
    const condition = `If each code in ${quoted(heading)} starts with that of its parent`;
    yield { condition, flags: { id, name: names.name, codes: true } };
  }
}

/** Whether `next` divides the last of these levels: a name has two others beside it, or stands alone further right. */
function continues(levels: readonly Column[], next: Column): boolean {
  const last = levels.at(-1) as Column;
  return next.cells.some((cell, row) => {
    if (cell === '' || row === 0) return false;
    if (last.cells[row] === '') return levels.every(({ cells }) => cells[row] === '');
    return cell !== next.cells[row - 1] && levels.every(({ cells }) => cells[row] === cells[row - 1]);
  });
}

/** The longest run of columns in which each divides the one before it. */
function staircase(columns: readonly Column[]): string[] {
  const runs: Column[][] = [];
  for (const column of columns) {
    const run = runs.at(-1);
    if (run && continues(run, column)) run.push(column);
    else runs.push([column]);
  }
  return (runs.sort((a, b) => b.length - a.length)[0] ?? []).map(({ heading }) => heading);
}

function* asLevels(levels: readonly string[]): Generator<Advice> {
  if (levels.length > 1) yield { condition: 'If there is a column for each level', flags: { levels } };
}

function* guesses(clues: Clues): Generator<Advice> {
  const { sheet, columns, flags } = clues;
  if (sheet.hasNoHeader) return yield* asPaths(clues);
  const parents = columns.filter(
    (column) =>
      candidates('parentPath', [column.heading], flags).length > 0 ||
      (flags.path === undefined && flags.parentPath === undefined && isKnownAs('parent', clues, column)),
  );
  // A table that names the parents has its shape, whatever else its columns look like.
  if (parents.length > 0) return yield* asParentPaths(clues, parents);
  yield* asLevels(levelHeadings(sheet.headings));
  yield* asParentPaths(clues, columns);
  yield* asCodes(clues);
  yield* asPaths(clues);
  const isOfNames = (column: Column) =>
    column.cells.some(hasLetters) && candidates('id', [column.heading], {}).length === 0;
  yield* asLevels(staircase(columns.filter(isOfNames)));
}

export function adviceFor(sheet: Sheet, flags: Flags): readonly Advice[] {
  if (sheet.isNested || flags.levels || flags.codes || flags.separator !== undefined) return [];
  const textOf = (value: unknown) => (typeof value === 'string' || typeof value === 'number' ? `${value}`.trim() : '');
  const columns = sheet.headings.slice(0, MOST_COLUMNS).map((heading) => ({
    heading,
    cells: sheet.rows.map(({ values }) => textOf(values[heading])),
  }));
  // A first row of data that was taken for the header would be lost.
  const isData = ({ heading, cells }: Column) => !hasLetters(heading) || cells.includes(heading);
  if (sheet.doubt && !sheet.hasNoHeader && columns.some(isData)) return [];

  for (const guess of guesses({ sheet, columns, flags })) {
    const trial = { id: flags.id, sheet: flags.sheet, ...guess.flags };
    try {
      if (!isFlat(buildTree(sheet, trial))) return [{ ...guess, flags: trial }];
    } catch (error) {
      if (!(error instanceof BadInput)) throw error;
      if (error.advice.length > 0) return error.advice;
    }
  }
  return [];
}
