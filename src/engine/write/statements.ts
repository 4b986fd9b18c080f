/** Turns the callers' own writes into statements, each with the place that its node has after the whole batch. */

import { childKeys, type Keys } from '../../keys/keys.js';
import type { Draft } from '../plan/draft.js';
import type { DraftNode } from '../plan/draft-node.js';
import { assignedTo, withFields } from '../plan/edit.js';
import {
  type MatchOperation,
  matchesMany,
  type Operation,
  type OwnWrite,
  type UpdateOperation,
} from '../plan/operations.js';
import {
  type Filter,
  matchingNothing,
  narrowed,
  type Operators,
  type Statement,
  type Update,
} from '../store/driver.js';
import { getOrAdd } from '../store/lists.js';
import { keysOf, type Row, treeInfoAt } from '../store/place.js';
import { type Fields, overlaps, pick, withPaths } from '../store/values.js';
import { phasesOf, unchangedSince } from './stamps.js';

export class Statements {
  private readonly keysOfParents = new Map<DraftNode, Keys>();
  private readonly newRows = new Map<DraftNode, Row>();

  constructor(
    private readonly draft: Draft,
    readonly stamp: number,
  ) {}

  private keysOf(node: DraftNode): Keys {
    const { parent, position } = node;
    if (!parent) return keysOf(this.draft.placeOf(node));
    const above = getOrAdd(this.keysOfParents, parent, () => this.keysOf(parent));
    return childKeys(above, position);
  }

  /** A row with its node's place as it is once the change is made. */
  readonly rowNow = (row: Row, node: DraftNode | undefined, isReturned = true): Row => {
    const { draft } = this;
    const { layout } = draft;
    if (!node?.parent) return { ...row, [layout.parentField]: layout.parentIdOf(row) };
    const known = this.newRows.get(node);
    if (known) return known;
    const [place, { placed, counted }] = [draft.placeOf(node), phasesOf(this.stamp)];
    const isPlaced = !node.stored || node.isPlacedByCaller;
    const untouched = place.sortKey === node.stored?.sortKey ? row.treeInfo?.stamp : undefined;
    const stamp = isPlaced ? placed : node.childCountChange === 0 ? (untouched ?? placed) : counted;
    const treeInfo = treeInfoAt(place, node.childCount as number, stamp, this.keysOf(node));
    // V8 spreads an object ten times as fast if another field stands before the spread.
    const now = { _id: row._id, ...row, [layout.parentField]: node.parent.id, treeInfo };
    if (!node.stored && isReturned) this.newRows.set(node, now);
    return node.stored && place.tree.key !== node.stored.tree.key ? withPaths(now, layout.scopeOf(place.tree)) : now;
  };

  /** The caller's filter, held to one row. Under a lease, it matches nothing once another change has had the row. */
  private heldTo({ filter, options }: MatchOperation, row: Row): Filter {
    const { layout, settings } = this.draft;
    // In a tree that is not built, a node gets another parent without a new stamp.
    const stamps = !settings.canAbort && {
      ...unchangedSince(row, phasesOf(this.stamp).rehearsed),
      [layout.parentField]: layout.exactly(row[layout.parentField] ?? null),
    };
    const _id = layout.exactly(row._id, layout.isCollated || Boolean(options.collation));
    return narrowed(filter, { ...layout.inTree(layout.treeOf(row)), _id, ...stamps });
  }

  of(operation: Operation, write: OwnWrite): Statement {
    if (write.kind === 'insert') {
      const document = this.rowNow(write.row, write.node, operation.kind !== 'insert' || !operation.returnsOnlyFirst);
      return operation.kind === 'update' ? this.upsert(operation, document) : { insertOne: { document } };
    }
    const matching = operation as MatchOperation;
    const { filter, options } = matching;
    if (operation.kind !== 'update') {
      const held = 'row' in write ? this.heldTo(matching, write.row) : matchingNothing(filter);
      return { deleteOne: { filter: held, ...pick(options, ['collation']) } };
    }

    const { layout } = this.draft;
    const { edit } = operation;
    if (write.kind === 'match nothing') {
      const statement = updating(operation, matchingNothing(filter), edit.update);
      return matchesMany(operation) ? { updateMany: statement.updateOne } : statement;
    }
    // The parent is stored as null for a root, however that was spelt.
    const parent =
      'parentId' in write && assignedTo(edit, layout.parentField) ? { [layout.parentField]: write.parentId } : {};
    if (write.kind === 'edit all') {
      const these = narrowed(filter, { _id: { $in: write.rows.map((row) => row._id) } });
      return { updateMany: updating(operation, these, withFields(layout, edit, {}, parent)).updateOne };
    }
    const fields =
      write.kind === 'move' ? pick(this.rowNow(write.row, write.node), [layout.parentField, 'treeInfo']) : parent;
    return updating(operation, this.heldTo(operation, write.row), withFields(layout, edit, write.row, fields));
  }

  /** An upsert stays an upsert, so that the server builds the new node from the caller's filter and operators. */
  private upsert(operation: UpdateOperation, row: Row): Statement {
    const { layout } = this.draft;
    const { edit, filter } = operation;
    const written = Object.keys({ ...edit.values, ...(edit.update as Operators).$setOnInsert });
    // The id and the scope that were planned for are set, in case the server reads the filter otherwise.
    const planned = Object.entries({
      ...(operation.hasNewId && { _id: row._id }),
      ...layout.scopeOf(layout.treeOf(row)),
    });
    const fields: Fields = {
      ...Object.fromEntries(
        planned.filter(([field]) => field === '_id' || !written.some((path) => overlaps(path, field))),
      ),
      ...pick(row, [layout.parentField, 'treeInfo']),
    };
    // The upsert must not turn into an update of a node that a plain update has brought into the filter meanwhile.
    return updating(operation, matchingNothing(filter), withFields(layout, edit, row, fields), true);
  }
}

function updating({ edit, options }: UpdateOperation, filter: Filter, update: Update, upsert = false): Statement {
  const body = { filter, upsert, ...pick(options, ['collation', 'arrayFilters']) };
  return edit.kind === 'replacement'
    ? { replaceOne: { ...body, replacement: update as Fields } }
    : { updateOne: { ...body, update } };
}
