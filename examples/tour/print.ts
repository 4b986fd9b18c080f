import { formatTree, type TreeModel } from '../../src/index.js';

export type DemoModel = TreeModel<{ _id: string; name: string }>;

export async function loadInOrder(Node: DemoModel) {
  return Node.find().sort('treeInfo.nvDivDv').lean();
}

export type Listed = Awaited<ReturnType<typeof loadInOrder>>[number];

export function keyOf({ treeInfo }: Pick<Listed, 'treeInfo'>): string {
  return `${treeInfo.nv}/${treeInfo.dv}`;
}

export function rekeyed(now: readonly Listed[], before: readonly Listed[]): Map<string, string> {
  const keys = new Map(before.map((node) => [node._id, keyOf(node)]));
  const changed = now.filter((node) => keys.has(node._id) && keys.get(node._id) !== keyOf(node));
  return new Map(changed.map((node) => [node._id, keys.get(node._id) as string]));
}

interface Line {
  text: string;
  children: Line[];
}

/** Draws a list that is in display order: depths alone are enough to nest it. `widths` caps the siblings per level. */
export function print(
  nodes: readonly Listed[],
  { before = [] as readonly Listed[], widths = [] as number[] } = {},
): void {
  const oldKeys = rekeyed(nodes, before);
  const top: Line = { text: '', children: [] };
  const open = [top];
  for (const node of nodes) {
    const { depth } = node.treeInfo;
    const was = oldKeys.has(node._id) ? `  (was ${oldKeys.get(node._id)})` : '';
    const line = { text: `${node.name}  ${keyOf(node)}${was}`, children: [] };
    open[depth]?.children.push(line);
    open[depth + 1] = line;
  }
  const trim = (lines: Line[], depth: number): Line[] => {
    const width = widths.length === 0 ? lines.length : (widths[depth] ?? 0);
    const shown = lines.slice(0, width).map(({ text, children }) => ({ text, children: trim(children, depth + 1) }));
    return width > 0 && lines.length > width
      ? [...shown, { text: `… ${lines.length - width} more`, children: [] }]
      : shown;
  };
  console.log(`${formatTree(trim(top.children, 0), { label: 'text' }).replace(/^/gm, '  ')}\n`);
}
