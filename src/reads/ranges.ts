/** Selects subtrees by their ranges of sort keys, which the index has in display order. */
import { childSortKey, lastPosition, parentSortKey, positionsOf } from '../keys/sort-key.js';
import { anyOf, type Filter } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { PATH, type Row, SORT_KEY } from '../store/place.js';
import { sameValue } from '../store/values.js';

/** The server refuses a pattern that is too long, or whose counted group unfolds too often. */
const LONGEST_KEY_IN_PATTERN = 2000;
const MOST_LEVELS_IN_PATTERN = 200;

/** Where the top of a subtree was when it was last seen. */
export interface Top {
  readonly id: unknown;
  readonly sortKey: string;
  /** Only a read of a node with its children needs it. */
  readonly parentId: unknown;
  readonly stamp: unknown;
}

export interface Reach {
  readonly includeSelf?: boolean;
  readonly maxDepth?: number;
}

/** The server tests it on the index's keys, so it fetches no node that lies too deep. */
function patternOf({ sortKey }: Top, { maxDepth = Number.POSITIVE_INFINITY }: Reach): RegExp {
  return new RegExp(`^${sortKey}${maxDepth <= MOST_LEVELS_IN_PATTERN ? `(?:\\D+\\d+){0,${maxDepth}}$` : ''}`);
}

const depthOf = (sortKey: string) => positionsOf(sortKey).length - 1;
const fitsPattern = ({ sortKey }: Top) => sortKey.length <= LONGEST_KEY_IN_PATTERN;

function rangeOf(top: Top, reach: Reach): Filter {
  const next = childSortKey(parentSortKey(top.sortKey), lastPosition(top.sortKey) + 1n);
  const depth = reach.maxDepth !== undefined && fitsPattern(top) && { $regex: patternOf(top, reach) };
  return { [SORT_KEY]: { [reach.includeSelf ? '$gte' : '$gt']: top.sortKey, $lt: next, ...depth } };
}

/**
 * The nodes in the tops' ranges that do belong to those tops. An id must stand at its own depth in the path: a node that
 * has moved up a level, into a slot whose key is a prefix of its old one, would otherwise yield a part of its subtree.
 * So any result shows that its top is still where it was seen.
 */
export function inRanges(layout: Layout, isCollated: boolean, tops: readonly Top[], reach: Reach): Filter {
  const exactly = (id: unknown) => layout.exactly(id, isCollated);
  const guards = tops.flatMap(({ id, sortKey }): Filter[] => [
    { [`${PATH}.${depthOf(sortKey)}`]: exactly(id) },
    ...(reach.includeSelf ? [{ _id: exactly(id), [SORT_KEY]: sortKey }] : []),
  ]);
  // Patterns give one scan of several ranges, but not in an index with a collation.
  const ranges =
    tops.length > 1 && !isCollated && tops.every(fitsPattern)
      ? { [SORT_KEY]: { $in: tops.map((top) => patternOf(top, reach)) } }
      : anyOf(tops.map((top) => rangeOf(top, reach)));
  return { $and: [ranges, anyOf(guards), ...withChildren(layout, tops, reach)] };
}

/** Whether the rows that `inRanges` found show that each of the tops is still where it was seen. */
export function confirmsAll(rows: readonly Row[], tops: readonly Top[]): boolean {
  if (tops.length === 1) return rows.length > 0;
  return tops.every(({ id, sortKey }) => {
    const depth = depthOf(sortKey);
    const isUnder = ({ _id, treeInfo }: Row) =>
      treeInfo?.sortKey?.startsWith(sortKey) &&
      sameValue(treeInfo.sortKey === sortKey ? _id : treeInfo.path?.[depth], id);
    return rows.some(isUnder);
  });
}

/** A node with its children is in the index of children, which holds no deeper nodes between them. */
function withChildren({ parentField }: Layout, [top, ...others]: readonly Top[], { maxDepth }: Reach): Filter[] {
  if (maxDepth !== 1 || !top || others.length > 0 || top.parentId === undefined) return [];
  const depth = depthOf(top.sortKey);
  // Children must not be found without the node, as they would be if another parent had taken the old one's key.
  const underParent = depth > 0 && { [`${PATH}.${depth - 1}`]: top.parentId };
  return [{ [parentField]: { $in: [top.parentId, top.id] }, ...underParent }];
}
