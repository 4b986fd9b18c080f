/** Turns the insert or the delete of a call into an operation. */

import type { Done } from '../../engine/changes/context.js';
import { applyHiding, submitOne } from '../../engine/changes/submit.js';
import { type Edit, newRowOf, refuseInnerWrite } from '../../engine/plan/edit.js';
import type { DeleteOperation, InsertOperation, Operation } from '../../engine/plan/operations.js';
import type { Filter, Session, WriteOptions } from '../../engine/store/driver.js';
import { CHILD_COUNT, type Row } from '../../engine/store/place.js';
import { hasItems, omit } from '../../engine/store/values.js';
import { invalidOption } from '../../errors.js';
import { checkOptions, isOnDelete } from '../arguments.js';
import { followAssignedParent } from '../assignment.js';
import { forgetRequest, peekState, showPlace, targetOf } from '../document-state.js';
import { nestedInputRefusal } from '../guards.js';
import { type AnyDocument, type AnyModel, modelOf, storedValue } from '../internals/index.js';
import { treeOfDocument } from '../references.js';
import { settingsOf } from '../settings.js';
import { isForGood } from '../trash.js';
import { type Call, contextOf, sendPlain } from './call.js';
import { afterEarlierSaves, waitForOvertaken } from './save-order.js';

export function assertInsertable(document: AnyDocument): void {
  const { innerWrite, hasNestedInput } = peekState(document) ?? {};
  if (innerWrite) refuseInnerWrite(innerWrite);
  if (hasNestedInput) throw nestedInputRefusal(settingsOf(modelOf(document)));
}

/** A copy for the plugin to keep, with an `_id` and without what is never taken from the caller. */
export function ownRow(model: AnyModel, given: Row, document?: AnyDocument): Row {
  const { childrenField, parentField } = settingsOf(model);
  if (document) assertInsertable(document);
  if (hasItems(given[childrenField])) throw nestedInputRefusal(settingsOf(model));
  const row = 'treeInfo' in given || childrenField in given ? omit(given, 'treeInfo', childrenField) : { ...given };
  const lateParentId = document && followAssignedParent(document);
  if (lateParentId !== undefined) row[parentField] = lateParentId;
  row._id ??= new model.base.mongo.ObjectId();
  return row;
}

/** The server would store null as the id, which as a parent's id means that there is none. */
export function assertUpsertable(filter: Filter, edit: Edit): void {
  const row = newRowOf(filter, edit);
  if (row._id === null || (row._id === undefined && '_id' in filter && filter._id === undefined))
    throw invalidOption('An upsert cannot give a node the _id null. Put a new id in the filter, or use create().');
}

export function insertOperation(
  { document }: Call,
  row: Row,
  options: WriteOptions,
  session: Session | undefined,
): InsertOperation {
  const placing = document && { target: targetOf(document, session), unless: peekState(document)?.unless };
  return { kind: 'insert', rows: [row], options, ...placing };
}

/** Shows a saved document its place. */
export function showSaved(document: AnyDocument, { rows: [row], parent }: Done, session: Session | undefined): void {
  const state = peekState(document);
  if (state) state.parentRow = parent;
  forgetRequest(document, session);
  if (row) showPlace(document, row, true);
}

export async function insertOne(call: Call, given: Row, options: WriteOptions = {}): Promise<unknown> {
  const { model, document } = call;
  const row = ownRow(model, given, document);
  await (document && waitForOvertaken(document));
  const context = await contextOf(call, options);
  const operation = insertOperation(call, row, options, context.session);
  if (context.visibility) await afterEarlierSaves(model, applyHiding(context, [operation]));
  const done = await submitOne(context, operation);
  if (document) showSaved(document, done, context.session);
  return { acknowledged: true, insertedId: row._id };
}

/** What the document that makes a call lets the change guess. */
export function asLoaded(document: AnyDocument | undefined) {
  return document && { likelyTree: treeOfDocument(document), isLikelyLeaf: storedValue(document, CHILD_COUNT) === 0 };
}

export type DeleteMethod = DeleteOperation['method'];

export function deleteOperation(
  { model, document }: Call,
  method: DeleteMethod,
  filter: Filter,
  options: WriteOptions,
): Operation & DeleteOperation {
  const { onDelete: given, trash, ...others } = options;
  const { onDelete = settingsOf(model).onDelete } = checkOptions(
    `${method}()`,
    { onDelete: given },
    { onDelete: isOnDelete },
  );
  const target = document && peekState(document)?.heirsTarget;
  return {
    kind: 'delete',
    method,
    filter,
    options: others,
    ...asLoaded(document),
    target,
    forGood: isForGood(model, trash),
    onDelete: target ? 'makeRoots' : onDelete,
  };
}

export async function applyDelete(
  call: Call,
  method: DeleteMethod,
  filter: Filter,
  options: WriteOptions,
): Promise<unknown> {
  if (options.explain) return sendPlain(call, method, [filter], options);
  const { reply, counts } = await submitOne(
    await contextOf(call, options),
    deleteOperation(call, method, filter, options),
  );
  if (reply) return options.includeResultMetadata ? reply : reply.value;
  return { acknowledged: true, deletedCount: counts.deletedCount };
}
