/**
 * The trash under a lease. A node is copied before it is deleted, and plain updates take no lock. So a row is deleted only
 * if it still equals its copy. Any other is taken out by a command that returns it, and its copy is then brought up to date.
 */

import { stepsOf, type Trash } from '../plan/steps.js';
import { chunksBySize } from '../store/command-size.js';
import { anyOf, type Filter, matchingNothing, NOTHING, UNALTERED } from '../store/driver.js';
import type { Row } from '../store/place.js';
import { batchesOf, Reader } from '../store/reader.js';
import { DUPLICATE_KEY, serverCode, unlessNotAllowed } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { BODY, type Copy, HEAD, hex, prefixOfChange, readCopies, startingWith, trashId } from '../store/trash.js';
import { omit, valueKey } from '../store/values.js';
import { olderThan } from '../write/stamps.js';
import { complete, type Intent } from '../write/steps.js';
import { COPIES_PER_COMMAND, deleteFromTrash, deleteRestored } from '../write/trash.js';
import { insertFenced, type LeaseSender, type Rows } from './fences.js';
import type { Lease } from './lease.js';
import { rowIn } from './undo.js';

/** A filter that held a larger row might not fit a command. */
const LARGEST_COMPARED_BYTES = 4_000_000;

export const insertCopies = (lease: Lease, copies: readonly Copy[]) =>
  insertFenced(lease, copies, {}, lease.store.trash.collectionName);

/** Matches the rows that are as these copies have them, and no row that is too large to compare. */
export function asCopied(store: Store, copies: readonly Copy[], isCollated = store.layout.isCollated): Filter {
  const [only] = copies.length === 1 ? copies : [];
  if (only && store.driver.BSON.calculateObjectSize(only) > LARGEST_COMPARED_BYTES) return matchingNothing({});
  const index = { $indexOfArray: [{ $literal: copies.map(({ node }) => node._id) }, '$_id'] };
  const copy = {
    $arrayElemAt: [{ $literal: copies.map(({ node }) => ('treeInfo' in node ? omit(node, 'treeInfo') : node)) }, index],
  };
  const pair = [{ $unsetField: { field: 'treeInfo', input: '$$ROOT' } }, copy];
  // A collation takes "a" for "A". A hash tells those apart, but not 1.5 from 1.6.
  const hashes = isCollated ? [{ $eq: pair.map(($toHashedIndexKey) => ({ $toHashedIndexKey })) }] : [];
  return { $expr: { $and: [{ $eq: pair }, ...hashes] } };
}

/** Deletes those of the copied nodes that are still stored and match their filters, and returns them as they were last. */
export async function takeEdited(
  lease: Lease,
  copies: readonly Copy[],
  statementOf: (index: number) => Rows,
): Promise<Row[]> {
  const { store, session, trees, writeOptions } = lease;
  const left = await new Reader(store, session, { trees }).byIds(copies.map(({ node }) => node._id));
  const taken: Row[] = [];
  for (const [index, copy] of left.size > 0 ? copies.entries() : []) {
    if (!left.has(valueKey(copy.node._id))) continue;
    const { filter, ...collation } = statementOf(index);
    const options = { ...writeOptions, ...collation, ...UNALTERED, includeResultMetadata: true };
    const { value } = await store.nodes.findOneAndDelete(filter, options);
    if (!value) continue;
    // However late this arrives, it has the last state of the node.
    const $set = { node: 'top' in copy ? value : omit(value, 'treeInfo') };
    await store.trash.updateOne({ _id: copy._id }, { $set }, { ...writeOptions, checkKeys: false });
    taken.push(value);
  }
  return taken;
}

function copiesOf(store: Store, { tree, nonce }: Trash, stamp: number): Filter[] {
  return [HEAD, BODY].map((kind) => startingWith(store, kind + prefixOfChange(tree, stamp, nonce)));
}

/** Does what follows the callers' own writes, and first removes the nodes that have copies. It can be run again. */
export async function completeWithTrash(sender: LeaseSender, intent: Intent, largestTerm?: number): Promise<void> {
  const { lock: lease, reader } = sender;
  const { store } = lease;
  const { steps, stamp } = intent;
  for (const step of stepsOf(steps, 'remove').length > 0 ? stepsOf(steps, 'trash') : []) {
    const inReach = { ...store.layout.inTree(step.tree), ...olderThan(stamp) };
    const options = { ...UNALTERED, batchSize: COPIES_PER_COMMAND };
    for await (const copies of batchesOf(await readCopies(reader, anyOf(copiesOf(store, step, stamp)), options))) {
      for (const some of chunksBySize(store, copies, LARGEST_COMPARED_BYTES)) {
        const filter = { ...inReach, _id: { $in: some.map(({ node }) => node._id) }, ...asCopied(store, some) };
        const before = lease.nodesWritten;
        await sender.send([{ deleteMany: { filter } }]);
        if (lease.nodesWritten - before < some.length)
          await takeEdited(lease, some, (index) => ({
            filter: { ...inReach, _id: store.layout.exactly(some[index]?.node._id) },
          }));
      }
    }
  }
  await complete(sender, intent, largestTerm);
}

/** After the nodes are in the tree, it would be too late to learn that this user may not take their items out of the trash. */
export async function rehearseRestore(lease: Lease, { steps }: Intent): Promise<void> {
  if (stepsOf(steps, 'restored').length > 0) await deleteFromTrash(lease, [NOTHING]);
}

/** For a change that is made. A former holder's steps seem to succeed even where its successor has undone them. */
export async function finishRestore(lease: Lease, { steps }: Intent): Promise<void> {
  if (stepsOf(steps, 'restored').length === 0) return;
  await lease.confirm();
  await deleteRestored(lease, steps);
}

/** For a change that is undone. A deleted node that the server has refused back becomes an item of its own. */
export async function dropCopies(lease: Lease, { steps, stamp }: Intent): Promise<void> {
  const { store, session, trees } = lease;
  const { mendingStamp } = lease.noted.note;
  for (const step of stepsOf(steps, 'trash')) {
    const images = mendingStamp ? stepsOf(steps, 'image').filter(({ fate }) => fate === 'deleted') : [];
    const back = await new Reader(store, session, { trees }).byIds(images.map(({ id }) => id));
    for (const [index, image] of images.entries()) {
      const node = rowIn(store, image);
      if (back.has(valueKey(image.id)) || store.layout.treeOf(node).key !== step.tree.key) continue;
      const _id = trashId(store, HEAD + prefixOfChange(step.tree, mendingStamp as number, step.nonce) + hex(index));
      const from = { parentId: store.layout.parentIdOf(node), afterId: null };
      await insertCopies(lease, [{ _id, top: image.id, from, size: 1, deletedAt: new Date(), node }]).catch((error) =>
        serverCode(error) === DUPLICATE_KEY ? undefined : Promise.reject(error),
      );
    }
    // A user who may not write the trash has stored no copy either.
    await deleteFromTrash(lease, copiesOf(store, step, stamp)).catch(unlessNotAllowed);
  }
}
