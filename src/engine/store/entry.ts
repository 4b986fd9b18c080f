/** An entry of the history as the application sees it. A browser's types import this file, so it imports nothing. */

export interface HistoryPlace<Id = unknown> {
  /** Null at root level. */
  parentId: Id | null;
  /** The sibling just before, or null for the first. */
  afterId: Id | null;
}

export interface HistoryMove<Id = unknown> {
  id: Id;
  /** Null for an insert. */
  from: HistoryPlace<Id> | null;
  /** Null for a delete. */
  to: HistoryPlace<Id> | null;
}

/** What one call did to one tree. */
export interface Entry<Id = unknown, Meta = unknown, Time = Date> {
  /** Rises with each entry of the tree, and may skip. */
  seq: number;
  at: Time;
  /** What the option's `meta()` returned. */
  meta?: Meta;
  /** Made in turn, they change the tree as it was into the tree as it is. Null means: load the tree again. */
  moves: HistoryMove<Id>[] | null;
  /** The nodes in which it wrote one of the option's `fields`, if there are any. */
  edited?: Id[];
  /** The `seq` that it undid, or several, if it came from `undoChange`. */
  undoes?: number | number[];
}
