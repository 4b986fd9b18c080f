/** Brings an interrupted change to one of its two ends. Everything here can itself be interrupted and run again. */

import { stepsOf } from '../plan/steps.js';
import { uniqueBy } from '../store/lists.js';
import { isNotAllowed, isRefusal, isWriteError, mayBeRefusal } from '../store/server-errors.js';
import { valueKey } from '../store/values.js';
import { olderThan, phasesOf } from '../write/stamps.js';
import { complete, deletion, type Intent, remove } from '../write/steps.js';
import { endInserts, LeaseSender, restamp, tryPastValidator, withIds } from './fences.js';
import type { Lease } from './lease.js';
import { dropEntries, storeEntries } from './note.js';
import { resumeRebuild, stampAbove } from './rebuild.js';
import { completeWithTrash, dropCopies, finishRestore } from './trash.js';
import { rowIn, undo } from './undo.js';

export interface Interruption {
  /** Writes of the change may still be under way, and must be shut out. */
  readonly mayBeWriting: boolean;
  /** Only its entries in the history are in doubt. As they may be stored, it must not be undone. */
  readonly isWhole?: boolean;
}

async function wasMade({ lock: lease, reader }: LeaseSender, { stamp, steps }: Intent, mayBeWriting: boolean) {
  const [witness] = stepsOf(steps, 'witness');
  if (!witness) return true;
  if (witness.expect === 'never') return false;
  const { placed, counted, shutOut } = phasesOf(stamp);
  // Only a stored node has an image. The id of a new one may belong to a row of another tree.
  const isStored = stepsOf(steps, 'image').some(({ id }) => valueKey(id) === valueKey(witness.id));
  if (mayBeWriting && isStored) await restamp(lease, withIds([witness.id]), olderThan(placed), shutOut);
  const row = (await reader.byIds([witness.id])).get(valueKey(witness.id));
  if (witness.expect !== 'stamped') return (row === undefined) === (witness.expect === 'gone');
  const isInTrees = row !== undefined && lease.keys.includes(lease.store.layout.treeOf(row).key);
  return isInTrees && (row.treeInfo?.stamp === placed || row.treeInfo?.stamp === counted);
}

/**
 * Whether rows may be gone that have no image. A delete can fail half way, so that is ruled out only if every command
 * was answered, the last was turned down whole, and the first such removal still has rows.
 */
async function isPastUndoing({ lock, reader }: LeaseSender, { stamp, steps }: Intent, wasTurnedDown: boolean) {
  const imaged = new Set(stepsOf(steps, 'image').flatMap(({ id, fate }) => (fate === 'deleted' ? valueKey(id) : [])));
  if (stepsOf(steps, 'witness').some(({ id, expect }) => expect === 'gone' && !imaged.has(valueKey(id)))) return true;
  const first = stepsOf(steps, 'remove').find(({ ids }) => !ids || !imaged.has(valueKey(ids[0])));
  if (!first) return false;
  const { filter } = deletion(lock.store, first, olderThan(stamp)).deleteMany;
  return !wasTurnedDown || (await reader.rows(filter, { limit: 1 })).length === 0;
}

/** Does what the state of the lease's note calls for, and says whether the change was made. */
export async function settle(lease: Lease, intent: Intent, { mayBeWriting, isWhole }: Interruption): Promise<boolean> {
  const [rebuild] = stepsOf(intent.steps, 'rebuild');
  const isMade =
    isWhole ||
    (await (rebuild ? resumeRebuild(lease, rebuild, intent.stamp) : finishOrUndo(lease, intent, mayBeWriting)));
  const { note, isInherited } = lease.noted;
  await (isMade ? finishRestore : dropCopies)(lease, intent);
  // A rebuild that is given up may have written some nodes.
  if (!isMade && !rebuild) await dropEntries(lease, intent.steps);
  else
    await storeEntries(lease, intent.steps, isInherited && note.hasFailedEntries).catch(async (error) => {
      if (mayBeRefusal(error)) await lease.amendNote({ hasFailedEntries: true });
      throw error;
    });
  return isMade;
}

async function finishOrUndo(lease: Lease, intent: Intent, wasWriting: boolean): Promise<boolean> {
  let mayBeWriting = wasWriting;
  const isOwn = !lease.noted.isInherited;
  const sender = new LeaseSender(lease, intent.bypassesValidation);
  const deletesOwn = stepsOf(intent.steps, 'image').some(({ fate }) => fate === 'deleted');
  // An undo puts deleted rows back by inserting them.
  if (mayBeWriting && (deletesOwn || intent.steps.some(({ kind }) => kind === 'inserted' || kind === 'trash')))
    await endInserts(lease.store, lease.gate.noteId, lease.deadline.afresh());

  // The witness tells the truth only while the lease is held, so its answer goes into the note before it is acted on.
  if (lease.noted.note.state === 'witnessed')
    await lease.amendNote({ state: (await wasMade(sender, intent, mayBeWriting)) ? 'committed' : 'cancelled' });
  if (lease.noted.note.state === 'committed') {
    try {
      await completeWithTrash(sender, intent);
      return true;
    } catch (error) {
      // A new parent or scope can break a unique index, and an older row the collection's validator. A successor takes
      // no other error for a reason to undo, as the change's caller may have been told that it is made.
      const isTurnedDown = isRefusal(error) || (isOwn && isNotAllowed(error));
      if (!isTurnedDown && !(isOwn && isWriteError(error))) throw error;
      mayBeWriting ||= !isTurnedDown;
      if (await isPastUndoing(sender, intent, !mayBeWriting && isNotAllowed(error))) {
        await remove(sender, intent).then(() => sender.send());
        await tryPastValidator(lease, (again) => complete(again, intent));
        return true;
      }
      await lease.amendNote({ state: 'cancelled' });
    }
  }
  if (lease.noted.note.mendingStamp || !(await undo(lease, intent, mayBeWriting))) await mend(lease, intent);
  return false;
}

/** After an undo that the server has refused in part, makes the trees sound by the parent ids that their nodes have now. */
async function mend(lease: Lease, { steps }: Intent): Promise<void> {
  const { layout, gaps, history } = lease.store;
  const places = [
    ...stepsOf(steps, 'count'),
    ...stepsOf(steps, 'relocate').flatMap(({ span, to }) => [span.parent, to]),
  ];
  const imaged = stepsOf(steps, 'image').map((image) => layout.treeOf(rowIn(lease.store, image)));
  const trees = uniqueBy([...places.map(({ tree }) => tree), ...imaged], ({ key }) => key);
  const mendingStamp = lease.noted.note.mendingStamp ?? (await stampAbove(new LeaseSender(lease), trees));
  await lease.amendNote({ mendingStamp });
  if (history) await lease.setEach(new Map(trees.map(({ key }) => [key, { hasGap: true }])));
  for (const tree of trees)
    await resumeRebuild(
      lease,
      { kind: 'rebuild', tree, order: [], orphans: 'makeRoots', ...(gaps && { gaps }) },
      mendingStamp,
    );
}
