/** The `trash` option on a model: its collection, the indexes of that, and whether a delete uses it. */

import { TRASH_INDEXES } from '../engine/store/trash.js';
import { invalidOption } from '../errors.js';
import { checkOptions, isBoolean } from './arguments.js';
import type { AnyModel } from './internals/index.js';
import { settingsOf } from './settings.js';

export function trashNameOf(model: AnyModel): string {
  return `${model.collection.collectionName}_tree_trash`;
}

export function requireTrash(model: AnyModel, what: string): void {
  if (!settingsOf(model).trash)
    throw invalidOption(`${what} needs a trash, which ${model.modelName} does not have. Set the option trash: true.`);
}

/** Whether a delete with this value for its option `trash` is for good. */
export function isForGood(model: AnyModel, trash: unknown): boolean {
  if (checkOptions('a delete', { trash }, { trash: isBoolean }).trash) requireTrash(model, 'A delete with trash: true');
  return trash === false || !settingsOf(model).trash;
}

export async function createTrashIndexes(model: AnyModel): Promise<void> {
  for (const fields of TRASH_INDEXES)
    await model.db.collection(trashNameOf(model)).createIndex(fields, { sparse: true });
}
