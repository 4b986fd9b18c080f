/** Works out, from what a plan removes, which rows go to the trash and as which items. */

import { randomBytes } from 'node:crypto';
import { groupBy, uniqueBy } from '../store/lists.js';
import { inTreeOrder, type Place, parentOf, placeKey, type Span, topOf } from '../store/place.js';
import type { TrashHead } from '../store/trash.js';
import type { DraftNode } from './draft-node.js';
import type { Item, Seat } from './operations.js';
import type { Plan } from './plan.js';
import type { EntryStep, Trash } from './steps.js';

/** What goes to the trash of one tree. No row is named twice. */
export interface Trashing {
  readonly step: Trash;
  /** Oldest first. */
  readonly items: readonly (Pick<Item, 'id' | 'rows'> & Pick<TrashHead, 'from'>)[];
  /** In tree order. Undefined stands for the whole tree. */
  readonly spans: readonly Span[] | undefined;
  /** The nodes outside those, in tree order. */
  readonly singles: readonly DraftNode[];
}

export function trashingsOf(
  { draft, effects }: Plan,
  entries: readonly EntryStep[],
  name: (seat: Seat | null) => TrashHead['from'] | null,
): Trashing[] {
  const byTree = groupBy(
    effects.flatMap(({ trashed = [] }) => trashed),
    ({ tree }) => tree.key,
  );
  const removals = effects.flatMap((effect) => (effect.trashed ? effect.removals : []));
  // A damaged tree may have nodes and no root.
  const trees = uniqueBy(
    [...removals, ...[...byTree.values()].map(([first]) => first as Item)].map(({ tree }) => tree),
    ({ key }) => key,
  );
  if (trees.length === 0) return [];
  const subtrees = removals.flatMap(({ span, tree }) =>
    span ? { ...span.parent, tree, sortKey: span.from, span } : [],
  );
  const covered = new Set(
    [...subtrees, ...removals.flatMap(({ tree, span, ids }) => (span || ids ? [] : topOf(tree)))].map(placeKey),
  );
  const isCovered = (place: Place): boolean =>
    covered.has(placeKey(place)) || (place.sortKey !== '' && isCovered(parentOf(place)));
  const spans = groupBy(inTreeOrder(subtrees.filter(({ span }) => !isCovered(span.parent))), ({ tree }) => tree.key);

  const ids = [
    ...effects.flatMap(({ writes }) => writes.flatMap((write) => (write.kind === 'delete' ? [write.row._id] : []))),
    ...removals.flatMap(({ ids = [] }) => ids),
  ];
  const places = ids.map((id) => draft.find(id) as DraftNode).map((node) => ({ ...(node.stored as Place), node }));
  const singles = groupBy(inTreeOrder(places.filter((place) => !isCovered(place))), ({ tree }) => tree.key);
  const lastSeqs = new Map(entries.map(({ entry }) => [entry.tree, entry.seq]));

  return trees.map((tree) => {
    const [{ key }, items = []] = [tree, byTree.get(tree.key)];
    return {
      step: {
        kind: 'trash',
        tree,
        nonce: randomBytes(4).toString('hex'),
        ...(lastSeqs.has(key) && { seq: lastSeqs.get(key) }),
      },
      items: items.map(({ id, rows, from }) => ({ id, rows, from: name(from) as TrashHead['from'] })),
      spans: isCovered(topOf(tree)) ? undefined : (spans.get(key) ?? []).map(({ span }) => span),
      singles: (singles.get(key) ?? []).map(({ node }) => node),
    };
  });
}
