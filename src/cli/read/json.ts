/** JSON, flat or nested, and JSON Lines. */
import { BadInput } from '../failure.js';
import { listed, quoted, visible } from '../wording.js';
import { type Columns, PLAIN_PARENT, printedColumns, rolesIn } from './columns.js';
import { limitCount, MAX_LEVELS, MAX_NODES, MAX_VALUES, tooDeep, tooMany } from './limits.js';
import { type Fields, isFields, type Row, type Sheet } from './sheet.js';
import { lineAt } from './text.js';

const CHILDREN = /^(children|child_?nodes|sub_?categories|nodes|items)$/i;
/** A level takes an object and an array, and a node's own fields may nest too. */
const MOST_OPEN_BRACKETS = 2 * MAX_LEVELS + 100;
const MOST_BRACKETS = 6 * MAX_NODES;

interface Piece {
  readonly source: string;
  readonly line: number;
  /** The line of each `{`. */
  readonly objectLines: number[];
}

/** Cuts the text into its top-level values. `JSON.parse` would know no lines, and no limits. */
function* piecesOf(text: string): Generator<Piece> {
  let [line, depth, brackets, start, startLine] = [1, 0, 0, 0, 1];
  let objectLines: number[] = [];
  let isInString = false;
  let commaLine = 0;
  for (let at = 0; at < text.length; at++) {
    const character = text.charAt(at);
    if (!isInString && character > ' ') {
      if (commaLine && character === ']') throw new BadInput('not JSON: a comma follows the last item.', commaLine);
      commaLine = character === ',' ? line : 0;
    }
    if (character === '\n') {
      line++;
      isInString = false;
    } else if (isInString) {
      if (character === '\\') at++;
      else if (character === '"') isInString = false;
    } else if (character === '{' || character === '[') {
      if (depth === 0) [start, startLine, objectLines] = [at, line, []];
      if (++depth > MOST_OPEN_BRACKETS) throw tooDeep(line);
      if (++brackets > MOST_BRACKETS) throw tooMany(line);
      if (character === '{') objectLines.push(line);
    } else if (depth === 0) {
      if (/\S/.test(character)) throw new BadInput(`not JSON: ${quoted(character)} is outside any object.`, line);
    } else if (character === '"') isInString = true;
    else if ((character === '}' || character === ']') && --depth === 0)
      yield { source: text.slice(start, at + 1), line: startLine, objectLines };
  }
  if (depth > 0) yield { source: text.slice(start), line: startLine, objectLines };
}

function parsePiece({ source, line }: Piece, isFirst: boolean): unknown {
  try {
    return JSON.parse(source);
  } catch (error) {
    const [reason = '', position] = (error as Error).message.split(/(?: in JSON)? at position (\d+)/);
    // A broken row of JSON Lines is noticed only on the line after it.
    const isRow = !isFirst || /^\{.*\n\{/.test(source);
    const within = position === undefined ? undefined : line - 1 + lineAt(source, Number(position));
    throw new BadInput(`not JSON: ${visible(reason.replace(/\s+/g, ' '))}.`, isRow ? line : within);
  }
}

function noteLines(value: unknown, lines: Iterator<number>, lineOf: Map<unknown, number>): void {
  if (typeof value !== 'object' || value === null) return;
  if (!Array.isArray(value)) lineOf.set(value, lines.next().value);
  for (const inner of Object.values(value)) noteLines(inner, lines, lineOf);
}

/** The list in an envelope such as `{ "version": 3, "categories": […] }`, or else the value itself. */
function unwrap(value: unknown, named: Columns): unknown {
  if (!isFields(value)) return value;
  const lists = Object.entries(value).filter(([, inner]) => Array.isArray(inner) && inner.some(isFields));
  const [key = '', list] = lists[0] ?? [];
  const roles = rolesIn(Object.keys(value), named);
  const isNode = roles.includes('parent') || (roles.length > 0 && CHILDREN.test(key));
  return lists.length === 1 && !isNode ? list : value;
}

/** Whether rows that all lack children name their parents. In what `print` wrote, such a field may mean anything. */
function areFlat(nodes: readonly Fields[], named: Columns): boolean {
  const isParent = (key: string) => key === named.parent || PLAIN_PARENT.test(key);
  const parents = nodes.flatMap((node) => Object.entries(node).flatMap(([key, id]) => (isParent(key) ? [id] : [])));
  const printedId = printedColumns({ headings: Object.keys(nodes[0] ?? {}), isNested: true })?.id;
  const ids = new Set(nodes.map((node) => printedId && node[printedId]));
  return parents.some((parent) => printedId === undefined || parent === null || ids.has(parent));
}

function childrenKeyOf(nodes: readonly Fields[], named: Columns): string | undefined {
  const keys = new Set<string>();
  let hasChildren = false;
  for (const node of nodes) {
    for (const [key, value] of Object.entries(node)) {
      if (!Array.isArray(value) || !CHILDREN.test(key) || !value.every((child) => typeof child === 'object')) continue;
      keys.add(key);
      hasChildren ||= value.length > 0;
    }
  }
  if (keys.size === 0 || (!hasChildren && areFlat(nodes, named))) return undefined;
  if (keys.has('children')) return 'children';
  if (keys.size > 1) throw new BadInput(`${listed([...keys])} could each hold the children. Call that one "children".`);
  return [...keys][0];
}

export function readJson(text: string, named: Columns): Sheet {
  limitCount(text, ',', MAX_VALUES, 'values');
  const lineOf = new Map<unknown, number>();
  const values: unknown[] = [];
  for (const piece of piecesOf(text)) {
    const value = parsePiece(piece, values.length === 0);
    noteLines(value, piece.objectLines.values(), lineOf);
    values.push(value);
  }
  const tops = (values.length === 1 ? [unwrap(values[0], named)] : values).flat();
  const childrenKey = childrenKeyOf(tops.filter(isFields), named);

  const rows: Row[] = [];
  const headings = new Set<string>();
  const add = (nodes: readonly unknown[], above?: Row) => {
    for (const node of nodes) {
      if (!isFields(node))
        throw new BadInput(`a node must be an object, not ${quoted(JSON.stringify(node))}.`, above?.line);
      const line = lineOf.get(node) ?? 1;
      const { [childrenKey ?? 'children']: children, ...own }: Fields = node;
      const hasNone = children == null || (Array.isArray(children) && children.length === 0);
      if (!hasNone && (!childrenKey || !Array.isArray(children)))
        throw new BadInput(`${quoted(childrenKey ?? 'children')} must be an array of objects.`, line);
      for (const heading of Object.keys(own)) headings.add(heading);
      const row = { line, values: own, above };
      if (rows.push(row) > MAX_NODES) throw tooMany(line);
      if (!hasNone) add(children as unknown[], row);
    }
  };
  add(tops);
  const format = values.length > 1 ? 'JSON Lines' : 'JSON';
  return { format, headings: [...headings], rows, isNested: childrenKey !== undefined };
}
