/** Makes the entries of a change, and stores them in its transaction. Under a lease, `lease/note.ts` stores them. */

import { TreeError } from '../../errors.js';
import { Lease } from '../lease/lease.js';
import { protect } from '../lease/protocol.js';
import type { Lock } from '../lock/lock.js';
import type { Transaction } from '../lock/transaction.js';
import type { Anchor, Effect, Operation, TracedMove } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import type { SiblingsWant } from '../plan/slice.js';
import type { EntryStep } from '../plan/steps.js';
import { updateRecords } from '../store/command-size.js';
import type { Collection } from '../store/driver.js';
import { getOrAdd } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import type { Fields } from '../store/values.js';
import type { Entry } from './entry.js';
import { type Head, headsUnder, latestStored, readHeads } from './heads.js';
import { MOST_MOVES, Neighbours } from './trace.js';

/** Very long ids could take an entry past the size of a document. Below this many moves it is not worth measuring. */
const [MOST_BYTES, FEW_MOVES] = [8_000_000, 100];

/** One call of the application's. All of its operations in a change share an entry. */
export interface Author {
  readonly meta?: unknown;
}

/** An entry that has yet to get its place in a tree's history. */
interface Draft extends Pick<Entry, 'meta' | 'moves' | 'undoes'> {
  readonly tree: Tree;
}

/** Gives each its `seq`. Where a tree has a gap, an entry without moves comes first. */
export async function numbered(lock: Lock, drafts: readonly Draft[]): Promise<EntryStep[]> {
  if (drafts.length === 0) return [];
  const heads = await headsUnder(lock, [...new Map(drafts.map(({ tree }) => [tree.key, tree])).values()]);
  const at = new Date();
  const steps: EntryStep[] = [];
  const add = ({ tree: { key }, meta, moves, undoes }: Draft) => {
    const { seq: previous = 0, next: seq = 0, hasGap } = heads.get(key) ?? {};
    const fields = { ...(meta !== undefined && { meta }), moves, ...(undoes !== undefined && { undoes }) };
    const entry = { _id: `${key} ${seq}`, tree: key, previous, seq, at, ...fields };
    steps.push({ kind: 'entry', entry, ...(hasGap && { closesGap: true }) });
    heads.set(key, { seq, next: seq + 1, hasGap: false });
  };
  for (const draft of drafts) {
    if (draft.moves && heads.get(draft.tree.key)?.hasGap) add({ tree: draft.tree, moves: null });
    add(draft);
  }
  return steps;
}

/** The moves of each call in each tree, in the order of the calls. */
function byCallAndTree(effects: readonly Effect[], authors: readonly Author[]) {
  const parts: { key: string; author: Author; undoes: number | undefined; traced: TracedMove[] | null }[] = [];
  const latest = new Map<string, (typeof parts)[0]>();
  for (const [index, { operation, trace }] of effects.entries()) {
    const author = authors[index] as Author;
    for (const [key, moves] of trace ?? []) {
      if (latest.get(key)?.author !== author) latest.delete(key);
      const part = getOrAdd(latest, key, () => {
        parts.push({ key, author, undoes: operation.kind === 'undo' ? operation.seq : undefined, traced: [] });
        return parts.at(-1) as (typeof parts)[0];
      });
      if (!moves || !part.traced || part.traced.push(...moves) > MOST_MOVES) part.traced = null;
    }
  }
  return parts;
}

/** `authors` has the call of each operation. `load` adds siblings to the plan's slice. */
export async function entriesOf(
  lock: Lock,
  { draft, effects }: Plan,
  authors: readonly Author[],
  load: (wants: readonly SiblingsWant[]) => Promise<void>,
): Promise<EntryStep[]> {
  const parts = byCallAndTree(effects, authors);
  const neighbours = new Neighbours(draft.slice);
  const wants = neighbours.wantsFor(parts.flatMap(({ traced }) => traced ?? []));
  if (wants.length > 0) await load(wants);

  const trees = new Map(lock.trees.map((tree) => [tree.key, tree]));
  const drafts = parts.flatMap(({ key, author, undoes, traced }) => {
    const moves = traced && neighbours.name(traced);
    if (moves?.length === 0) return [];
    const isHuge = moves && moves.length > FEW_MOVES && lock.store.driver.BSON.calculateObjectSize(moves) > MOST_BYTES;
    return { tree: trees.get(key) as Tree, meta: author.meta, undoes, moves: isHuge ? null : moves };
  });
  return numbered(lock, drafts);
}

/** It is due for a change without entries too, as the claim of the record may have counted one. */
export async function storeInTransaction(transaction: Transaction, steps: readonly EntryStep[]): Promise<void> {
  const { store, records, writeOptions, presumedSeq } = transaction;
  const entries = steps.map(({ entry }) => entry);
  const lastSeqs = new Map(entries.map(({ tree, seq }) => [tree, seq]));
  if (presumedSeq !== undefined) {
    const key = records[0]?._id as string;
    if (getOrAdd(lastSeqs, key, () => records[0]?.seq as number) === presumedSeq) lastSeqs.delete(key);
  }
  if (entries.length > 0) {
    transaction.hasWritten = true;
    const [history, options] = [store.history as Collection<Fields>, { ...writeOptions, checkKeys: false }];
    const storing =
      entries.length > 1 ? history.insertMany(entries, options) : history.insertOne(entries[0] as Fields, options);
    await storing.catch((error) => {
      store.memory.comparedTrees.clear();
      throw error;
    });
  }
  const statements = [...lastSeqs].map(([_id, seq]) => ({
    updateOne: { filter: { _id }, update: { $set: { seq, hasGap: false } } },
  }));
  if (statements.length > 0) await updateRecords(store, statements, writeOptions);
}

// The option `unchangedSince`.

/** Undefined if the tree is unchanged. `needsEntry` says that no stored entry has a `seq` with which a call would pass. */
async function conflictOf(reader: Reader, { key }: Tree, heads: Map<string, Head>, since: number) {
  const { seq, hasGap } = heads.get(key) as Head;
  if (!hasGap && seq === since) return undefined;
  const stored = (await latestStored(reader, [key])).get(key) ?? 0;
  // Where all entries have expired, an editor that has only just loaded the tree has found none.
  if (!hasGap && stored === 0 && since === 0) return undefined;
  const when = since === 0 ? 'its history was empty' : `entry ${since}`;
  const message = `The tree has changed since ${when}. Load it again, and take the seq of its latest entry.`;
  return { refusal: new TreeError('TREE_CONFLICT', message), needsEntry: hasGap || (stored !== 0 && stored !== seq) };
}

/** For a dry run, which takes no lock and writes nothing. */
export async function assertUnchanged(reader: Reader, tree: Tree, since: number): Promise<void> {
  const conflict = await conflictOf(reader, tree, await readHeads(reader, [tree]), since);
  if (conflict) throw conflict.refusal;
}

/** Returns the refusal of an operation whose tree has changed. Where no entry shows that, it commits one without moves. */
export async function refusalOfStale(lock: Lock, operation: Operation): Promise<TreeError | undefined> {
  const { unchangedSince, likelyTree } = operation as Anchor;
  if (unchangedSince === undefined) return undefined;
  // If the anchor has gone to another tree, that is the one which is locked.
  const tree = lock.trees.find(({ key }) => key === likelyTree?.key) ?? lock.trees[0];
  if (!tree) return undefined;
  const reader = new Reader(lock.store, lock.session);
  const conflict = await conflictOf(reader, tree, await headsUnder(lock, [tree]), unchangedSince);
  if (!conflict?.needsEntry) return conflict?.refusal;

  const steps = await numbered(lock, [{ tree, moves: null }]);
  if (lock instanceof Lease) {
    const nothing = async () => {};
    await protect(
      lock,
      { stamp: await lock.nextStamp(0), steps },
      { state: 'committed', begin: nothing, finish: nothing },
    );
  } else {
    await storeInTransaction(lock as Transaction, steps);
    await lock.commit([]);
  }
  return conflict.refusal;
}
