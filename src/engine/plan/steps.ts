/**
 * A change is planned in full before anything is written, as steps that all refer to the tree as it stood. Under a
 * lease the steps are stored, so they are plain data.
 */

import type { mongo } from 'mongoose';
import type { Entry } from '../store/entry.js';
import type { Layout } from '../store/layout.js';
import { chunks, groupBy } from '../store/lists.js';
import type { Place, Row, Span, Tree } from '../store/place.js';
import type { TrashHead } from '../store/trash.js';
import type { Sort } from '../store/values.js';

const IDS_PER_STEP = 10_000;

/** Moves a span under `to`, which is a place in the tree as it will be. The span's first slot becomes `start`. */
export interface Relocate {
  readonly kind: 'relocate';
  readonly span: Span;
  readonly to: Place;
  readonly start: string;
}

/** Deletes a span, some single nodes, or with neither the whole tree. */
export interface Remove {
  readonly kind: 'remove';
  readonly tree: Tree;
  readonly span?: Span;
  readonly ids?: readonly unknown[];
}

export interface Count {
  readonly kind: 'count';
  readonly tree: Tree;
  readonly id: unknown;
  readonly by: number;
}

/** The node that the caller's own write reaches last. Once it is as expected, the change counts as made. */
export interface Witness {
  readonly kind: 'witness';
  readonly id: unknown;
  readonly expect: 'stamped' | 'present' | 'gone' | 'never';
}

/** For undoing: where new nodes go, or their ids in a tree that is not built. */
export interface Inserted {
  readonly kind: 'inserted';
  readonly tree: Tree;
  readonly span?: Span;
  readonly ids?: readonly unknown[];
}

/** For undoing: a node as it was before the caller's write. */
export interface Image {
  readonly kind: 'image';
  readonly id: unknown;
  readonly before: mongo.Binary;
  readonly fate: 'placed' | 'edited' | 'deleted';
  /** The other paths written, each with a fingerprint of its new value if that is known in advance. */
  readonly fields: readonly { path: string; wrote?: string }[];
}

export interface Rebuild {
  readonly kind: 'rebuild';
  readonly tree: Tree;
  readonly order: [string, Sort[string]][];
  readonly orphans: 'fail' | 'makeRoots';
  /** Whether it spreads siblings out. */
  readonly gaps?: true;
}

/** The nodes that the change takes out of this tree are copied to the trash first. */
export interface Trash {
  readonly kind: 'trash';
  readonly tree: Tree;
  readonly nonce: string;
  readonly seq?: number;
}

/** Takes items out of the trash, once their nodes are in the tree for good. */
export interface Restored {
  readonly kind: 'restored';
  readonly heads: readonly Pick<TrashHead, '_id' | 'size'>[];
}

/** A document of the history collection. */
export type StoredEntry = Pick<Entry, keyof Entry> & {
  readonly _id: string;
  /** The key of its tree. */
  readonly tree: string;
  /** The `seq` of the entry before it, or 0. It shows a reader that entries have expired. */
  readonly previous: number;
  /** Its nodes came from another tree or went to one, although its moves show them as inserted or deleted. */
  readonly changesScope?: true;
  /** Its nodes came back from the trash, and are no new ones with the same ids. */
  readonly isRestore?: true;
};

/** Adds an entry to the history. */
export interface EntryStep {
  readonly kind: 'entry';
  readonly entry: StoredEntry;
  /** It stands for changes that have no entry. */
  readonly closesGap?: true;
}

export type Step = Relocate | Remove | Count | Witness | Inserted | Image | Rebuild | EntryStep | Trash | Restored;

export function stepsOf<Kind extends Step['kind']>(
  steps: readonly Step[],
  kind: Kind,
): Extract<Step, { kind: Kind }>[] {
  return steps.filter((step): step is Extract<Step, { kind: Kind }> => step.kind === kind);
}

export function stepsForIds<Kind extends 'remove' | 'inserted'>(kind: Kind, layout: Layout, rows: readonly Row[]) {
  return [...groupBy(rows, (row) => layout.treeOf(row).key).values()].flatMap((ofOneTree) => {
    const tree = layout.treeOf(ofOneTree[0] as Row);
    return [...chunks(ofOneTree, IDS_PER_STEP)].map((some) => ({ kind, tree, ids: some.map((row) => row._id) }));
  });
}
