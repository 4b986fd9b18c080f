/**
 * The commonest change, in the fewest commands. Where the ordinary insert looks first, this one writes first and has
 * the same command tell whether that was right. So it needs a transaction that the plugin is free to abort.
 */
import { counting } from '../plan/complete.js';
import { phasesOf, unchangedSince } from '../plan/stamps.js';
import type { Operation } from '../plan/writes.js';
import { assertWithinLimits, childOf, idAt, type Place, STAMP, type Tree, topOf, treeInfoAt } from '../store/place.js';
import type { Store } from '../store/store.js';
import { type Row, valueKey } from '../store/values.js';
import type { Change } from './change.js';
import { NO_CHANGE } from './edit.js';
import { matchingNothing } from './match.js';

const REMEMBERED_PARENTS = 1000;

/** The tree was not as assumed, and the ordinary insert must deal with it. */
export class WrongGuess extends Error {}

/** Where a parent's children end. */
interface End {
  readonly parent: Place;
  readonly position: bigint;
  /** Matches the parent while it is as it was. The tree's record knows nothing of raw writes. */
  readonly unchanged: Row;
}

/** What this process's latest appends left, by parent id. It holds until anything else has had the tree. */
interface Run {
  readonly tree: Tree;
  readonly stamp: number;
  readonly ends: Map<string, End>;
}

const runs = new WeakMap<Store, Run>();

function knownEnds({ store, hold }: Change, tree: Tree): Run['ends'] {
  const run = runs.get(store);
  const holds = run?.tree.key === tree.key && run.stamp === hold.previousStamp && run.ends.size < REMEMBERED_PARENTS;
  return holds ? run.ends : new Map();
}

async function readEnd({ reader }: Change, tree: Tree, parentId: unknown): Promise<End> {
  if (parentId === null)
    return { parent: topOf(tree), position: await reader.lastPosition(topOf(tree)), unchanged: {} };
  const parent = await reader.node(parentId, 'parent');
  if (parent.tree.key !== tree.key) throw new WrongGuess();
  return { parent, position: await reader.lastPosition(parent), unchanged: unchangedSince(parent.row) };
}

export function canAppendOne({ store, hold }: Change, tree: Tree): boolean {
  return hold.isTransaction && store.builtTrees.has(tree.key);
}

/** Returns what to call once the transaction has committed. */
export async function appendOne(change: Change, tree: Tree, row: Row, options: Row): Promise<() => void> {
  const { store, hold } = change;
  const { layout } = store;
  const parentId = layout.parentIdOf(row);
  const ends = knownEnds(change, tree);
  const { parent, position, unchanged } = ends.get(valueKey(parentId)) ?? (await readEnd(change, tree, parentId));
  const place = childOf(parent, row._id, position + 1n);
  assertWithinLimits(place, store.maxDepth);
  const { placed, counted } = phasesOf(await hold.nextStamp());
  Object.assign(row, { [layout.parentField]: idAt(parent), treeInfo: treeInfoAt(place, 0, placed) });

  const counts =
    parentId === null ? [] : [counting(store, { kind: 'count', tree, id: parentId, by: 1 }, unchanged, counted)];
  const findUnbuilt = { updateOne: { filter: layout.unbuiltIn(tree), update: NO_CHANGE, ...store.collation } };
  // As an upsert, because the driver sends inserts and updates in separate commands.
  const filter = matchingNothing({ ...layout.inTree(tree), _id: row._id });
  const operations: Operation[] = [...counts, findUnbuilt, { replaceOne: { filter, replacement: row, upsert: true } }];
  const { matchedCount, modifiedCount } = await store.nodes.bulkWrite(operations, change.writeOptions(options));
  if (matchedCount !== counts.length || modifiedCount !== counts.length) throw new WrongGuess();

  return () => {
    // The top has no node that could tell of a raw write.
    if (parentId !== null)
      ends.set(valueKey(parentId), { parent, position: position + 1n, unchanged: { [STAMP]: counted } });
    ends.set(valueKey(row._id), { parent: place, position: 0n, unchanged: { [STAMP]: placed } });
    runs.set(store, { tree, stamp: placed, ends });
  };
}
