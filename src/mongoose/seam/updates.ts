import type { Context, Outcome } from '../../engine/changes/context.js';
import { lookUp } from '../../engine/changes/look-up.js';
import { submitOne } from '../../engine/changes/submit.js';
import { acknowledged, readRecords, withKeys } from '../../engine/lock/record.js';
import {
  assignedTo,
  type Edit,
  isRecorded,
  newRowOf,
  parentAfter,
  readReplacement,
  readUpdate,
  treeAfter,
  withFields,
} from '../../engine/plan/edit.js';
import type { UpdateOperation } from '../../engine/plan/operations.js';
import {
  type Filter,
  type ModifyReply,
  narrowed,
  type Update,
  type WriteCounts,
  type WriteOptions,
} from '../../engine/store/driver.js';
import { PATH, type Row } from '../../engine/store/place.js';
import { type Fields, getPath, sameValue, withPaths } from '../../engine/store/values.js';
import { unchangedSince } from '../../engine/write/stamps.js';
import { isBusy, TreeError } from '../../errors.js';
import { isImplied } from '../assignment.js';
import { forgetRequest, showPlace, stateOf, targetOf } from '../document-state.js';
import {
  type AnyDocument,
  type AnyModel,
  bookkeepingPaths,
  cancelVersionIncrement,
  isDocument,
  setAsLoaded,
  storedValue,
  toRow,
} from '../internals/index.js';
import { layoutOf } from '../open.js';
import { settingsOf } from '../settings.js';
import { type Call, contextOf, sendPlain } from './call.js';
import { asLoaded, ownRow, showSaved } from './single-writes.js';

export type UpdateMethod = UpdateOperation['method'];

/** The documents that Mongoose made of replacements, which know a default from a value that was given. */
export const replacementDocuments = new WeakMap<object, AnyDocument>();

export function readEdit(model: AnyModel, method: UpdateMethod, given: Update | AnyDocument): Edit {
  if (method !== 'replaceOne' && method !== 'findOneAndReplace') return readUpdate(layoutOf(model), given as Update);
  const document = isDocument(given) ? given : replacementDocuments.get(given);
  const replacement = isDocument(given) ? toRow(given) : (given as Row);
  const { parentField, scope } = settingsOf(model);
  const isOmitted = (field: string) =>
    document && isImplied(document, field) && field !== model.schema.get('discriminatorKey');
  const omitted = [parentField, ...scope].filter(isOmitted);
  const row = withPaths(
    ownRow(model, replacement, document),
    Object.fromEntries(omitted.map((field) => [field, undefined])),
  );
  if (replacement._id == null) delete row._id;
  return readReplacement(row, Object.fromEntries(omitted.map((field) => [field, getPath(replacement, field)])));
}

/** What a saved document shows in the fields that it changes with operators such as `$push`. */
function valuesInMemory(document: AnyDocument, { paths, values }: Edit): Fields {
  const computed = paths.filter((path) => !(path in values));
  const row = computed.length > 0 ? toRow(document) : {};
  return Object.fromEntries(computed.map((path) => [path, getPath(row, path)]));
}

/** The document whose save names its parent, if the call is that. */
function placedDocument({ model, document, isSave }: Call, edit: Edit): AnyDocument | undefined {
  return isSave && assignedTo(edit, settingsOf(model).parentField) ? document : undefined;
}

function writesOnlyParent({ model }: Call, edit: Edit): boolean {
  const byProducts = [settingsOf(model).parentField, ...bookkeepingPaths(model.schema)];
  return edit.paths.every((path) => byProducts.includes(path));
}

export function updateOperation(
  call: Call,
  { session, store }: Context,
  given: Pick<UpdateOperation, 'method' | 'filter' | 'edit' | 'options' | 'bulk'>,
): UpdateOperation {
  const { filter, edit, options } = given;
  const [saved, placed] = [call.isSave ? call.document : undefined, placedDocument(call, edit)];
  const newRow = options.upsert ? newRowOf(filter, edit) : undefined;
  const hasNewId = newRow && newRow._id === undefined;
  if (hasNewId) newRow._id = new store.driver.ObjectId();
  return {
    kind: 'update',
    ...given,
    edit: saved ? { ...edit, expected: valuesInMemory(saved, edit) } : edit,
    newRow,
    hasNewId,
    ...asLoaded(call.document),
    target: placed && targetOf(placed, session),
    documentId: saved && edit.isStructural ? storedValue(saved, '_id') : undefined,
    isOnlyAMove: placed && writesOnlyParent(call, edit),
  };
}

/** Brings the document that made the call up to date, and returns the counts to report. */
export function showUpdated(
  call: Call,
  { session }: Context,
  { edit }: UpdateOperation,
  outcome: Outcome,
): Partial<WriteCounts> {
  const { document, isSave } = call;
  const placed = placedDocument(call, edit);
  if ('refusal' in outcome) {
    if (placed) stateOf(placed).isRefused = outcome.refusal instanceof TreeError && !isBusy(outcome.refusal);
    return {};
  }
  const {
    counts,
    rows: [row],
  } = outcome;
  if (!row || !document) return counts;
  if (placed) showSaved(placed, outcome, session);
  else showPlace(document, row, isSave);
  if (!placed || counts.matchedCount > 0) return counts;
  // The node was already there and nothing was written, so the document must not look as if something had been.
  cancelVersionIncrement(placed);
  for (const path of edit.paths)
    if (path !== settingsOf(call.model).parentField && path in edit.values)
      setAsLoaded(placed, path, getPath(row, path));
  return { ...counts, matchedCount: 1 };
}

/** Sends an update without the lock and without its upsert. Returns nothing if it matched no node. */
async function tryPlain(call: Call, { store }: Context, operation: UpdateOperation, filter: Filter, update: Update) {
  const { method, options } = operation;
  const returnsNode = method === 'findOneAndUpdate';
  const asUpdate = { ...options, ...acknowledged(store, options.writeConcern), upsert: false };
  if (!returnsNode) {
    const result = await sendPlain<WriteCounts>(call, method, [filter, update], asUpdate);
    return result.matchedCount > 0 ? { result } : undefined;
  }
  const reply = await sendPlain<ModifyReply>(call, method, [filter, update], {
    ...asUpdate,
    includeResultMetadata: true,
  });
  return reply.lastErrorObject.n > 0 ? { result: options.includeResultMetadata ? reply : reply.value } : undefined;
}

/**
 * Whether an update looks like a form's, which sends the parent back along with its edits. Where every change takes the
 * lease, a look without the lock would too often find one under way.
 */
function mayRepeatParent(call: Call, { store }: Context, { method, edit, target }: UpdateOperation): boolean {
  const isEdit = method === 'findOneAndUpdate' || (method === 'updateOne' && !writesOnlyParent(call, edit));
  const loadedPath = call.document && (storedValue(call.document, PATH) as unknown[] | undefined);
  const staysAsLoaded = !loadedPath || sameValue(loadedPath.at(-1), parentAfter(store.layout, edit, {}));
  return store.usesTransactions && isEdit && !target && staysAsLoaded;
}

/** Sends an update that leaves its node under the stored parent as a plain one. Else it has learnt the node's tree. */
async function tryInPlace(call: Call, context: Context, operation: UpdateOperation) {
  const { store, session } = context;
  const { layout } = store;
  const { edit, filter, likelyTree } = operation;
  const { matches } = await lookUp(store, session, { operations: [operation], ids: [], likelyTree });
  const [row] = matches.get(operation) ?? [];
  if (!row) return {};
  const [tree, parentId] = [layout.treeOf(row), layout.parentIdOf(row)];
  if (!sameValue(parentAfter(layout, edit, row), parentId) || treeAfter(layout, edit, row).key !== tree.key)
    return { tree };

  // A leased change that wrote this parent may yet be undone. Once it has no note left, an undo shows in the stamp.
  const isSettled = layout.isPlaced(row) && sameValue(row.treeInfo.path.at(-1), parentId);
  if (!isSettled || (await readRecords(store, withKeys([tree.key]), session))[0]?.note) return { tree };

  const stillThere = {
    ...layout.byId(tree, row._id),
    [layout.parentField]: layout.exactly(parentId),
    ...unchangedSince(row),
  };
  const update = withFields(layout, edit, row, { [layout.parentField]: parentId });
  const plain = await tryPlain(call, context, operation, narrowed(filter, stillThere), update);
  if (plain && call.document) {
    showPlace(call.document, row, call.isSave);
    if (call.isSave) forgetRequest(call.document, session);
  }
  return { plain, tree };
}

export async function applyEdit(
  call: Call,
  method: UpdateMethod,
  filter: Filter,
  edit: Edit,
  options: WriteOptions,
): Promise<unknown> {
  const [isListed, { isStructural }] = [isRecorded(layoutOf(call.model), edit), edit];
  if (options.explain || (!isStructural && !isListed && !options.upsert))
    return sendPlain(call, method, [filter, edit.update], options);
  const context = await contextOf(call, options);
  let operation = updateOperation(call, context, { method, filter, edit, options });

  if (!isStructural && !isListed) {
    const plain = await tryPlain(call, context, operation, filter, edit.update);
    if (plain) return plain.result;
  } else if (!isListed && mayRepeatParent(call, context, operation)) {
    const { plain, tree } = await tryInPlace(call, context, operation);
    if (plain) return plain.result;
    operation = { ...operation, likelyTree: tree };
  }

  const done = await submitOne(context, operation).catch((refusal) => {
    showUpdated(call, context, operation, { refusal });
    throw refusal;
  });
  const { matchedCount, modifiedCount, upsertedCount } = showUpdated(call, context, operation, done);
  if (done.reply) return options.includeResultMetadata ? done.reply : done.reply.value;
  return {
    acknowledged: true,
    matchedCount,
    modifiedCount,
    upsertedCount,
    upsertedId: upsertedCount ? done.rows[0]?._id : null,
  };
}
