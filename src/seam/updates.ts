import { assignedTo, type Edit, readReplacement, readUpdate, type Update } from '../changes/edit.js';
import { updateNodes } from '../changes/update.js';
import { isBusy, TreeError } from '../errors.js';
import { acknowledged } from '../lock/record.js';
import { forgetRequest, showPlace, stateOf, targetOf } from '../model/document-state.js';
import {
  type AnyDocument,
  type AnyModel,
  bookkeepingPaths,
  cancelVersionIncrement,
  isDocument,
  setAsLoaded,
  storedValue,
  toRow,
} from '../model/internals.js';
import { layoutOf } from '../model/open.js';
import { settingsOf } from '../model/settings.js';
import { getPath, type Row, withPaths } from '../store/values.js';
import { type Call, contextOf, sendOwn, sendRaw, unlockedOptions } from './call.js';
import { ownRow } from './inserts.js';

export type UpdateMethod = 'updateOne' | 'updateMany' | 'replaceOne' | 'findOneAndUpdate' | 'findOneAndReplace';

/** The documents that Mongoose made of replacements, which know a default from a value that was given. */
export const replacementDocuments = new WeakMap<Row, AnyDocument>();

export function readEdit(model: AnyModel, method: UpdateMethod, given: Update | AnyDocument): Edit {
  if (method !== 'replaceOne' && method !== 'findOneAndReplace') return readUpdate(layoutOf(model), given);
  const document = isDocument(given) ? given : replacementDocuments.get(given);
  const replacement: Row = isDocument(given) ? toRow(given) : given;
  const { parentField, scope } = settingsOf(model);
  const isOmitted = (field: string) => document?.$isDefault(field) && field !== model.schema.get('discriminatorKey');
  const omitted = [parentField, ...scope].filter(isOmitted);
  const row = withPaths(
    ownRow(model, replacement, document),
    Object.fromEntries(omitted.map((field) => [field, undefined])),
  );
  if (replacement._id == null) delete row._id;
  return readReplacement(row, Object.fromEntries(omitted.map((field) => [field, getPath(replacement, field)])));
}

/** What a saved document shows in the fields that it changes with operators such as `$push`. */
function valuesInMemory(document: AnyDocument, { paths, values }: Edit): Row {
  const computed = paths.filter((path) => !(path in values));
  const row = computed.length > 0 ? toRow(document) : {};
  return Object.fromEntries(computed.map((path) => [path, getPath(row, path)]));
}

export async function applyEdit(call: Call, method: UpdateMethod, filter: Row, edit: Edit, options: Row): Promise<Row> {
  const { model, document, isSave } = call;
  if (options.explain || (!edit.isStructural && !options.upsert)) {
    return sendRaw(call, method, filter, edit.update, unlockedOptions(call, options));
  }
  const context = await contextOf(call, options);
  const send = (narrowed: Row, update: Update, sendOptions: Row) =>
    sendOwn(call, method, [narrowed, update], sendOptions);
  if (!edit.isStructural) {
    const asUpdate = { ...options, ...acknowledged(context.store, options.writeConcern), upsert: false };
    const { result, isMatched } = await send(filter, edit.update, unlockedOptions(call, asUpdate));
    if (isMatched) return result;
  }

  const { parentField } = settingsOf(model);
  const saved = isSave ? document : undefined;
  const placed = saved && assignedTo(edit, parentField) ? saved : undefined;
  const byProducts = [parentField, ...bookkeepingPaths(model.schema)];
  const { result, row } = await updateNodes(context, {
    filter,
    edit: saved ? { ...edit, expected: valuesInMemory(saved, edit) } : edit,
    options,
    send,
    many: method === 'updateMany',
    target: placed && targetOf(placed, context.session),
    documentId: saved && storedValue(saved, '_id'),
    isOnlyAMove: placed && edit.paths.every((path) => byProducts.includes(path)),
  }).catch((error) => {
    if (placed) stateOf(placed).isRefused = error instanceof TreeError && !isBusy(error);
    throw error;
  });
  if (document && row) {
    if (placed) forgetRequest(placed, context.session);
    showPlace(document, row, isSave);
  }
  if (result !== undefined || !saved || !row) return result as Row;
  // The node was already there and nothing was written, so the document must not look as if something had been.
  cancelVersionIncrement(saved);
  for (const path of edit.paths)
    if (path !== parentField && path in edit.values) setAsLoaded(saved, path, getPath(row, path));
  return { acknowledged: true, matchedCount: 1, modifiedCount: 0, upsertedCount: 0, upsertedId: null };
}
