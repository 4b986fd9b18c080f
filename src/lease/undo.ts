/** Takes back what a cancelled change has written. It can be run again, and alongside an earlier holder's undo. */
import { type Inserted, stepsOf } from '../plan/steps.js';
import { SORT_KEY, STAMP } from '../store/place.js';
import { counting, deletion, type Intent } from '../write/complete.js';
import { relocate, reversed } from '../write/relocate.js';
import { olderThan, phasesOf } from '../write/stamps.js';
import { restore } from './images.js';
import type { Lease } from './lease.js';
import { type Rows, reachOf, restamp, withIds } from './reach.js';
import { LeaseSender, tryPastValidator } from './sender.js';

/**
 * New rows in a tree that is not built have no stamp, so a late delete by id could take a later row with the same id.
 * They are stamped first, and deleted by that stamp.
 */
async function removeBareRows(lease: Lease, inserted: readonly Inserted[]): Promise<void> {
  const { store } = lease;
  if (inserted.length === 0) return;
  // Under a collation, the id of a row that was refused as a duplicate would match the row that it duplicates.
  const exactly = store.layout.isCollated && { collation: { locale: 'simple' } };
  const rows: Rows[] = inserted.map((step) => ({
    ...deletion(store, step, { [SORT_KEY]: null }).deleteMany,
    ...exactly,
  }));
  const stamp = await lease.nextStamp(0);
  const guard = (await restamp(lease, rows, olderThan(stamp), stamp)) && { [STAMP]: stamp };
  await lease.confirm();
  await new LeaseSender(lease).send(
    rows.map((some) => ({ deleteMany: { ...some, filter: { ...some.filter, ...guard } } })),
  );
}

async function reverseSteps(sender: LeaseSender, { stamp, steps }: Intent): Promise<void> {
  const { store } = sender.lock;
  const { placed, counted, undone } = phasesOf(stamp);
  const inserted = stepsOf(steps, 'inserted').filter(({ span }) => span);
  await sender.add(inserted.map((step) => deletion(store, step, { [STAMP]: placed })));
  // Back to the stamp that the next pass looks for, as a parent may have been rekeyed too.
  const counts = stepsOf(steps, 'count');
  await sender.add(counts.map((step) => counting(store, { ...step, by: -step.by }, { [STAMP]: counted }, placed)));
  await relocate(sender, stepsOf(steps, 'relocate').map(reversed), { eligible: { [STAMP]: placed }, stamp: undone });
  await sender.send();
}

/** Parents are open to a late count until they are shut out. This does that, and says whether one has come first. */
async function hasLateCount(lease: Lease, { stamp, steps }: Intent): Promise<boolean> {
  const { counted, shutOut } = phasesOf(stamp);
  const parents = withIds(stepsOf(steps, 'count').map(({ id }) => id));
  await restamp(lease, parents, olderThan(counted), shutOut);
  const { reader } = new LeaseSender(lease);
  for (const { filter } of parents)
    if ((await reader.rows({ ...filter, [STAMP]: counted }, { limit: 1, collation: undefined })).length > 0)
      return true;
  return false;
}

export async function undo(lease: Lease, intent: Intent, mayBeWriting: boolean): Promise<void> {
  const { stamp, steps } = intent;
  const { placed, shutOut } = phasesOf(stamp);
  const images = stepsOf(steps, 'image');
  const reverse = () => tryPastValidator(lease, (sender) => reverseSteps(sender, intent));
  const putBack = (some = images, placeOnly = false) =>
    tryPastValidator(lease, (sender) => restore(sender, some, { stamp, mayBeWriting, placeOnly }));

  if (mayBeWriting) await restamp(lease, reachOf(lease.store, steps), olderThan(placed), shutOut);
  await removeBareRows(
    lease,
    stepsOf(steps, 'inserted').filter(({ ids }) => ids),
  );
  // A unique index may let a node back in only once it has its old values again.
  let isReversed = (await reverse()) || (await putBack().then(reverse));
  while (mayBeWriting && (await hasLateCount(lease, intent)) && isReversed) isReversed = await reverse();
  if (!(await putBack()))
    for (const image of images.toReversed()) if (!(await putBack([image]))) await putBack([image], true);

  // An edit leaves no stamp, and nor does putting it back. So an earlier holder could still do that, over a later update.
  const edited = images.filter(({ fate }) => fate === 'edited').map(({ id }) => id);
  if (!mayBeWriting || edited.length === 0) return;
  const sealed = await lease.nextStamp(0);
  await lease.confirm();
  await restamp(lease, withIds(edited), olderThan(sealed), sealed);
}
