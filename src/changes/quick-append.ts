/**
 * The commonest change, an append under one parent, in the fewest commands. Where the ordinary insert looks first, this
 * one writes first and has the same command tell whether that was right. So it needs a transaction of the plugin's own.
 */
import { lastPosition } from '../keys/sort-key.js';
import { INDEX_BYTES_PER_TRANSACTION } from '../lock/hold.js';
import { type Counting, counting } from '../plan/complete.js';
import { phasesOf, unchangedSince } from '../plan/stamps.js';
import type { Count } from '../plan/steps.js';
import { indexBytesOf } from '../plan/survey.js';
import { assertWithinLimits, childOf, idAt, type Place, STAMP, type Tree, topOf, treeInfoAt } from '../store/place.js';
import type { Store } from '../store/store.js';
import { type Row, valueKey } from '../store/values.js';
import { type Change, withoutLockOptions } from './change.js';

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

export function canAppendQuickly({ store, hold }: Change, tree: Tree, rows: readonly Row[], options: Row): boolean {
  const parents = new Set(rows.map((row) => valueKey(store.layout.parentIdOf(row))));
  const isPlain = Object.keys(withoutLockOptions(options)).length === 0;
  return hold.isTransaction && isPlain && store.builtTrees.has(tree.key) && parents.size === 1;
}

/**
 * The first row goes as an upsert, which lets it share a command with the parent's count. Its filter asks for a node
 * without a key, so that it inserts only into a tree that is built.
 */
async function write(change: Change, tree: Tree, counts: Counting[], rows: readonly Row[]): Promise<void> {
  const { store, hold } = change;
  const [first, ...others] = rows;
  const updates = [
    ...counts.map(({ updateOne }) => ({ q: updateOne.filter, u: updateOne.update })),
    { q: store.layout.unbuiltIn(tree), u: first, upsert: true, ...store.collation },
  ];
  const reply = await store.command({ update: store.nodes.collectionName, updates }, hold.writeOptions.session);
  if (!reply.upserted || Number(reply.n) !== updates.length) throw new WrongGuess();
  if (others.length > 0) await store.nodes.insertMany(others, change.writeOptions({}));
}

/** Returns what to call once the transaction has committed. */
export async function appendQuickly(change: Change, tree: Tree, rows: readonly Row[]): Promise<() => void> {
  const { store, hold } = change;
  const { layout } = store;
  const parentId = layout.parentIdOf(rows[0] as Row);
  const ends = knownEnds(change, tree);
  const { parent, position, unchanged } = ends.get(valueKey(parentId)) ?? (await readEnd(change, tree, parentId));
  const places = rows.map((row, index) => childOf(parent, row._id, position + BigInt(index + 1)));
  const last = places.at(-1) as Place;
  assertWithinLimits(last, store.maxDepth);
  if (rows.length * indexBytesOf(last.sortKey) > INDEX_BYTES_PER_TRANSACTION) throw new WrongGuess();
  const { placed, counted } = phasesOf(await hold.nextStamp());
  for (const [index, row] of rows.entries()) {
    row[layout.parentField] = idAt(parent);
    row.treeInfo = treeInfoAt(places[index] as Place, 0, placed);
  }

  const count: Count = { kind: 'count', tree, id: parentId, by: rows.length };
  await write(change, tree, parentId === null ? [] : [counting(store, count, unchanged, counted)], rows);

  return () => {
    const end = { parent, position: lastPosition(last.sortKey), unchanged: { [STAMP]: counted } };
    // The top has no node that could tell of a raw write.
    if (parentId !== null) ends.set(valueKey(parentId), end);
    ends.set(valueKey(idAt(last)), { parent: last, position: 0n, unchanged: { [STAMP]: placed } });
    runs.set(store, { tree, stamp: placed, ends });
  };
}
