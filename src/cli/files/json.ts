/** The rows in JSON, flat or nested, and in JSON Lines. */

import { candidates, PLAIN_PARENT, printedColumns, rolesIn } from './columns.js';
import { BadInput, listed, MAX_NODES, quoted, tooMany } from './errors.js';
import type { Columns } from './flags.js';
import { parseValues } from './json-values.js';
import { type Fields, isFields, type Row, type Sheet } from './sheet.js';
import { NO_PARENT } from './values.js';

const CHILDREN = /^(children|child_?nodes|sub_?categories|nodes|items)$/i;

/** Whether the rows have each other as their parents, and no others, under one of the usual headings. */
function nameEachOther(nodes: readonly Fields[], named: Columns): boolean {
  const headings = [...new Set(nodes.flatMap(Object.keys))];
  const valuesIn = (node: Fields, some: string[]) => some.map((key) => node[key]).filter((value) => value != null);
  const [parents, ids] = [candidates('parent', headings, named), candidates('id', headings, named)];
  const textOf = (value: unknown) => (typeof value === 'object' ? JSON.stringify(value) : `${value}`);
  const byId = new Map(nodes.flatMap((node) => valuesIn(node, ids).map((id) => [textOf(id), node])));
  const links = nodes.flatMap((node) => valuesIn(node, parents).map((id) => ({ node, id: textOf(id) })));
  return (
    links.some(({ node, id }) => (byId.get(id) ?? node) !== node) &&
    links.every(({ id }) => id === '' || byId.has(id) || NO_PARENT.test(id))
  );
}

/** The list in an envelope such as `{ "version": 3, "categories": […] }`, or else the value itself. */
function unwrap(value: unknown, named: Columns): unknown {
  if (!isFields(value)) return value;
  const lists = Object.entries(value).filter(([, inner]) => Array.isArray(inner) && inner.some(isFields));
  const [key = '', list] = lists[0] ?? [];
  const roles = rolesIn(Object.keys(value), named);
  const isNode =
    roles.includes('parent') ||
    (roles.length > 0 &&
      CHILDREN.test(key) &&
      (key === 'children' || !nameEachOther((list as unknown[]).filter(isFields), named)));
  return lists.length === 1 && !isNode ? list : value;
}

/** Whether rows that all lack children name their parents. In what `print` wrote, such a field may mean anything. */
function areFlat(nodes: readonly Fields[], named: Columns): boolean {
  if (named.levelNumber !== undefined) return true;
  const isParent = (key: string) => key === named.parent || PLAIN_PARENT.test(key);
  const parents = nodes.flatMap((node) => Object.entries(node).flatMap(([key, id]) => (isParent(key) ? [id] : [])));
  const printedId = printedColumns({ headings: Object.keys(nodes[0] ?? {}), isNested: true })?.id;
  const ids = new Set(nodes.map((node) => printedId && node[printedId]));
  if (printedId !== undefined) return parents.some((parent) => parent === null || ids.has(parent));
  const hasName = (node: Fields) => candidates('name', Object.keys(node), named).length > 0;
  const hasPath = (node: Fields) =>
    candidates('path', Object.keys(node), named).some(
      (key) => named.path !== undefined || (typeof node[key] === 'string' && node[key].includes('>') && !hasName(node)),
    );
  return parents.length > 0 || nameEachOther(nodes, named) || nodes.some(hasPath);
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
  if (nameEachOther(nodes, named)) {
    if (named.parent !== undefined) return undefined;
    throw new BadInput(
      `the rows name their parents, but ${listed([...keys])} could hold children. Call that "children", or pass --parent.`,
    );
  }
  if (keys.size > 1) throw new BadInput(`${listed([...keys])} could each hold the children. Call that one "children".`);
  return [...keys][0];
}

export function readJson(text: string, named: Columns): Sheet {
  const { values, places } = parseValues(text);
  const tops = (values.length === 1 ? [unwrap(values[0], named)] : values).flat();
  const childrenKey = childrenKeyOf(tops.filter(isFields), named);
  const key = childrenKey ?? 'children';

  const rows: Row[] = [];
  const headings = new Set<string>();
  const add = (nodes: readonly unknown[], above?: Row) => {
    for (const node of nodes) {
      const line = places.get(node) ?? above?.line ?? 1;
      if (!isFields(node)) throw new BadInput(`a node must be an object, not ${quoted(JSON.stringify(node))}.`, line);
      const { [key]: children, ...own }: Fields = node;
      const hasNone = children == null || (Array.isArray(children) && children.length === 0);
      if (!hasNone && (!childrenKey || !Array.isArray(children)))
        throw new BadInput(`${quoted(key)} must be an array of objects.`, line);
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
