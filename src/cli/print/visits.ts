/** A tree's nodes one at a time, in display order. Memory grows with the depth only. */

import { BadInput } from '../../files/failure.js';
import type { Fields } from '../../files/sheet.js';
import { SORT_KEY } from '../database/layout.js';
import type { Trees } from '../database/open.js';
import { toText } from '../database/types.js';

export interface Visit {
  readonly row: Fields;
  readonly depth: number;
  /** Its rank in display order, from 1. */
  readonly number: number;
  readonly parent: Visit | undefined;
  /** Whether it is its parent's last child. */
  readonly isLast: boolean;
}

const ROWS_PER_REPLY = 2000;

export async function* visitsOf(trees: Trees, { levels, fields }: { levels?: number; fields?: readonly string[] }) {
  const { nodes, filter, collation, parentField } = trees;
  const placing = [parentField, 'treeInfo.depth', 'treeInfo.childCount'];
  const wanted = fields?.map((field) => field.split('.')[0] as string);
  const projection = wanted?.includes('treeInfo') ? undefined : wanted && [...placing, ...wanted];
  const cursor = nodes.find(levels ? { ...filter, 'treeInfo.depth': { $not: { $gte: levels } } } : filter, {
    sort: { [SORT_KEY]: 1 },
    projection: projection && Object.fromEntries(projection.map((field) => [field, 1])),
    collation,
    batchSize: ROWS_PER_REPLY,
    allowDiskUse: true,
  });

  const open: { visit: Visit; childrenLeft: number }[] = [];
  let number = 0;
  for await (const row of cursor) {
    const { depth, childCount } = row.treeInfo ?? {};
    const above = open[depth - 1];
    const isPlaced = (depth === 0 || above) && toText(above?.visit.row._id) === toText(row[parentField]);
    if (!isPlaced) {
      throw new BadInput(
        `Node ${toText(row._id)} is not where its parent id says: the tree is damaged, or changed meanwhile. Run "verify".`,
      );
    }
    const isLast = above !== undefined && --above.childrenLeft <= 0;
    const visit: Visit = { row, depth, number: ++number, parent: above?.visit, isLast };
    open.splice(depth, open.length, { visit, childrenLeft: childCount });
    yield visit;
  }
}
