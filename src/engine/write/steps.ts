/** Sends a plan's steps: removals, relocations and counts. */

import { childSortKey, lastPosition, positionsOf } from '../../keys/sort-key.js';
import type { Lock } from '../lock/lock.js';
import { type Count, type Inserted, type Relocate, type Remove, type Step, stepsOf } from '../plan/steps.js';
import { anyOf, type Filter, type Statement } from '../store/driver.js';
import { chunks, groupBy } from '../store/lists.js';
import {
  CHILD_COUNT,
  idAt,
  keysOf,
  type Place,
  parentOf,
  placeKey,
  STAMP,
  spanHolds,
  treeInfoAt,
} from '../store/place.js';
import { RANGES_PER_QUERY, Reader } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { matrixMove, serverLimit } from './matrix-move.js';
import { phasesOf } from './stamps.js';

export const STATEMENTS_PER_COMMAND = 1000;

/** Sends the plugin's statements in order, many to a command, and makes sure of the lock before each command. */
export class Sender<L extends Lock = Lock> {
  readonly reader: Reader;
  private waiting: Statement[] = [];

  constructor(
    readonly lock: L,
    protected readonly bypassesValidation = false,
  ) {
    this.reader = new Reader(lock.store, lock.session, { trees: lock.trees });
  }

  /** What keeps a statement from nodes with this stamp or a later one. In a transaction, none arrives late or twice. */
  fence(_stamp: number): Filter {
    return {};
  }

  async add(statements: Iterable<Statement>): Promise<void> {
    for (const statement of statements) if (this.waiting.push(statement) >= STATEMENTS_PER_COMMAND) await this.send();
  }

  async send(last: Iterable<Statement> = []): Promise<void> {
    await this.add(last);
    const { waiting } = this;
    if (waiting.length === 0) return;
    this.waiting = [];
    await this.sendNow(waiting);
  }

  protected async sendNow(statements: readonly Statement[]): Promise<void> {
    const { lock } = this;
    await lock.check();
    const bypass = this.bypassesValidation && { bypassDocumentValidation: true };
    const counts = await lock.store.nodes.bulkWrite(statements, { ...lock.writeOptions, ...bypass, ordered: true });
    lock.nodesWritten += counts.modifiedCount + counts.deletedCount;
  }
}

/** Which nodes a pass may rekey, and the stamp that takes them out of that set. */
interface Pass {
  readonly eligible: Filter;
  readonly stamp: number;
  /** The largest `snv` among them, if that is known. */
  readonly largestTerm?: number;
}

function relocated({ span, to, start }: Relocate, place: Place): Place {
  const level = span.parent.ids.length;
  const [position, ...below] = positionsOf(place.sortKey).slice(level) as [bigint, ...bigint[]];
  const top = childSortKey(to.sortKey, position + lastPosition(start) - lastPosition(span.from));
  return { tree: to.tree, ids: [...to.ids, ...place.ids.slice(level)], sortKey: below.reduce(childSortKey, top) };
}

/** Tells where the innermost step that covers a place takes it. */
export function destinations(steps: readonly Relocate[]): (place: Place) => Place {
  const under = groupBy(steps, ({ span }) => placeKey(span.parent));
  return (place) => {
    for (let above = place; above.ids.length > 0; ) {
      above = parentOf(above);
      const step = under.get(placeKey(above))?.find(({ span }) => spanHolds(span, place));
      if (step) return relocated(step, place);
    }
    return place;
  };
}

export function reversed({ span, to, start }: Relocate): Relocate {
  const until = childSortKey(to.sortKey, lastPosition(start) + lastPosition(span.until) - lastPosition(span.from));
  return { kind: 'relocate', span: { parent: to, from: start, until }, to: span.parent, start: span.from };
}

/** Rekeys on the server whatever provably fits there, and the rest in `bigint`. The last statements are left to send. */
export async function relocate(sender: Sender, given: readonly Relocate[], pass: Pass): Promise<void> {
  if (given.length === 0) return;
  const { driver, layout, collation } = sender.lock.store;
  const { eligible, stamp, largestTerm = Number.POSITIVE_INFINITY } = pass;
  // Deeper steps go first, and among equals the given order holds, so a node is taken by the innermost that covers it.
  const steps = given.toSorted((a, b) => b.span.parent.ids.length - a.span.parent.ids.length);
  // One limit for all, or an outer step could take a node that an inner one had to leave.
  const limit = steps.map(serverLimit).reduce((a, b) => (a < b ? a : b));
  for (const step of steps) {
    if (keysOf({ sortKey: step.span.from }).snv > limit) continue;
    const filter = { ...layout.inSpan(step.span), ...eligible, 'treeInfo.snv': { $lte: Number(limit) } };
    await sender.add([{ updateMany: { filter, update: matrixMove(driver, layout, step, stamp), ...collation } }]);
  }
  if (largestTerm <= limit) return;

  const destinationOf = destinations(steps);
  for (const some of chunks(steps, RANGES_PER_QUERY)) {
    await sender.send();
    const left = { $and: [anyOf(some.map((step) => layout.inSpan(step.span))), eligible] };
    for await (const row of await sender.reader.cursor(left)) {
      const node = layout.nodeOf(row);
      const place = destinationOf(node);
      const $set = {
        ...(place.tree.key !== node.tree.key && layout.scopeOf(place.tree)),
        [layout.parentField]: idAt(parentOf(place)),
        treeInfo: treeInfoAt(place, node.childCount, stamp),
      };
      const filter = { ...layout.byId(node.tree, node.id), ...eligible };
      await sender.add([{ updateOne: { filter, update: { $set } } }]);
    }
  }
}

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
