/** Takes back what a cancelled change has written. It can be run again, and alongside an earlier holder's undo. */

import type { Edit } from '../plan/edit.js';
import { type Image, type Inserted, stepsOf } from '../plan/steps.js';
import { asStored, EXACT_TYPES, type Operators, type Statement } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import { type Row, SORT_KEY, STAMP } from '../store/place.js';
import { WHOLE_ROWS } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { getPath, overlaps, valueKey } from '../store/values.js';
import { olderThan, phasesOf, stampOf, unchangedSince } from '../write/stamps.js';
import {
  counting,
  deletion,
  type Intent,
  relocate,
  reversed,
  type Sender,
  STATEMENTS_PER_COMMAND,
} from '../write/steps.js';
import { LeaseSender, type Rows, reachOf, restamp, tryPastValidator, withIds } from './fences.js';
import type { Lease } from './lease.js';

// Keeps nodes as they were before the callers' own writes, and puts them back. Only a lease needs this.

export interface Rewrite {
  readonly id: unknown;
  readonly fate: Image['fate'];
  readonly edit?: Edit;
  /** In a tree that is not built, the parent is a field like any other. */
  readonly isBare?: boolean;
}

function fingerprint({ driver }: Store, value: unknown): string {
  if (value === undefined) return '';
  // As it will be stored, which for a Map or a subdocument is not what it is now.
  return driver.BSON.EJSON.stringify(asStored(driver, { value }).value);
}

export function imageOf(store: Store, { id, fate, edit, isBare }: Rewrite, row: Row = { _id: id }): Image {
  const { BSON } = store.driver;
  // A replacement drops whatever it does not set.
  const dropped = edit?.kind === 'replacement' ? Object.keys(row) : [];
  const values = { ...Object.fromEntries(dropped.map((path) => [path, undefined])), ...edit?.values };
  const fields = [...new Set([...dropped, ...(edit?.paths ?? [])])]
    .filter(
      (path) =>
        path !== '_id' && (!store.layout.fields.includes(path) || (isBare && path === store.layout.parentField)),
    )
    .map((path) => {
      // An array is put back whole.
      const whole = path.replace(/\.(\$|\d+(\.|$)).*/, '');
      const isKnown = whole === path && path in values && path !== store.layout.parentField;
      return isKnown ? { path, wrote: fingerprint(store, values[path]) } : { path: whole };
    });
  return { kind: 'image', id, fate, fields, before: new BSON.Binary(BSON.serialize(row)) };
}

export const rowIn = ({ driver }: Store, image: Image): Row =>
  driver.BSON.deserialize(image.before.value(), EXACT_TYPES);

interface Restoring {
  readonly stamp: number;
  readonly mayBeWriting: boolean;
  /** Leaves the caller's other fields as they are, for when the server refuses them back. */
  readonly placeOnly?: boolean;
}

function restoration(store: Store, image: Image, current: Row | undefined, how: Restoring): Statement[] {
  const { placed, undone, shutOut } = phasesOf(how.stamp);
  const before = rowIn(store, image);
  if (how.mayBeWriting && before.treeInfo) before.treeInfo.stamp = shutOut;
  if (!current) return image.fate === 'deleted' && before.treeInfo ? [{ insertOne: { document: before } }] : [];
  const stampNow = stampOf(current);
  const wasPlaced = image.fate !== 'edited' && stampNow >= placed && stampNow <= undone;
  if (image.fate === 'edited' ? stampNow > shutOut : !wasPlaced) return [];

  // Plain updates take no lock. A field that no longer holds what the change wrote belongs to one of them.
  const ours = image.fields.filter(
    ({ path, wrote }) =>
      !how.placeOnly && (wrote === undefined || wrote === fingerprint(store, getPath(current, path))),
  );
  const paths = [...new Set([...ours.map(({ path }) => path), ...(wasPlaced ? store.layout.fields : [])])];
  const update: Operators = {};
  for (const path of paths) {
    if (paths.some((other) => other.length < path.length && overlaps(other, path))) continue;
    const value = getPath(before, path);
    const operator = value === undefined ? '$unset' : '$set';
    update[operator] = { ...update[operator], [path]: value ?? null };
  }
  const filter = { ...store.layout.byId(store.layout.treeOf(current), current._id), ...unchangedSince(current) };
  return paths.length > 0 ? [{ updateOne: { filter, update } }] : [];
}

/** Goes backwards, so that the values pass through the states that a unique index has already allowed. */
export async function restore(sender: Sender, images: readonly Image[], how: Restoring): Promise<void> {
  for (const some of chunks(images.toReversed(), STATEMENTS_PER_COMMAND)) {
    const rows = await sender.reader.byIds(
      some.map(({ id }) => id),
      WHOLE_ROWS,
    );
    await sender.send(
      some.flatMap((image) => restoration(sender.lock.store, image, rows.get(valueKey(image.id)), how)),
    );
  }
}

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

/** Says whether every node is back in its place. A unique index refuses that if a plain update has taken its value. */
export async function undo(lease: Lease, intent: Intent, mayBeWriting: boolean): Promise<boolean> {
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
    for (const image of images.toReversed())
      if (!(await putBack([image])) && !(await putBack([image], true))) isReversed = false;

  // An edit leaves no stamp, and nor does putting it back. So an earlier holder could still do that, over a later update.
  const edited = images.filter(({ fate }) => fate === 'edited').map(({ id }) => id);
  if (!mayBeWriting || edited.length === 0) return isReversed;
  const sealed = await lease.nextStamp(0);
  await lease.confirm();
  await restamp(lease, withIds(edited), olderThan(sealed), sealed);
  return isReversed;
}
