/** Plans where an edit takes the nodes that it matched. */
import { scopeMismatch } from '../errors.js';
import type { Draft } from '../plan/draft.js';
import type { Layout } from '../store/layout.js';
import { assertWithinLimits, idAt, isChildOf, type Node, type Place, parentOf, type Tree } from '../store/place.js';
import { inTreeOrder, type Reader } from '../store/reader.js';
import { getPath, parentOrNull, type Row, sameValue } from '../store/values.js';
import { assignedTo, type Edit, preview } from './edit.js';
import { type Rules, rowAt, spotOf, type Transition, watchesMoves } from './rules.js';
import { indexIn, type Slot } from './siblings.js';
import { findParent, findSlot, type Target } from './slot.js';

export interface Planner {
  readonly reader: Reader;
  readonly draft: Draft;
  readonly rules: Rules;
}

export interface Moves {
  /** The new place of each node that the edit itself puts elsewhere. */
  readonly places: Map<Node, Place>;
  readonly transitions: Transition[];
}

export function treeAfter(layout: Layout, edit: Edit, row: Row): Tree {
  return layout.treeWith(
    layout.scopeFields.map((field) => (assignedTo(edit, field) ?? { value: getPath(row, field) }).value),
  );
}

export function parentAfter(layout: Layout, edit: Edit, row: Row): unknown {
  const assigned = assignedTo(edit, layout.parentField);
  return assigned ? parentOrNull(assigned.value) : layout.parentIdOf(row);
}

/** `target` is for a single node. Without one, nodes whose parent changes go last, in their tree order. */
export async function planMoves(planner: Planner, nodes: readonly Node[], edit: Edit, target?: Target): Promise<Moves> {
  const { reader, draft, rules } = planner;
  const { layout, maxDepth } = reader.store;
  const transitions: Transition[] = [];
  const expected = new Map<Node, Tree>();
  const lastSlots = new Map<string, Slot & { index: number }>();

  for (const node of inTreeOrder(nodes)) {
    const subject = { node, row: preview(layout, edit, node.row), tree: treeAfter(layout, edit, node.row) };
    const parentId = parentAfter(layout, edit, node.row);
    const changesTree = subject.tree.key !== node.tree.key;
    let slot: (Slot & { index?: number }) | undefined;
    if (target) {
      slot = await findSlot(reader, draft, subject, target);
    } else if (!sameValue(parentId, layout.parentIdOf(node.row)) || (changesTree && parentId === null)) {
      // One edit names one parent, so the tree alone tells the destinations apart.
      const last = lastSlots.get(subject.tree.key);
      const parent = last?.parent ?? (await findParent(reader, subject, parentId));
      const position = (last?.position ?? (await reader.lastPosition(parent))) + 1n;
      const index = last ? last.index + 1 : watchesMoves(rules) ? await indexIn(reader, { parent, position }) : 0;
      lastSlots.set(subject.tree.key, { parent, position, index });
      slot = { parent, position, index };
    }
    // A node that keeps its parent can change its scope only along with an ancestor, which is checked below.
    if (slot || changesTree) expected.set(node, subject.tree);
    if (!slot) continue;

    draft.move(node, slot.parent, slot.position, { byCaller: true });
    const nesting = isChildOf(node, slot.parent) ? undefined : { parent: rowAt(slot.parent), child: subject.row };
    const to = async (at: Slot) => ({
      parentId: idAt(at.parent),
      index: slot?.index ?? (await indexIn(reader, at, node)),
    });
    const move = watchesMoves(rules)
      ? { row: subject.row, from: await spotOf(reader, node), to: await to(slot) }
      : undefined;
    transitions.push({ nesting, move });
  }

  const places = new Map<Node, Place>();
  for (const [node, tree] of expected) {
    const place = draft.outcomeOf(node);
    if (place.tree.key !== tree.key) throw scopeMismatch(node.id, idAt(parentOf(place)));
    assertWithinLimits(place, Math.max(maxDepth, node.ids.length));
    places.set(node, place);
  }
  return { places, transitions };
}
