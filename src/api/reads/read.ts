/** What a read selects, apart from how it is sent. */

import type { Filter } from '../../engine/store/driver.js';
import type { Layout } from '../../engine/store/layout.js';
import { DEPTH, type Node, type Tree } from '../../engine/store/place.js';
import type { AnyModel } from '../../mongoose/internals/index.js';
import type { ReadExtras } from '../../mongoose/queries.js';
import type { Anchors } from './anchors.js';
import type { Moment } from './moment.js';

export interface Edge {
  readonly side: 'after' | 'before';
  /** As the caller gave it. */
  readonly node: unknown;
}

/** Its filters take a layout, which under a collation makes them exact. The scope is added to them. */
export interface Read extends Pick<ReadExtras, 'sort' | 'isSortFixed' | 'isForNesting'> {
  /** The call, with the options that bear on its result. */
  readonly name?: string;
  /** The stored nodes that it starts from, as the caller gave them. */
  readonly nodes?: readonly unknown[];
  /** Its conditions that hold wherever those nodes are in their tree. */
  byId?(layout: Layout, ids: readonly unknown[]): Filter;
  /** Whether `byId` selects too much. */
  readonly isBounded?: boolean;
  /** Whether the index of depths serves it best, given ranges if it starts from nodes. */
  readonly isByDepth?: boolean;
  /** Whether all its nodes have one parent. */
  readonly isOneFamily?: boolean;
  /** All its conditions, given the places of those nodes that exist. `byRanges` allows ranges of sort keys. */
  byPlace?(layout: Layout, places: readonly Node[], byRanges: boolean): Filter;
  /** Whether ranges of sort keys would serve the query better than ids, given whether it is in key order and a page. */
  gainsByRanges?(isInKeyOrder: boolean, isPage: boolean): boolean;
  /** Whether its conditions match nothing unless the places are right. */
  readonly confirmsPlaces?: boolean;
  readonly edges?: readonly Edge[];
  /** Whether a node is in the list, for the edges. */
  has?(places: readonly Node[], node: Node): boolean;
  readonly one?: boolean;
}

/** A read by a filter that starts from no node. */
export const matching = (filter: (layout: Layout) => Filter, more?: Read): Read => ({ byId: filter, ...more });

/** The server merges the scans of a list of depths into display order, up to a limit on their number. */
export const isShallow = (maxDepth: number | undefined): maxDepth is number =>
  maxDepth !== undefined && maxDepth <= 150;

export const depthsFrom = (first: number, last: number) =>
  Array.from({ length: last + 1 - first }, (_, index) => first + index);

/** The top levels of a tree. It lets nodes without a depth through, so that a tree that is not built shows as such. */
export function withinDepth(maxDepth: number | undefined, more: Filter = {}): Read {
  const depth = isShallow(maxDepth) ? { $in: [null, ...depthsFrom(0, maxDepth - 1)] } : { $not: { $gte: maxDepth } };
  return matching(() => ({ ...more, ...(maxDepth !== undefined && { [DEPTH]: depth }) }), {
    isByDepth: isShallow(maxDepth),
  });
}

export const amongIds = (layout: Layout, ids: readonly unknown[]): Filter => ({
  _id: ids.length === 1 ? layout.exactly(ids[0]) : { $in: ids },
});

export const childrenOf = (layout: Layout, parentId: unknown): Filter => ({
  [layout.parentField]: layout.exactly(parentId),
});

/** Where a read is about. */
export interface Where {
  /** The tree that its nodes were loaded in, or that the call names. */
  readonly tree: Tree | undefined;
  readonly isTreeNamed?: boolean;
  /** It first makes sure that the tree is built, unless this process has seen that it is. */
  readonly checksBuilt?: boolean;
  /** For one of several commands of a read. */
  readonly within?: { readonly moment: Moment; readonly anchors: Anchors } | undefined;
}

/** A read as a query carries it. */
export interface Built extends Where {
  readonly model: AnyModel;
  readonly read: Read;
  /** The scope's conditions at the top of the query's filter, and the read's own part under `$and`. */
  readonly scope: Filter;
  readonly own: Filter;
  /** Whether that part has a placeholder. */
  readonly isByPlace: boolean;
}
