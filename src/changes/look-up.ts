/** Reads without the lock, to learn which trees to lock. Look-ups that start together share their queries. */

import { equalityOf, treeInFilter } from '../plan/filters.js';
import { canShare, projectionFor } from '../plan/needs.js';
import type { Operation } from '../plan/operations.js';
import { Slice } from '../plan/slice.js';
import type { Session } from '../store/driver.js';
import { perOwner } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import { Reader } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { loadRows, matchAlone, matchTogether } from './matches.js';

interface Wanted {
  readonly operations: readonly Operation[];
  readonly ids: readonly unknown[];
  readonly likelyTree?: Tree;
}

async function read(store: Store, session: Session | undefined, all: readonly Wanted[]): Promise<Slice> {
  const operations = all.flatMap((wanted) => wanted.operations);
  const trees = [
    ...all.map(({ likelyTree }) => likelyTree),
    ...operations.map((each) => treeInFilter(store.layout, each)),
  ].filter((tree) => tree !== undefined);
  const reader = new Reader(store, session, { projection: projectionFor(store.layout, operations), trees });
  const slice = new Slice();
  const filtered = operations.map((each) =>
    'filter' in each && equalityOf(store.layout, each) ? each.filter._id : null,
  );
  await loadRows(reader, slice, [...all.flatMap(({ ids }) => ids), ...filtered.filter((id) => id != null)]);
  if (!(await matchTogether(reader, slice, operations)))
    for (const operation of operations) await matchAlone(reader, slice, operation);
  return slice;
}

/** The look-ups that have started in this turn of the event loop. */
const gatheringOf = perOwner((): { next?: { all: Wanted[]; slice: Promise<Slice> } | undefined } => ({}));

export function lookUp(store: Store, session: Session | undefined, wanted: Wanted): Promise<Slice> {
  const isAlone = session || wanted.operations.some((each) => 'filter' in each && !canShare(store.layout, each));
  if (isAlone) return read(store, session, [wanted]);
  const gathering = gatheringOf(store);
  const all = gathering.next?.all ?? [];
  all.push(wanted);
  gathering.next ??= {
    all,
    slice: new Promise(setImmediate).then(() => {
      gathering.next = undefined;
      return read(store, undefined, all);
    }),
  };
  return gathering.next.slice;
}
