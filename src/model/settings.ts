import { invalidOption } from '../errors.js';
import type { OnDelete } from '../plan/operations.js';
import { type Fields, isPlainObject, type Sort } from '../store/values.js';
import {
  type Check,
  checkOptions,
  isBoolean,
  isFunction,
  isOnDelete,
  isSort,
  isWholeNumber,
  parseSort,
} from './arguments.js';
import type { AnyDocument, AnyModel } from './internals/index.js';

export interface HistorySettings {
  readonly meta?: () => unknown;
  readonly expireAfterSeconds?: number;
}

/** The plugin's options, checked and with their defaults. */
export interface Settings {
  readonly parentField: string;
  readonly childrenField: string;
  readonly scope: readonly string[];
  readonly order: Sort | undefined;
  readonly onDelete: OnDelete;
  /** Undefined leaves it to the call: a document's delete runs them, and a query's does not. */
  readonly deleteHooks: boolean | undefined;
  readonly canNest: ((parent: AnyDocument | null, child: AnyDocument) => unknown) | undefined;
  readonly beforeMove: ((event: Fields) => unknown) | undefined;
  readonly afterMove: ((event: Fields) => unknown) | undefined;
  readonly gaps: boolean;
  readonly history: HistorySettings | undefined;
  readonly maxDepth: number;
  readonly lockTimeoutMs: number;
  readonly transactions: boolean | 'always';
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const RESERVED = ['_id', 'treeInfo', 'nvDivDv'];

const isPath = (value: unknown) =>
  typeof value === 'string' && /^[^$\s.]\S*$/.test(value) && !RESERVED.includes(value.split('.')[0] as string);
const isFieldName: Check = ['the name of a top-level field', (value) => isPath(value) && !`${value}`.includes('.')];

const CHECKS: Record<keyof Settings, Check> = {
  parentField: isFieldName,
  childrenField: isFieldName,
  scope: ['a field name or an array of them', (value) => [value].flat().every(isPath)],
  order: isSort,
  onDelete: isOnDelete,
  deleteHooks: isBoolean,
  canNest: isFunction,
  beforeMove: isFunction,
  afterMove: isFunction,
  gaps: isBoolean,
  history: [
    'true, false or { meta, expireAfterSeconds }',
    (value) => typeof value === 'boolean' || isPlainObject(value),
  ],
  maxDepth: isWholeNumber(1, 1000),
  lockTimeoutMs: isWholeNumber(0, LONGEST_TIMER_MS),
  transactions: ["true, false or 'always'", (value) => typeof value === 'boolean' || value === 'always'],
};

function readHistory(given: unknown): HistorySettings | undefined {
  if (!given) return undefined;
  const checks = { meta: isFunction, expireAfterSeconds: isWholeNumber(1, 2 ** 31 - 1) };
  return { ...checkOptions<HistorySettings>("treePlugin's history", given === true ? {} : given, checks) };
}

export function readSettings(given: unknown): Settings {
  const options = checkOptions<Settings>('treePlugin', given, CHECKS);
  const settings: Settings = {
    parentField: options.parentField ?? 'parentId',
    childrenField: options.childrenField ?? 'children',
    scope: [options.scope ?? []].flat(),
    order: parseSort(options.order),
    onDelete: options.onDelete ?? 'cascade',
    deleteHooks: options.deleteHooks,
    canNest: options.canNest,
    beforeMove: options.beforeMove,
    afterMove: options.afterMove,
    gaps: options.gaps ?? false,
    history: readHistory(options.history),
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
