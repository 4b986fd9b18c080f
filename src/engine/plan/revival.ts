/** Brings items of the trash into the draft of an undo, where their nodes can then be moved like any others. */

import { notFound } from '../../errors.js';
import { groupBy, uniqueBy } from '../store/lists.js';
import type { Row, Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { headsOfTops, itemOf, meeting, readNodes, type TrashHead } from '../store/trash.js';
import { valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import type { Effect, Item } from './operations.js';
import { lastUnder, place } from './targets.js';

interface Found {
  /** By `valueKey` of the top's id, newest first. */
  readonly heads: Map<string, TrashHead[]>;
  readonly visible: ReadonlySet<TrashHead>;
  readonly rows: Map<string, Row[]>;
}

export class Revival {
  private readonly found: Found | undefined;
  private readonly revived = new Map<TrashHead, DraftNode[]>();

  constructor(
    private readonly draft: Draft,
    private readonly tree: Tree,
    private readonly effect: Effect,
    deleted: readonly { id: unknown }[],
  ) {
    const { hiding } = effect.operation;
    const compute = async (reader: Reader): Promise<Found> => {
      const ids = uniqueBy(
        deleted.map(({ id }) => id),
        valueKey,
      );
      const heads = (await headsOfTops(reader, ids, tree)).filter(({ claimedIn }) => !claimedIn);
      const visible = await meeting(reader, heads, hiding ? [hiding.conditions] : []);
      const rows = await readNodes(reader, visible);
      return { heads: groupBy(heads, ({ top }) => valueKey(top)), visible: new Set(visible), rows };
    };
    if (deleted.length > 0) [this.found] = draft.slice.ask<Found>('items', { compute });
  }

  /** Makes the subtree that an entry deleted the last root, for the time being. */
  bringBack(id: unknown, seq: number, conflict: (id: unknown, reason: string) => Error): void {
    const { draft, tree } = this;
    const { heads, visible, rows } = this.found as Found;
    // An older item has the same id only by chance. A newer one is the same subtree, which a redo has deleted again.
    const head = heads.get(valueKey(id))?.findLast((each) => (each.seq ?? 0) >= seq && !this.revived.has(each));
    if (head && !visible.has(head)) throw notFound('node', id);
    const nodes = (head ? (rows.get(itemOf(head)) as Row[]) : []).map((row) => {
      if (draft.find(row._id)) throw conflict(row._id, 'is in the trash, and another node has its id');
      return draft.create(row);
    });
    // Without an item, a later entry of this undo may have inserted the subtree again.
    const node = draft.find(id);
    if (!node || !(head || node.isRemoved)) throw conflict(id, 'is no longer in the trash');
    if (head) this.revived.set(head, nodes);
    node.isRemoved = false;
    place(draft, { node, row: node.row as Row, tree }, lastUnder(null));
    for (const child of nodes.slice(1)) {
      // A tree that a raw write has damaged may have lacked the parent.
      const parent = draft.find(draft.layout.parentIdOf(child.row as Row)) ?? node;
      draft.attach(child, parent, BigInt(parent.childCountChange + 1) * draft.spacingUnder(parent));
    }
  }

  /** Returns the nodes that stay in the tree. The others stay in the trash, as new items if theirs is broken up. */
  finish(): DraftNode[] {
    const { draft, effect, tree } = this;
    const used = [...this.revived].filter(([, nodes]) => nodes.some(({ isGone }) => !isGone));
    const items = new Map<string, Item & { rows: Row[] }>();
    for (const [head, nodes] of used) {
      for (const { id, row = {} } of nodes.filter(({ isGone }) => isGone)) {
        const parentId = draft.layout.parentIdOf(row);
        const ahead = id === nodes[0]?.id && head.from.afterId !== null ? [{ id: head.from.afterId }] : [];
        const item = items.get(valueKey(parentId)) ?? { id, tree, from: { parentId, ahead }, to: null, rows: [] };
        item.rows.push(row);
        items.set(valueKey(id), item);
      }
    }
    effect.restored = used.map(([head]) => head);
    effect.trashed = [...new Set(items.values())];
    return used.flatMap(([, nodes]) => nodes.filter(({ isGone }) => !isGone));
  }
}
