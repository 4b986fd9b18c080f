/** The option `unchangedSince`. */

import { TreeError } from '../errors.js';
import { Lease } from '../lease/lease.js';
import { protect } from '../lease/protocol.js';
import type { Transaction } from '../lock/transaction.js';
import type { Lock } from '../lock/types.js';
import type { Anchor, Operation } from '../plan/operations.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { type Head, headsUnder, latestStored, readHeads } from './heads.js';
import { numbered, storeInTransaction } from './recording.js';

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
