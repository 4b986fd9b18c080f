/**
 * Reads of subtrees. A query selects them by id, which is right however stale a node is, and is what middleware sees. No
 * index has that selection in order, so a `find` is sent by the ranges of sort keys instead.
 */

import { anyOf, type Filter, NOTHING } from '../../engine/store/driver.js';
import type { Layout } from '../../engine/store/layout.js';
import { groupBy } from '../../engine/store/lists.js';
import { CHILD_COUNT, DEPTH, type Node, PATH, SORT_KEY, subtreeOf } from '../../engine/store/place.js';
import { RANGES_PER_QUERY } from '../../engine/store/reader.js';
import { sameValue } from '../../engine/store/values.js';
import { fieldOf, isNode } from '../../mongoose/references.js';
import { amongIds, depthsFrom, isShallow, type Read } from './read.js';

/** The server refuses a pattern that is too long. */
const LONGEST_KEY_IN_PATTERN = 2000;

interface Reach {
  readonly includeSelf?: boolean | undefined;
  readonly maxDepth?: number | undefined;
}

const depthOf = ({ ids }: Node) => ids.length - 1;
const fitsPattern = ({ sortKey }: Node) => sortKey.length <= LONGEST_KEY_IN_PATTERN;

function rangeOf(top: Node, { includeSelf }: Reach): Filter {
  return { [SORT_KEY]: { [includeSelf ? '$gte' : '$gt']: top.sortKey, $lt: subtreeOf(top).until } };
}

/**
 * The nodes that belong to the tops, going by their depths. An id must stand at its own depth in the path: a node that
 * has moved up a level, into a slot whose key is a prefix of its old one, would otherwise yield a part of its subtree.
 */
function atDepths(layout: Layout, tops: readonly Node[], { includeSelf, maxDepth }: Reach): Filter {
  const families = [...groupBy(tops, (top) => `${depthOf(top)}`).values()].flatMap((alike): Filter[] => {
    const [depth, { _id }] = [
      depthOf(alike[0] as Node),
      amongIds(
        layout,
        alike.map(({ id }) => id),
      ),
    ];
    const below = { [`${PATH}.${depth}`]: _id, ...(maxDepth !== undefined && { [DEPTH]: { $lte: depth + maxDepth } }) };
    return includeSelf ? [below, { _id, [DEPTH]: depth }] : [below];
  });
  return anyOf(families);
}

function inRanges(layout: Layout, tops: readonly Node[], reach: Reach): Filter {
  const { includeSelf, maxDepth } = reach;
  if (isShallow(maxDepth)) {
    const levelsOf = (top: Node) => ({
      [DEPTH]: { $in: depthsFrom(depthOf(top) + (includeSelf ? 0 : 1), depthOf(top) + maxDepth) },
    });
    return anyOf(tops.map((top) => ({ ...layout.inTree(top.tree), ...levelsOf(top), ...rangeOf(top, reach) })));
  }
  // Patterns give one scan of several ranges, but not in an index with a collation.
  return tops.length > 1 && !layout.isCollated && tops.every(fitsPattern)
    ? { [SORT_KEY]: { $in: tops.map(({ sortKey }) => new RegExp(`^${sortKey}`)) } }
    : anyOf(tops.map((top) => rangeOf(top, reach)));
}

/** `more` narrows the read further. With one node, any result shows that it is where it was thought to be. */
export function subtreesOf(nodes: readonly unknown[], reach: Reach, more: Filter = {}): Read {
  const { includeSelf, maxDepth } = reach;
  const byId = (layout: Layout, ids: readonly unknown[]): Filter => {
    const { _id } = amongIds(layout, ids);
    const below = maxDepth === 0 ? NOTHING : { [PATH]: _id, ...(maxDepth === 1 && { [layout.parentField]: _id }) };
    return { ...(includeSelf ? { $or: [{ _id }, below] } : below), ...more };
  };
  const isBounded = maxDepth !== undefined && maxDepth > 1;
  const needsOnlyParentIds = maxDepth === 0 || (maxDepth === 1 && !includeSelf);
  // The range of a node that was loaded as a leaf is likely to be empty, and then takes a look-up.
  const areLeaves = !includeSelf && nodes.every((node) => isNode(node) && fieldOf(node, CHILD_COUNT) === 0);
  return {
    name: `subtrees ${includeSelf} ${maxDepth}`,
    nodes,
    byId,
    isBounded,
    isByDepth: isShallow(maxDepth) && !needsOnlyParentIds,
    confirmsPlaces: nodes.length === 1,
    gainsByRanges: (isInKeyOrder, isPage) =>
      (isInKeyOrder || maxDepth !== undefined) &&
      !needsOnlyParentIds &&
      (isPage || !areLeaves) &&
      nodes.length <= RANGES_PER_QUERY,
    byPlace: (layout, tops, byRanges) => ({
      $and: [
        byRanges
          ? inRanges(layout, tops, reach)
          : byId(
              layout,
              tops.map(({ id }) => id),
            ),
        atDepths(layout, tops, reach),
        more,
      ],
    }),
    has: (tops, { ids }) =>
      tops.some((top) => {
        const levels = ids.length - top.ids.length;
        return (
          sameValue(ids[depthOf(top)], top.id) && levels >= (includeSelf ? 0 : 1) && levels <= (maxDepth ?? levels)
        );
      }),
  };
}
