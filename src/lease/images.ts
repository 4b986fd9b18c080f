/** Keeps nodes as they were before the callers' own writes, and puts them back. Only a lease needs this. */

import type { Edit } from '../plan/edit.js';
import type { Image } from '../plan/steps.js';
import { asStored, EXACT_TYPES, type Operators, type Statement } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import type { Row } from '../store/place.js';
import { WHOLE_ROWS } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { getPath, overlaps, valueKey } from '../store/values.js';
import { type Sender, STATEMENTS_PER_COMMAND } from '../write/sender.js';
import { phasesOf, stampOf, unchangedSince } from '../write/stamps.js';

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

interface Restoring {
  readonly stamp: number;
  readonly mayBeWriting: boolean;
  /** Leaves the caller's other fields as they are, for when the server refuses them back. */
  readonly placeOnly?: boolean;
}

function restoration(store: Store, image: Image, current: Row | undefined, how: Restoring): Statement[] {
  const { placed, undone, shutOut } = phasesOf(how.stamp);
  const before: Row = store.driver.BSON.deserialize(image.before.value(), EXACT_TYPES);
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
