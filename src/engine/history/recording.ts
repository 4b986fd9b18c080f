/** Makes the entries of a change, and stores them in its transaction. Under a lease, `lease/note.ts` stores them. */

import { TreeError } from '../../errors.js';
import { Lease } from '../lease/lease.js';
import { protect } from '../lease/protocol.js';
import type { Lock } from '../lock/lock.js';
import type { Transaction } from '../lock/transaction.js';
import type { Anchor, Effect, Operation, Traced } from '../plan/operations.js';
import type { EntryStep, StoredEntry } from '../plan/steps.js';
import { updateRecords } from '../store/command-size.js';
import type { Collection } from '../store/driver.js';
import { getOrAdd, uniqueBy } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { type Fields, pick, valueKey } from '../store/values.js';
import { type Head, headsUnder, latestStored, readHeads } from './heads.js';
import { MOST_MOVES, type Neighbours } from './trace.js';

/** Very long ids could take an entry past the size of a document. Below this many moves it is not worth measuring. */
const [MOST_BYTES, FEW_MOVES] = [8_000_000, 100];

/** One call of the application's. All of its operations in a change share an entry. */
export interface Author {
  readonly meta?: unknown;
}

/** An entry that has yet to get its place in a tree's history. */
interface Draft extends Pick<StoredEntry, 'meta' | 'moves' | 'edited' | 'undoes' | 'changesScope' | 'isRestore'> {
  readonly tree: Tree;
}

/** Gives each its `seq`. Where a tree's history has a break, an entry without moves comes first. */
export async function numbered<Own extends Draft>(
  lock: Lock,
  drafts: readonly Own[],
  onEntry?: (entry: StoredEntry, draft: Own) => void,
): Promise<EntryStep[]> {
  if (drafts.length === 0) return [];
  const heads = await headsUnder(lock, [...new Map(drafts.map(({ tree }) => [tree.key, tree])).values()]);
  const at = new Date();
  const steps: EntryStep[] = [];
  const add = ({ tree: { key }, moves, ...others }: Draft) => {
    const { seq: previous = 0, next: seq = 0, hasGap } = heads.get(key) ?? {};
    const entry = { _id: `${key} ${seq}`, tree: key, previous, seq, at, moves, ...pick(others, Object.keys(others)) };
    steps.push({ kind: 'entry', entry, ...(hasGap && { closesGap: true }) });
    heads.set(key, { seq, next: seq + 1, hasGap: false });
    return entry;
  };
  for (const draft of drafts) {
    if (draft.moves && heads.get(draft.tree.key)?.hasGap) add({ tree: draft.tree, moves: null });
    const entry = add(draft);
    onEntry?.(entry, draft);
  }
  return steps;
}

/** What each call did in each tree, in the order of the calls, with the call's first effect there. */
function byCallAndTree(effects: readonly Effect[], authors: readonly Author[]) {
  const parts: (Traced & { key: string; author: Author; first: Effect })[] = [];
  const latest = new Map<string, (typeof parts)[0]>();
  for (const [index, effect] of effects.entries()) {
    const author = authors[index] as Author;
    for (const [key, { moves, edited, changesScope }] of effect.trace ?? []) {
      if (latest.get(key)?.author !== author) latest.delete(key);
      const part = getOrAdd(latest, key, () => {
        parts.push({ key, author, first: effect, moves: [], edited: [] });
        return parts.at(-1) as (typeof parts)[0];
      });
      part.changesScope ??= changesScope;
      if (!moves || !part.moves || part.moves.push(...moves) > MOST_MOVES) part.moves = null;
      else if (edited.length > MOST_MOVES || part.edited.push(...edited) > MOST_MOVES) part.moves = null;
    }
  }
  return parts;
}

/** `authors` has the call of each operation. Each entry goes to the `entries` of one effect of its call. */
export function entriesOf(lock: Lock, effects: readonly Effect[], authors: readonly Author[], neighbours: Neighbours) {
  const trees = new Map(lock.trees.map((tree) => [tree.key, tree]));
  const firsts = new Map<Draft, Effect>();
  for (const { key, author, first, changesScope, ...traced } of byCallAndTree(effects, authors)) {
    const lists = { moves: traced.moves && neighbours.name(traced.moves), edited: uniqueBy(traced.edited, valueKey) };
    const length = (lists.moves?.length ?? Number.NaN) + lists.edited.length;
    if (length === 0) continue;
    const isHuge = length > FEW_MOVES && lock.store.driver.BSON.calculateObjectSize(lists) > MOST_BYTES;
    const moves = isHuge ? null : lists.moves;
    const edited = moves && lists.edited.length > 0 ? lists.edited : undefined;
    firsts.set(
      {
        tree: trees.get(key) as Tree,
        meta: author.meta,
        moves,
        edited,
        undoes: first.undoes,
        changesScope,
        isRestore: first.operation.kind === 'restore' || undefined,
      },
      first,
    );
  }
  return numbered(lock, [...firsts.keys()], (entry, draft) => firsts.get(draft)?.entries.push(entry));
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
