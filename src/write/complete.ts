import type { Intent } from '../lock/types.js';
import { type Count, type Inserted, type Remove, type Step, stepsOf } from '../plan/steps.js';
import type { Filter } from '../store/driver.js';
import { CHILD_COUNT, STAMP } from '../store/place.js';
import type { Store } from '../store/store.js';
import { relocate } from './relocate.js';
import type { Sender } from './sender.js';
import { olderThan, phasesOf } from './stamps.js';

export function deletion({ layout, collation }: Store, { tree, span, ids }: Remove | Inserted, guard: Filter) {
  if (ids) return { deleteMany: { filter: { ...layout.inTree(tree), _id: { $in: ids }, ...guard } } };
  return { deleteMany: { filter: { ...(span ? layout.inSpan(span) : layout.inTree(tree)), ...guard }, ...collation } };
}

export function counting({ layout }: Store, { tree, id, by }: Count, guard: Filter, stamp: number) {
  const update = { $inc: { [CHILD_COUNT]: by }, $set: { [STAMP]: stamp } };
  return { updateOne: { filter: { ...layout.byId(tree, id), ...guard }, update } };
}

/** Does what follows the callers' own writes. It can be run again after an interruption. */
export async function complete(sender: Sender, { stamp, steps }: Intent<Step>, largestTerm?: number): Promise<void> {
  const { store, kind } = sender.lock;
  const { placed, counted } = phasesOf(stamp);
  // Nothing arrives late or twice in a transaction, so there a step need only avoid its own work.
  const guard = (phase: number) => (kind === 'lease' ? olderThan(phase) : {});
  const eligible = kind === 'lease' ? olderThan(placed) : { [STAMP]: { $ne: placed } };

  await sender.add(stepsOf(steps, 'remove').map((step) => deletion(store, step, guard(placed))));
  await relocate(sender, stepsOf(steps, 'relocate'), { eligible, stamp: placed, largestTerm });
  await sender.send(stepsOf(steps, 'count').map((step) => counting(store, step, guard(counted), counted)));
}
