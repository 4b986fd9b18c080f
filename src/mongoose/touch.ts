import type { Operators } from '../engine/store/driver.js';
import type { Row } from '../engine/store/place.js';
import { getPath } from '../engine/store/values.js';
import {
  type AnyDocument,
  type AnyModel,
  bookkeepingPaths,
  castValue,
  setAsLoaded,
  storedValue,
} from './internals/index.js';

/** What a save of an edited node would add to its update: a new `updatedAt`, and a new version where that is checked. */
export function touchOf({ schema }: AnyModel): Operators | undefined {
  const versionKey = schema.get('versionKey');
  const updatedAt = bookkeepingPaths(schema).find((path) => path !== versionKey);
  const { currentTime = () => new Date() } = Object(schema.get('timestamps'));
  const touch: Operators = {};
  if (updatedAt) touch.$set = { [updatedAt]: castValue(schema.path(updatedAt), currentTime()) };
  if (typeof versionKey === 'string' && schema.get('optimisticConcurrency')) touch.$inc = { [versionKey]: 1 };
  return touch.$set || touch.$inc ? touch : undefined;
}

/** Shows a document the update time and the version that its row, as it was read, has got. A stale version stays. */
export function showTouch(document: AnyDocument, row: Row, { $set = {}, $inc = {} }: Operators = {}): void {
  for (const [path, value] of Object.entries($set)) setAsLoaded(document, path, value);
  for (const path of Object.keys($inc)) {
    const version = Number(getPath(row, path) ?? 0);
    const isCurrent = document.isSelected(path) && Number(storedValue(document, path) ?? 0) === version;
    if (isCurrent) setAsLoaded(document, path, version + 1);
  }
}
