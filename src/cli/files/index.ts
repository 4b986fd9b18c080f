/** Reads a tree from CSV, TSV, a workbook, JSON, JSON Lines, a list of paths or an outline, gzipped or not. */
import { adviceFor } from './advice.js';
import { DEFAULT_KEY, describeColumns } from './columns.js';
import { type Entry, indexBy } from './entries.js';
import { type Advice, BadInput, counted, inFile, NoHierarchy, type Place, quoted } from './errors.js';
import { type Columns, type Flags, headingsIn } from './flags.js';
import { readSheet } from './formats.js';
import { buildTree, isFlat, type Tree } from './shapes.js';
import type { Sheet } from './sheet.js';
import { faultOf } from './values.js';
import { warningsFor } from './warnings.js';

export { BadInput, CliError } from './errors.js';

export interface NestedNode {
  /** Only what `print` wrote of a collection without names lacks it. */
  name: string;
  /** The file's id, unless `key` names another field for it. */
  code?: string;
  children: NestedNode[];
  [column: string]: unknown;
}

export interface ReadOptions extends Flags {
  /** The field that gets the file's ids. The default is `'code'`. */
  key?: string | undefined;
}

/** A file that has been read and checked, before its ids have a field. */
export interface ParsedFile extends Tree {
  readonly path: string;
  /** The headings of the columns that have no role. */
  readonly others: readonly string[];
  readonly headingLine: number | undefined;
  /** Sentences that say how the file was read. */
  readonly notes: readonly string[];
}

export interface TreeFile {
  /** The roots, as input for `importTree` or `syncTree`. */
  readonly nodes: NestedNode[];
  /** How `syncTree` can tell the nodes: by their ids if all have one, and otherwise by their names. */
  readonly match: { key: string } | { pathField: 'name' };
  readonly lines: ReadonlyMap<NestedNode, Place>;
  readonly notes: readonly string[];
}

const othersIn = ({ headings }: Sheet, columns: Columns) =>
  headings.filter((heading) => !headingsIn(columns).includes(heading));

function checkHeadings(sheet: Sheet, columns: Columns): void {
  for (const heading of othersIn(sheet, columns)) {
    const fault = heading === 'name' && columns.name ? 'would overwrite the name' : faultOf(heading);
    if (!fault) continue;
    const line = sheet.headingLine ?? sheet.rows.find(({ values }) => Object.hasOwn(values, heading))?.line;
    throw new BadInput(`the heading ${quoted(heading)} ${fault}. Rename or remove that column.`, line);
  }
}

/** The advice that reads the file. If none does, the file has a fault that no flag mends, and that is thrown. */
function tried(sheet: Sheet, advice: readonly Advice[]): Advice[] {
  const faults: BadInput[] = [];
  const good = advice.filter(({ flags }) => {
    try {
      checkHeadings(sheet, buildTree(sheet, flags).columns);
      return true;
    } catch (error) {
      if (!(error instanceof BadInput)) throw error;
      faults.push(error);
      return false;
    }
  });
  if (good.length === 0) throw faults[0];
  return good;
}

/** The tree, unless the flags do not fit the sheet. The error then has those that do, if any are found. */
function treeOf(sheet: Sheet, flags: Flags): Tree {
  let tree: Tree;
  try {
    if (sheet.doubt) throw sheet.doubt;
    if (sheet.rows.length === 0) throw new BadInput('the file has no rows.');
    tree = buildTree(sheet, flags);
  } catch (error) {
    if (!(error instanceof BadInput)) throw error;
    const guesses = error.advice.length > 0 ? error.advice : adviceFor(sheet, flags);
    if (guesses.length === 0) throw error;
    const advice = tried(sheet, guesses);
    if (error instanceof NoHierarchy)
      throw new BadInput('this shape of file is never guessed, and needs a flag.', sheet.headingLine, advice);
    throw new BadInput(error.message, error.line, advice);
  }
  checkHeadings(sheet, tree.columns);
  const advice = tree.columns.path !== undefined && isFlat(tree) ? adviceFor(sheet, flags) : [];
  if (advice.length === 0) return tree;
  const reason = `no path has a ">", so every node would be a root. If that is meant, pass --separator ">".`;
  throw new BadInput(reason, sheet.headingLine, advice);
}

export async function parseFile(path: string, flags: Flags = {}): Promise<ParsedFile> {
  try {
    const sheet = await readSheet(path, flags);
    const tree = treeOf(sheet, flags);
    const roles = sheet.hasNoHeader ? '' : `, with ${describeColumns(tree.columns)}`;
    const summary = `Read ${counted(tree.entries.length, 'node')} from ${sheet.format}${roles}.`;
    const notes = [summary, ...(sheet.notes ?? []), ...warningsFor(tree, flags)];
    return { ...tree, path, others: othersIn(sheet, tree.columns), headingLine: sheet.headingLine, notes };
  } catch (error) {
    throw inFile(path, error);
  }
}

export function toNodes(file: ParsedFile, key = DEFAULT_KEY): TreeFile {
  const { columns, entries, notes } = file;
  try {
    if (columns.id !== undefined && file.others.includes(key)) {
      // An `_id` only links the rows of an export, so a node that has a key of its own keeps it.
      if (columns.id === '_id') indexBy(entries, key, ({ id, fields }) => fields[key] ?? id);
      else {
        const advice = 'Name another field for them with --key, or take this column with --id.';
        throw new BadInput(`the ids would overwrite the column ${quoted(key)}. ${advice}`, file.headingLine);
      }
    }
  } catch (error) {
    throw inFile(file.path, error);
  }
  const lines = new Map<NestedNode, Place>();
  const toNode = ({ line, id, fields, children }: Entry): NestedNode => {
    const ownKey = id === undefined ? {} : { [key]: fields[key] ?? id };
    const node = { ...fields, ...ownKey, children: children.map(toNode) } as NestedNode;
    lines.set(node, line);
    return node;
  };
  const hasIds = entries.every(({ id }) => id !== undefined);
  return { nodes: file.roots.map(toNode), match: hasIds ? { key } : { pathField: 'name' }, lines, notes };
}

/** Throws a `CliError`, whose message names the file, the line and the cause. */
export async function readTreeFile(path: string, options: ReadOptions = {}): Promise<TreeFile> {
  return toNodes(await parseFile(path, options), options.key);
}
