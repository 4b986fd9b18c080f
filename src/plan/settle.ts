/** Brings an interrupted change to one of its two ends. Everything here can itself be interrupted and run again. */
import { isRejection } from '../errors.js';
import type { Hold, Intent, Interruption } from '../lock/hold.js';
import { chunks } from '../store/lists.js';
import { STAMP } from '../store/place.js';
import { Reader } from '../store/reader.js';
import { valueKey } from '../store/values.js';
import { complete, counting, deletion } from './complete.js';
import { restore } from './images.js';
import { relocate, reversed } from './relocate.js';
import { olderThan, phasesOf } from './stamps.js';
import { type Step, stepsOf } from './steps.js';
import { Writes } from './writes.js';

const IDS_PER_FENCE = 10_000;

/** Stamps nodes that the change has not reached, so that its write can no longer match them. */
async function shutOut(hold: Hold, ids: readonly unknown[], stamp: number): Promise<void> {
  const update = { $set: { [STAMP]: phasesOf(stamp).fenced } };
  const unreached = { treeInfo: { $type: 'object' }, ...olderThan(stamp) };
  await Writes.send(
    hold,
    [...chunks(ids, IDS_PER_FENCE)].map((some) => ({
      updateMany: { filter: { _id: { $in: some as never[] }, ...unreached }, update },
    })),
  );
}

async function wasMade(hold: Hold, { stamp, steps }: Intent<Step>, fence: boolean): Promise<boolean> {
  const [witness] = stepsOf(steps, 'witness');
  if (!witness) return true;
  if (witness.expect === 'never') return false;
  if (fence) await shutOut(hold, [witness.id], stamp);
  const row = (await new Reader(hold.store, hold.writeOptions.session).byIds([witness.id])).get(valueKey(witness.id));
  if (witness.expect !== 'stamped') return (row === undefined) === (witness.expect === 'gone');
  const { placed, counted } = phasesOf(stamp);
  return [placed, counted].includes(row?.treeInfo?.stamp);
}

/** Completes the change if the caller's own write was made, and undoes it otherwise. Says whether it was completed. */
export async function settle(
  hold: Hold,
  intent: Intent<Step>,
  { fence, isDoomed, doom }: Interruption,
): Promise<boolean> {
  if (!isDoomed && (await wasMade(hold, intent, fence))) {
    try {
      await complete(hold, intent);
      return true;
    } catch (error) {
      // A new parent or scope can break one of the application's unique indexes.
      if (!isRejection(error)) throw error;
      await doom();
    }
  }
  await undo(hold, intent, fence);
  return false;
}

export async function undo(hold: Hold, { stamp, steps }: Intent<Step>, fence: boolean): Promise<void> {
  const { store } = hold;
  const { placed, counted, undone } = phasesOf(stamp);
  const images = stepsOf(steps, 'image');
  if (fence) {
    const ids = images.map((image) => image.id);
    await shutOut(hold, ids, stamp);
  }
  await Writes.send(hold, [
    ...stepsOf(steps, 'inserted').map((step) => deletion(store, step, { [STAMP]: step.span ? placed : null })),
    ...stepsOf(steps, 'count').map((step) => counting(store, { ...step, by: -step.by }, { [STAMP]: counted }, undone)),
  ]);
  await relocate(hold, stepsOf(steps, 'relocate').map(reversed), { eligible: { [STAMP]: placed }, stamp: undone });
  for (const image of images.toReversed()) await restore(hold, image, stamp, fence);
}
