/** Keeps nodes as they were before the caller's own write, and puts them back. Only a lease needs this. */
import type { Hold } from '../lock/hold.js';
import { STAMP } from '../store/place.js';
import { EXACT_TYPES, Reader } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { getPath, overlaps, type Row, valueKey } from '../store/values.js';
import { phasesOf, unchangedSince } from './stamps.js';
import type { Image } from './steps.js';

export interface Rewrite {
  readonly id: unknown;
  readonly fate: Image['fate'];
  /** The paths that the write touches in a row, and the values that it is known to leave at some of them. */
  readonly changes?: (row: Row) => { paths: readonly string[]; values: Row };
}

function fingerprint({ driver }: Store, value: unknown): string {
  return value === undefined ? '' : driver.BSON.EJSON.stringify(value);
}

export async function takeImages(hold: Hold, rewrites: readonly Rewrite[]): Promise<Image[]> {
  const { store } = hold;
  const { BSON } = store.driver;
  const reader = new Reader(store, hold.writeOptions.session, true);
  const ids = rewrites.map(({ id }) => id);
  const rows = await reader.byIds(ids, EXACT_TYPES);
  return rewrites.map(({ id, fate, changes }) => {
    const row = rows.get(valueKey(id)) ?? { _id: id };
    const { paths = [], values = {} } = changes?.(row) ?? {};
    const fields = paths
      .filter((path) => path !== '_id' && !store.layout.fields.includes(path))
      .map((path) => {
        // An array is put back whole.
        const whole = path.replace(/\.(\$|\d+(\.|$)).*/, '');
        return whole === path && path in values ? { path, wrote: fingerprint(store, values[path]) } : { path: whole };
      });
    return { kind: 'image', id, fate, fields, before: new BSON.Binary(BSON.serialize(row)) };
  });
}

export async function restore(hold: Hold, image: Image, stamp: number, fence: boolean): Promise<void> {
  const { store, writeOptions } = hold;
  const { placed, undone, fenced } = phasesOf(stamp);
  const before = store.driver.BSON.deserialize(image.before.value(), EXACT_TYPES);
  if (fence && before.treeInfo) before.treeInfo.stamp = fenced;
  const [current] = (await new Reader(store, writeOptions.session, true).byIds([image.id])).values();
  await hold.check();
  if (!current) {
    if (image.fate === 'deleted') await store.nodes.insertOne(before, writeOptions);
    return;
  }
  const stampNow = getPath(current, STAMP) as number;
  const wasPlaced = stampNow >= placed && stampNow <= undone;
  if (image.fate !== 'edited' && !wasPlaced) return;

  // Plain updates take no lock. A field that no longer holds what the change wrote belongs to one of them.
  const ours = image.fields.filter(
    ({ path, wrote }) => wrote === undefined || wrote === fingerprint(store, getPath(current, path)),
  );
  const paths = [...new Set([...ours.map(({ path }) => path), ...(wasPlaced ? store.layout.fields : [])])];
  const update: Row = {};
  for (const path of paths) {
    if (paths.some((other) => other.length < path.length && overlaps(other, path))) continue;
    const value = getPath(before, path);
    const operator = value === undefined ? '$unset' : '$set';
    update[operator] = { ...update[operator], [path]: value ?? null };
  }
  if (paths.length > 0)
    await store.nodes.updateOne({ _id: current._id, ...unchangedSince(current) }, update, writeOptions);
}
