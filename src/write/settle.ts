/** Brings an interrupted change to one of its two ends. Everything here can itself be interrupted and run again. */
import type { Intent, Interruption, Lock } from '../lock/types.js';
import { type Inserted, type Step, stepsOf } from '../plan/steps.js';
import type { Statement } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import { STAMP } from '../store/place.js';
import { IDS_PER_QUERY } from '../store/reader.js';
import { FAILED_VALIDATION, isRefusal, isWriteError, serverCode } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { valueKey } from '../store/values.js';
import { complete, counting, deletion } from './complete.js';
import { restore } from './images.js';
import { relocate, reversed } from './relocate.js';
import { Sender } from './sender.js';
import { olderThan, phasesOf } from './stamps.js';

/** Runs `work`, and once more past the validator if that refuses it. Says whether the server took it. */
export async function insist(lock: Lock, work: (sender: Sender) => Promise<void>): Promise<boolean> {
  for (const bypassesValidation of [false, true]) {
    try {
      await work(new Sender(lock, bypassesValidation));
      return true;
    } catch (error) {
      // The second try is refused whole where the user lacks the privilege.
      if (!(bypassesValidation ? isRefusal(error) : isWriteError(error))) throw error;
      if (serverCode(error) !== FAILED_VALIDATION) break;
    }
  }
  return false;
}

/** Stamps nodes that the change is not to reach, so that its writes can no longer match them. */
async function shutOut(lock: Lock, ids: readonly unknown[], stamp: number, below = stamp): Promise<void> {
  const update = { $set: { [STAMP]: phasesOf(stamp).shutOut } };
  const unreached = { treeInfo: { $type: 'object' }, ...olderThan(below) };
  const statements = [...chunks(ids, IDS_PER_QUERY)].map((some) => ({
    updateMany: { filter: { _id: { $in: some }, ...unreached }, update },
  }));
  await insist(lock, (sender) => sender.send(statements));
}

async function wasMade(sender: Sender, { stamp, steps }: Intent<Step>, mayBeWriting: boolean): Promise<boolean> {
  const [witness] = stepsOf(steps, 'witness');
  if (!witness) return true;
  if (witness.expect === 'never') return false;
  if (mayBeWriting) await shutOut(sender.lock, [witness.id], stamp);
  const row = (await sender.reader.byIds([witness.id])).get(valueKey(witness.id));
  if (witness.expect !== 'stamped') return (row === undefined) === (witness.expect === 'gone');
  const { placed, counted } = phasesOf(stamp);
  return row?.treeInfo?.stamp === placed || row?.treeInfo?.stamp === counted;
}

/** Whether rows are gone that have no image. Removals go in order, so the first such tells. */
async function isPastUndoing({ lock, reader }: Sender, { stamp, steps }: Intent<Step>): Promise<boolean> {
  const imaged = new Set(stepsOf(steps, 'image').map(({ id }) => valueKey(id)));
  const first = stepsOf(steps, 'remove').find(({ ids }) => !ids || !imaged.has(valueKey(ids[0])));
  if (!first) return false;
  const { filter } = deletion(lock.store, first, olderThan(stamp)).deleteMany;
  return (await reader.rows(filter, { limit: 1 })).length === 0;
}

/** Completes the change if the callers' own writes were made, and undoes it otherwise. Says whether it was completed. */
export async function settle(lock: Lock, intent: Intent<Step>, interruption: Interruption): Promise<boolean> {
  const { mayBeWriting, isCancelled, cancel } = interruption;
  const sender = new Sender(lock, intent.bypassesValidation);
  if (!isCancelled && (await wasMade(sender, intent, mayBeWriting))) {
    try {
      await complete(sender, intent);
      return true;
    } catch (error) {
      // A new parent or scope can break a unique index, and an older row the collection's validator.
      if (!isRefusal(error)) throw error;
      if (await isPastUndoing(sender, intent)) {
        await insist(lock, (again) => complete(again, intent));
        return true;
      }
      await cancel();
    }
  }
  await undo(lock, intent, mayBeWriting);
  return false;
}

function removalOfInserted(store: Store, step: Inserted, placed: number): Statement {
  const { deleteMany } = deletion(store, step, { [STAMP]: step.span ? placed : null });
  // Under a collation, the id of a row that was refused as a duplicate would match the row that it duplicates.
  const isLoose = step.ids && store.layout.isCollated;
  return { deleteMany: isLoose ? { ...deleteMany, collation: { locale: 'simple' } } : deleteMany };
}

async function undo(lock: Lock, { stamp, steps }: Intent<Step>, mayBeWriting: boolean): Promise<void> {
  const { store } = lock;
  const { placed, counted, undone } = phasesOf(stamp);
  const [images, counts] = [stepsOf(steps, 'image'), stepsOf(steps, 'count')];
  if (mayBeWriting)
    await shutOut(
      lock,
      images.map(({ id }) => id),
      stamp,
    );
  const reverseSteps = async (sender: Sender) => {
    await sender.add(stepsOf(steps, 'inserted').map((step) => removalOfInserted(store, step, placed)));
    // Back to the stamp that the next pass looks for, as a parent may have been rekeyed too.
    await sender.add(counts.map((step) => counting(store, { ...step, by: -step.by }, { [STAMP]: counted }, placed)));
    await relocate(sender, stepsOf(steps, 'relocate').map(reversed), { eligible: { [STAMP]: placed }, stamp: undone });
    await sender.send();
  };
  const how = { stamp, mayBeWriting };
  if (!(await insist(lock, reverseSteps))) {
    // A unique index may let a node back in only once it has its old values again.
    await insist(lock, (sender) => restore(sender, images, how));
    await insist(lock, reverseSteps);
  }
  if (!(await insist(lock, (sender) => restore(sender, images, how)))) {
    for (const image of images.toReversed()) {
      const isRestored = await insist(lock, (sender) => restore(sender, [image], how));
      if (!isRestored) await insist(lock, (sender) => restore(sender, [image], { ...how, placeOnly: true }));
    }
  }
  if (mayBeWriting)
    await shutOut(
      lock,
      counts.map(({ id }) => id),
      stamp,
      counted,
    );
}
