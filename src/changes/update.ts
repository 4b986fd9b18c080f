/** Updates and replacements that may move the nodes they match. */
import { notBuilt, notFound } from '../errors.js';
import { Contention } from '../lock/waiting.js';
import type { Rewrite } from '../plan/images.js';
import { unchangedSince } from '../plan/stamps.js';
import { Writes } from '../plan/writes.js';
import type { Layout } from '../store/layout.js';
import { uniqueBy } from '../store/lists.js';
import { type Node, treeInfoAt } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { type Row, valueKey, withPaths } from '../store/values.js';
import { type Change, type Context, runChange } from './change.js';
import { assignedTo, type Edit, type Update, withFields } from './edit.js';
import { findMatches, type Match, matchingNothing, narrowed } from './match.js';
import { type Moves, parentAfter, planMoves, treeAfter } from './moves.js';
import { announce, type Transition } from './rules.js';
import type { Target } from './slot.js';
import { newRowOf, upsert } from './upsert.js';

export interface UpdateRequest<Result> extends Match {
  readonly edit: Edit;
  /** Sends the caller's own command. For `many`, its result must be that of an `updateMany`. */
  send(filter: Row, update: Update, options: Row): Promise<{ result: Result; isMatched: boolean }>;
  readonly target?: Target;
  /** The document that is being saved. If it is gone, that is an error and not a count of 0. */
  readonly documentId?: unknown;
  /** The edit serves only the move, and is dropped if the node is already there. */
  readonly isOnlyAMove?: boolean;
}

export interface UpdateOutcome<Result> {
  /** Undefined if the edit was dropped. */
  readonly result: Result | undefined;
  /** The place of the single node that was matched, as it is now. */
  readonly row?: Row;
  readonly transitions?: readonly Transition[];
  readonly rowNow?: (row: Row) => Row;
}

function treesInvolved(layout: Layout, request: UpdateRequest<unknown>, rows: readonly Row[]) {
  if (rows.length === 0 && request.options.upsert) return [layout.treeOf(newRowOf(request))];
  const destinations = rows.map((row) => treeAfter(layout, request.edit, row));
  return uniqueBy([...layout.treesOf(rows), ...destinations], (tree) => tree.key);
}

export async function updateNodes<Result>(
  context: Context,
  request: UpdateRequest<Result>,
): Promise<UpdateOutcome<Result>> {
  const { layout } = context.store;
  const findTrees = async (reader: Reader) => treesInvolved(layout, request, await findMatches(reader, request));
  const outcome = await runChange(context, findTrees, async (change): Promise<UpdateOutcome<Result>> => {
    const { filter, edit, documentId, target } = request;
    const needsWholeRows = request.isOnlyAMove || target?.kind === 'sorted';
    const rows = await findMatches(change.reader, { ...request, needsWholeRows });
    const trees = treesInvolved(layout, request, rows);
    change.requireLocked(trees);
    if (rows.length === 0) {
      if (request.options.upsert) return upsert(change, request);
      if (documentId !== undefined && (await change.reader.byIds([documentId])).size === 0)
        throw notFound('node', documentId);
      return request.send(matchingNothing(filter), edit.update, change.writeOptions(request.options));
    }

    const bareRow = await change.reader.findUnbuilt(trees);
    const changesScope = rows.some((row) => treeAfter(layout, edit, row).key !== layout.treeOf(row).key);
    if (bareRow && (target || changesScope)) throw notBuilt([bareRow._id]);
    if (bareRow) return editInPlace(change, request, rows);

    const nodes = rows.map((row) => layout.nodeOf(row));
    const moves = await planMoves(change, nodes, edit, target);
    if (moves.places.size > 0) return editAndMove(change, request, nodes, moves);
    if (request.isOnlyAMove) return { result: undefined, row: rows[0] };
    return editInPlace(change, request, rows);
  });
  announce(context, outcome.transitions ?? [], outcome.rowNow);
  return outcome;
}

/** The parent as it is to be stored, if the edit names it: null for a root, however that was spelt. */
function parentFields(layout: Layout, { edit, target }: UpdateRequest<unknown>, row: Row): Row {
  if (!assignedTo(edit, layout.parentField)) return {};
  return { [layout.parentField]: target ? layout.parentIdOf(row) : parentAfter(layout, edit, row) };
}

/** Nothing moves, or the tree is not built. It is the caller's own write, held to the nodes that were looked at. */
async function editInPlace<Result>(
  change: Change,
  request: UpdateRequest<Result>,
  rows: readonly Row[],
): Promise<UpdateOutcome<Result>> {
  const { layout } = change.store;
  const row = rows[0] as Row;
  const fields = parentFields(layout, request, row);
  const these = request.many
    ? { _id: { $in: rows.map(({ _id }) => _id) } }
    : { _id: layout.exactly(row._id), ...unchangedSince(row) };
  await change.hold.check();
  const { result, isMatched } = await request.send(
    narrowed(request.filter, { ...(!request.many && layout.inTree(layout.treeOf(row))), ...these }),
    withFields(layout, request.edit, row, fields),
    { ...change.writeOptions(request.options), upsert: false },
  );
  if (!isMatched) throw new Contention();
  return { result, row: { ...row, ...fields } };
}

async function editAndMove<Result>(
  change: Change,
  request: UpdateRequest<Result>,
  nodes: readonly Node[],
  { places, transitions }: Moves,
): Promise<UpdateOutcome<Result>> {
  const { layout } = change.store;
  const { edit, options } = request;
  // The last node written must be one that gets the stamp, as it is the witness.
  const ordered = [...nodes.filter((node) => !places.has(node)), ...places.keys()];
  const witness = ordered.at(-1) as Node;
  const written = new Map<string, Row>();
  change.draft.add({ kind: 'witness', id: witness.id, expect: 'stamped' });

  const commandFor = (node: Node, stamp: number) => {
    const place = places.get(node);
    const fields = place
      ? { [layout.parentField]: place.ids.at(-2) ?? null, treeInfo: treeInfoAt(place, node.childCount, stamp) }
      : parentFields(layout, request, node.row);
    written.set(valueKey(node.id), fields);
    const filter = narrowed(request.filter, { ...layout.byId(node.tree, node.id), ...unchangedSince(node.row) });
    return { filter, update: withFields(layout, edit, node.row, fields) };
  };
  const writeOne = async (stamp: number) => {
    const { filter, update } = commandFor(witness, stamp);
    const { result, isMatched } = await request.send(filter, update, {
      ...change.writeOptions(options),
      upsert: false,
    });
    if (!isMatched) throw new Contention();
    return result;
  };
  const writeMany = async (stamp: number) => {
    const { arrayFilters, collation } = options;
    const { let: variables, bypassDocumentValidation, comment } = options;
    const writes = new Writes(change.hold, { let: variables, bypassDocumentValidation, comment });
    for (const [index, node] of ordered.entries()) {
      // Under a lease, a plain update can take a node out of the filter. That must show before the witness is written.
      if (node === witness && !change.hold.isTransaction) await writes.flushExpecting(index);
      await writes.add({ updateOne: { ...commandFor(node, stamp), arrayFilters, collation } });
    }
    await writes.flushExpecting(ordered.length);
    const { matchedCount, modifiedCount } = writes;
    return { acknowledged: true, matchedCount, modifiedCount, upsertedCount: 0, upsertedId: null } as Result;
  };

  const changes = (row: Row) => {
    if (edit.kind !== 'replacement') return edit;
    const values = { ...Object.fromEntries(Object.keys(row).map((path) => [path, undefined])), ...edit.values };
    return { paths: Object.keys(values), values };
  };
  const rewrites = ordered.map(
    (node): Rewrite => ({ id: node.id, fate: places.has(node) ? 'placed' : 'edited', changes }),
  );
  const result = await change.commit({
    size: nodes.length,
    transitions,
    rewrites,
    write: request.many ? writeMany : writeOne,
  });
  const rowNow = (row: Row) => ({ ...row, ...written.get(valueKey(row._id)) });
  const scope = layout.scopeOf(treeAfter(layout, edit, witness.row));
  return { result, row: withPaths(rowNow(witness.row), scope), transitions, rowNow };
}
