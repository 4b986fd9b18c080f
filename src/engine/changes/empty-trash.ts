/** Removes items of the trash for good. They are claimed under the lock, so that no restore can find half of one. */

import type { Lock } from '../lock/lock.js';
import { acknowledged } from '../lock/record.js';
import { type Filter, PLAIN_TYPES } from '../store/driver.js';
import { chunks, uniqueBy } from '../store/lists.js';
import type { Row, Tree } from '../store/place.js';
import { FULL_BATCH, IDS_PER_QUERY, Reader } from '../store/reader.js';
import {
  HEAD,
  headsOfTops,
  meeting,
  partsOf,
  prefixOfTree,
  readCopies,
  readTrashHeads,
  startingWith,
  type TrashHead,
} from '../store/trash.js';
import { valueKey } from '../store/values.js';
import { withLock } from './change.js';
import type { Context } from './context.js';

export interface Emptying {
  /** What the top of an item must meet. */
  readonly conditions: readonly Filter[];
  readonly ids?: readonly unknown[];
  readonly deletedBefore?: Date;
  beforeRemove?(nodes: Row[]): unknown;
}

const NODES_PER_BATCH = 1000;

/** Returns all the claimed items of the tree that meet the conditions, also those that an earlier call has left. */
async function claim(reader: Reader, lock: Lock, tree: Tree, { conditions, ids, deletedBefore }: Emptying) {
  const { store } = reader;
  const claimedIn = prefixOfTree(tree);
  const sizes = { projection: { size: 1 } };
  const isOld = ({ deletedAt }: TrashHead) => !deletedBefore || deletedAt < deletedBefore;
  const old = { ...startingWith(store, HEAD + claimedIn), ...(deletedBefore && { deletedAt: { $lt: deletedBefore } }) };
  // An item that is claimed already still counts as the newest, or a second try would take an older one too.
  const chosen = ids
    ? uniqueBy(await meeting(reader, await headsOfTops(reader, ids, tree), conditions), ({ top }) =>
        valueKey(top),
      ).filter(isOld)
    : await readTrashHeads(reader, old, conditions, sizes);
  for (const some of chunks(chosen, IDS_PER_QUERY))
    await store.trash.updateMany(
      { _id: { $in: some.map(({ _id }) => _id) } },
      { $set: { claimedIn } },
      lock.writeOptions,
    );
  const cursor = await readCopies(reader, { claimedIn }, { ...sizes, sort: undefined, batchSize: FULL_BATCH });
  return meeting(reader, (await cursor.toArray()) as TrashHead[], conditions);
}

/** Returns the number of nodes. */
export async function emptyTrash(context: Context, tree: Tree, emptying: Emptying): Promise<number> {
  const { store, session, writeConcern } = context;
  const { beforeRemove } = emptying;
  const heads = await withLock(context, [tree], (reader, lock) => claim(reader, lock, tree, emptying));
  const options = { ...PLAIN_TYPES, session, ...(!session?.inTransaction() && acknowledged(store, writeConcern)) };
  let count = 0;
  for (const part of partsOf(store, heads)) {
    for (let isLeft = true; isLeft; ) {
      const cursor =
        beforeRemove &&
        (await readCopies(new Reader(store, session), part, { limit: NODES_PER_BATCH, batchSize: NODES_PER_BATCH }));
      const copies = await cursor?.toArray();
      if (copies?.length === 0) break;
      if (copies) await beforeRemove?.(copies.map(({ node }) => node));
      const filter = copies ? { _id: { $in: copies.map(({ _id }) => _id) } } : part;
      count += (await store.trash.deleteMany(filter, options)).deletedCount ?? 0;
      isLeft = copies?.length === NODES_PER_BATCH;
    }
  }
  return count;
}
