/** On a sharded cluster, holding a tree's record says nothing of what another shard shows of its nodes. */

import { anyOf, type Session } from '../store/driver.js';
import { chunks, perOwner } from '../store/lists.js';
import { SORT_KEY, STAMP, type Tree } from '../store/place.js';
import { RANGES_PER_QUERY, Reader } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { passOnCausality, type TreeRecord } from './record.js';

/**
 * Runs `work` with a session outside any transaction, whose reads see all that was committed before. On a cluster a
 * plain read passes over a commit that has yet to reach its shard, and one in a causally consistent session waits.
 */
export async function withFreshReads<T>(
  store: Store,
  given: Session | undefined,
  work: (session: Session | undefined) => Promise<T>,
) {
  const callers = given?.inTransaction() ? undefined : given;
  if (store.topology !== 'sharded cluster') return work(callers);
  const own = store.client.startSession({ causalConsistency: true });
  if (given) passOnCausality(given, own);
  try {
    return await work(own);
  } finally {
    passOnCausality(own, callers);
    await own.endSession();
  }
}

/** A summary of the trees' nodes, which differs after any change of them. */
async function digestOf(reader: Reader, trees: readonly Tree[]): Promise<string> {
  const { layout } = reader.store;
  const $group = { _id: null, size: { $sum: 1 }, stamps: { $sum: { $mod: [`$${STAMP}`, 1e9] } } };
  const digests: unknown[] = [];
  for (const some of chunks(trees, RANGES_PER_QUERY)) {
    const $match = anyOf(some.map((tree) => ({ ...layout.inTree(tree), [SORT_KEY]: { $gt: '' } })));
    digests.push(await reader.aggregate([{ $match }, { $group }]));
  }
  return JSON.stringify(digests);
}

/** What is known of a session's transactions. */
interface Snapshots {
  /** The trees that the latest transaction is known to see as they are. */
  fresh?: { transaction: object; names: Set<string> };
  /** The transaction that was last found stale, and the trees' stamps then. */
  stale?: { transaction: object; stamps: string };
}

const snapshotsOf = perOwner((): Snapshots => ({}));

function freshIn({ internals }: Store, session: Session): Set<string> {
  const [known, transaction] = [snapshotsOf(session), internals.transactionOf(session)];
  if (known.fresh?.transaction !== transaction) known.fresh = { transaction, names: new Set() };
  return known.fresh.names;
}

const nameOf = (store: Store, { key }: Tree) => `${store.namespace} ${key}`;

/**
 * Without `snapshot`, each shard opens its snapshot when a transaction first reaches it. That is late enough where the
 * first command claims a single record, and it misses no plain write that another router has just passed on.
 */
export function readConcernFor({ topology }: Store, startsAtOneRecord: boolean): 'local' | 'snapshot' {
  return topology === 'sharded cluster' && !startsAtOneRecord ? 'snapshot' : 'local';
}

export function markFresh(store: Store, session: Session, trees: readonly Tree[]): void {
  if (store.topology !== 'sharded cluster') return;
  const fresh = freshIn(store, session);
  for (const tree of trees) fresh.add(nameOf(store, tree));
}

/**
 * A caller's transaction may have reached the nodes' shard before the tree's last change. Call `snapshotCheck` before the
 * claim, and the function that it returns after the claim. That function says whether the transaction's view is current.
 */
export function snapshotCheck(store: Store, session: Session, trees: readonly Tree[]) {
  if (store.topology !== 'sharded cluster') return async () => true;
  const transaction = store.internals.transactionOf(session);
  const cannotBeStale =
    (transaction.isStarting && trees.length === 1) || transaction.options.readConcern?.level === 'snapshot';

  return async (records: readonly TreeRecord[]) => {
    const stamps = `${store.namespace} ${records.map(({ _id, previousStamp }) => `${_id} ${previousStamp}`).sort()}`;
    const known = snapshotsOf(session);
    const earlier = known.stale;
    // The stamps are those that the session's previous transaction saw, so no change came after this one's snapshot.
    const isQuiet = earlier?.stamps === stamps && earlier.transaction !== transaction;
    const doubtful =
      cannotBeStale || isQuiet ? [] : trees.filter((tree) => !freshIn(store, session).has(nameOf(store, tree)));
    const digestIn = (inSession: Session | undefined) => digestOf(new Reader(store, inSession), doubtful);
    const isFresh =
      doubtful.length === 0 || (await digestIn(session)) === (await withFreshReads(store, session, digestIn));
    if (isFresh) markFresh(store, session, trees);
    else known.stale = { transaction, stamps };
    return isFresh;
  };
}
