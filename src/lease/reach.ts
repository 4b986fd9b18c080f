/** The fence for updates and deletes: a node that has a later stamp is out of the reach of a change's commands. */
import { type Step, stepsOf } from '../plan/steps.js';
import type { Filter, StatementBody } from '../store/driver.js';
import { chunks } from '../store/lists.js';
import { STAMP } from '../store/place.js';
import { IDS_PER_QUERY } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { deletion } from '../write/complete.js';
import type { Lease } from './lease.js';
import { tryPastValidator } from './sender.js';

/** Some rows, by a filter and the collation that its index has. */
export type Rows = Pick<StatementBody, 'filter' | 'collation'>;

export function withIds(ids: readonly unknown[]): Rows[] {
  return [...chunks(ids, IDS_PER_QUERY)].map((some) => ({ filter: { _id: { $in: some } } }));
}

/** Every stored row that the change's own writes or steps can match. */
export function reachOf(store: Store, steps: readonly Step[]): Rows[] {
  return [
    ...withIds([...stepsOf(steps, 'image'), ...stepsOf(steps, 'count')].map(({ id }) => id)),
    ...stepsOf(steps, 'remove').map((step) => deletion(store, step, {}).deleteMany),
    ...stepsOf(steps, 'relocate').map(({ span }) => ({ filter: store.layout.inSpan(span), ...store.collation })),
  ];
}

/** Gives those of the rows a stamp that meet the condition, which the stamp must end. Says whether the server took it. */
export function restamp(lease: Lease, rows: readonly Rows[], condition: Filter, stamp: number): Promise<boolean> {
  // The same as a path in `$set`, but it also works where a tree that is not built has null for `treeInfo`.
  const update = [{ $set: { [STAMP]: stamp } }];
  const statements = rows.map(({ filter, ...options }) => ({
    updateMany: { filter: { ...filter, ...condition }, update, ...options },
  }));
  return tryPastValidator(lease, (sender) => sender.send(statements));
}
