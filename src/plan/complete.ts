import type { Hold, Intent } from '../lock/hold.js';
import { CHILD_COUNT, STAMP } from '../store/place.js';
import type { Store } from '../store/store.js';
import type { Row } from '../store/values.js';
import { relocate } from './relocate.js';
import { olderThan, phasesOf } from './stamps.js';
import { type Count, type Inserted, type Remove, type Step, stepsOf } from './steps.js';
import { type Operation, Writes } from './writes.js';

export function deletion({ layout, collation }: Store, { tree, span, ids }: Remove | Inserted, guard: Row): Operation {
  if (ids) return { deleteMany: { filter: { ...layout.inTree(tree), _id: { $in: ids as never[] }, ...guard } } };
  return { deleteMany: { filter: { ...(span ? layout.inSpan(span) : layout.inTree(tree)), ...guard }, ...collation } };
}

export type Counting = { updateOne: { filter: Row; update: Row } };

export function counting({ layout }: Store, { tree, id, by }: Count, guard: Row, stamp: number): Counting {
  const update = { $inc: { [CHILD_COUNT]: by }, $set: { [STAMP]: stamp } };
  return { updateOne: { filter: { ...layout.byId(tree, id), ...guard }, update } };
}

/** Does what follows the caller's own write. It can be run again after an interruption. */
export async function complete(hold: Hold, { stamp, steps }: Intent<Step>): Promise<void> {
  const { store } = hold;
  const { placed, counted } = phasesOf(stamp);
  // Nothing arrives late or twice in a transaction, so there a step need only avoid its own work.
  const guard = (phase: number): Row => (hold.isTransaction ? {} : olderThan(phase));
  const eligible = hold.isTransaction ? { [STAMP]: { $ne: placed } } : olderThan(placed);

  await Writes.send(
    hold,
    stepsOf(steps, 'remove').map((step) => deletion(store, step, guard(placed))),
  );
  await relocate(hold, stepsOf(steps, 'relocate'), { eligible, stamp: placed });
  await Writes.send(
    hold,
    stepsOf(steps, 'count').map((step) => counting(store, step, guard(counted), counted)),
  );
}
