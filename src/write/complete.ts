import { type Count, type Inserted, type Remove, type Step, stepsOf } from '../plan/steps.js';
import type { Filter } from '../store/driver.js';
import { CHILD_COUNT, STAMP } from '../store/place.js';
import type { Store } from '../store/store.js';
import { relocate } from './relocate.js';
import type { Sender } from './sender.js';
import { phasesOf } from './stamps.js';

/** What a change intends, in enough detail for another process to complete or undo it. */
export interface Intent {
  readonly stamp: number;
  readonly steps: readonly Step[];

  /** The caller's `bypassDocumentValidation`, which holds for the steps too. */
  readonly bypassesValidation?: boolean;
}

export function deletion({ layout, collation }: Store, { tree, span, ids }: Remove | Inserted, guard: Filter) {
  if (ids) return { deleteMany: { filter: { ...layout.inTree(tree), _id: { $in: ids }, ...guard } } };
  return { deleteMany: { filter: { ...(span ? layout.inSpan(span) : layout.inTree(tree)), ...guard }, ...collation } };
}

export function counting({ layout }: Store, { tree, id, by }: Count, guard: Filter, stamp: number) {
  const update = { $inc: { [CHILD_COUNT]: by }, $set: { [STAMP]: stamp } };
  return { updateOne: { filter: { ...layout.byId(tree, id), ...guard }, update } };
}

/** Adds the removals to the sender, which may still have the last of them to send. */
export function remove(sender: Sender, { stamp, steps }: Intent): Promise<void> {
  return sender.add(stepsOf(steps, 'remove').map((step) => deletion(sender.lock.store, step, sender.fence(stamp))));
}

/** Does what follows the callers' own writes. It can be run again after an interruption. */
export async function complete(sender: Sender, intent: Intent, largestTerm?: number): Promise<void> {
  const { store } = sender.lock;
  const { placed, counted } = phasesOf(intent.stamp);
  // In a transaction there is no fence, and a relocation only has to skip the nodes that it has rekeyed itself.
  const eligible = { [STAMP]: { $ne: placed }, ...sender.fence(placed) };
  await remove(sender, intent);
  await relocate(sender, stepsOf(intent.steps, 'relocate'), { eligible, stamp: placed, largestTerm });
  await sender.send(
    stepsOf(intent.steps, 'count').map((step) => counting(store, step, sender.fence(counted), counted)),
  );
}
