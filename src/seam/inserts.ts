import { refuseInnerWrite } from '../changes/edit.js';
import { insertRows } from '../changes/insert.js';
import { insertInLine } from '../changes/insert-line.js';
import { hasRules } from '../changes/rules.js';
import { enclosingCallbacks } from '../lock/callbacks.js';
import { forgetRequest, peekState, showPlace, targetOf } from '../model/document-state.js';
import type { AnyDocument, AnyModel } from '../model/internals.js';
import { settingsOf } from '../model/settings.js';
import { omit, type Row } from '../store/values.js';
import { type Call, contextOf } from './call.js';
import { turnOf } from './save-order.js';

/** A copy for the plugin to fill in, with an `_id` and without what is never taken from the caller. */
export function ownRow(model: AnyModel, given: Row, document?: AnyDocument): Row {
  const innerWrite = document && peekState(document)?.innerWrite;
  if (innerWrite) refuseInnerWrite(innerWrite);
  const { childrenField } = settingsOf(model);
  const row = 'treeInfo' in given || childrenField in given ? omit(given, 'treeInfo', childrenField) : { ...given };
  row._id ??= new model.base.mongo.ObjectId();
  return row;
}

export async function insertOne(call: Call, given: Row, options: Row = {}): Promise<Row> {
  const { model, document } = call;
  const row = ownRow(model, given, document);
  await (document && turnOf(document));
  const context = await contextOf(call, options);
  const { store, session, rules } = context;
  const placing = document
    ? { target: targetOf(document, session), precondition: peekState(document)?.precondition }
    : {};
  const canShareChange = !session && !hasRules(rules) && enclosingCallbacks(store).length === 0;
  await (canShareChange
    ? insertInLine(context, row, options, placing)
    : insertRows(context, { rows: [row], options, ...placing }));
  if (document) {
    forgetRequest(document, session);
    showPlace(document, row, true);
  }
  return { acknowledged: true, insertedId: row._id };
}
