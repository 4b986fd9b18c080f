/** Types that a browser shares with its server. They need neither Mongoose's types nor Node's. */

import type { Entry } from '../engine/store/entry.js';

/** An entry of the history, which may have been through JSON. */
export interface HistoryEntry<Id = string, Meta = Record<string, unknown>> extends Entry<Id, Meta, Date | string> {}

/** With `parent`, a neighbour that has left that parent is `TREE_CONFLICT`. */
type Under<Id> = { parent?: Id | null | undefined };

type Only<Given, Others extends string> = Given & { [Name in Others]?: undefined };

/** Where several nodes go. `index` is the first one's final index. */
export type BlockTarget<Id = string> =
  | Only<{ before: Id } & Under<Id>, 'after' | 'index' | 'sortedBy'>
  | Only<{ after: Id } & Under<Id>, 'before' | 'index' | 'sortedBy'>
  | Only<{ parent: Id | null; index?: number }, 'before' | 'after' | 'sortedBy'>;

/** A target as a request's body has it. The call checks that it names one place. */
export interface DropTarget<Id = string> {
  before?: Id | undefined;
  after?: Id | undefined;
  parent?: Id | null | undefined;
  index?: number | undefined;
  sortedBy?: undefined;
}

/** Where a node goes. Without `parent`, an index or a sort applies among the siblings that the node has. */
export type MoveTarget<Id = string> =
  | BlockTarget<Id>
  | Only<{ index: number }, 'before' | 'after' | 'parent' | 'sortedBy'>
  | Only<{ parent?: Id | null; sortedBy: SortSpec }, 'before' | 'after' | 'index'>;

export type SortSpec = string | Record<string, Direction> | readonly (readonly [string, Direction])[];
type Direction = 1 | -1 | 'asc' | 'ascending' | 'desc' | 'descending';
