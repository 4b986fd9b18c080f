import { type Fields, isPlainObject } from '../engine/store/values.js';
import { invalidOption } from '../errors.js';
import type { TreeOptions } from '../types/options.js';
import {
  type Check,
  type Checked,
  check,
  checkOptions,
  isBoolean,
  isFunction,
  isOnDelete,
  isSort,
  isWholeNumber,
  parseSort,
} from './arguments.js';
import type { AnyDocument, AnyModel } from './internals/index.js';

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const RESERVED = ['_id', 'treeInfo', 'nvDivDv'];

const isPath = (value: unknown) =>
  typeof value === 'string' && /^[^$\s.]\S*$/.test(value) && !RESERVED.includes(value.split('.')[0] as string);
const isFieldName = check<string>(
  'the name of a top-level field',
  (value) => isPath(value) && !`${value}`.includes('.'),
);

const HISTORY_OPTIONS = {
  fields: check<readonly string[]>('an array of field names', (value) => Array.isArray(value) && value.every(isPath)),
  meta: isFunction<() => unknown>(),
  expireAfterSeconds: isWholeNumber(1, 2 ** 31 - 1),
};

/** `TreeOptions` documents them, and the compiler holds the two to the same names. */
const OPTIONS = {
  parentField: isFieldName,
  childrenField: isFieldName,
  scope: check<string | string[]>('a field name or an array of them', (value) => [value].flat().every(isPath)),
  order: isSort,
  onDelete: isOnDelete,
  deleteHooks: isBoolean,
  canNest: isFunction<(parent: AnyDocument | null, child: AnyDocument) => unknown>(),
  beforeMove: isFunction<(event: Fields) => unknown>(),
  afterMove: isFunction<(event: Fields) => unknown>(),
  gaps: isBoolean,
  trash: isBoolean,
  history: check(
    'true, false or { fields, meta, expireAfterSeconds }',
    (value) => typeof value === 'boolean' || isPlainObject(value),
  ),
  maxDepth: isWholeNumber(1, 1000),
  lockTimeoutMs: isWholeNumber(0, LONGEST_TIMER_MS),
  transactions: check<boolean | 'always'>(
    "true, false or 'always'",
    (value) => typeof value === 'boolean' || value === 'always',
  ),
} satisfies Record<keyof TreeOptions, Check>;

export type HistorySettings = Checked<typeof HISTORY_OPTIONS>;

/** The plugin's options, checked and with their defaults. */
export type Settings = Readonly<ReturnType<typeof readSettings>>;

export function readSettings(given: unknown) {
  const { history, ...options } = checkOptions('treePlugin', given, OPTIONS);
  const settings = {
    ...options,
    parentField: options.parentField ?? 'parentId',
    childrenField: options.childrenField ?? 'children',
    scope: [options.scope ?? []].flat() as readonly string[],
    order: parseSort(options.order),
    onDelete: options.onDelete ?? 'cascade',
    gaps: options.gaps ?? false,
    trash: options.trash ?? false,
    history: history
      ? { ...checkOptions("treePlugin's history", history === true ? {} : history, HISTORY_OPTIONS) }
      : undefined,
    maxDepth: options.maxDepth ?? 256,
    lockTimeoutMs: options.lockTimeoutMs ?? 30_000,
    transactions: options.transactions ?? true,
  };
  const names = [...new Set([settings.parentField, 'parent']), settings.childrenField, ...settings.scope];
  if (new Set(names).size < names.length) {
    throw invalidOption(
      'The options parentField, childrenField and scope must name different fields, and only parentField may be "parent".',
    );
  }
  return settings;
}

/** A static, because statics survive cloning a schema, adding it to another, and discriminators. */
export const SETTINGS = '$treeSettings';

/** A call may be given a document of another model on the same collection, which has no place to show. */
export function hasPlugin(model: AnyModel): boolean {
  return SETTINGS in model;
}

export function settingsOf(model: AnyModel): Settings {
  const read = (model as { [SETTINGS]?: () => Settings })[SETTINGS];
  if (read && model.modelName !== undefined) return read();
  throw invalidOption(
    'treePlugin works on the schema of a model, not on a subdocument. Give the nodes a collection of their own.',
  );
}
