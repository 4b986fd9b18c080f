/** Checks what callers pass in. */

import type { mongo } from 'mongoose';
import type { Hiding } from '../engine/plan/operations.js';
import type { Filter, Session } from '../engine/store/driver.js';
import { type Fields, isPlainObject, type Sort } from '../engine/store/values.js';
import { invalidOption } from '../errors.js';

/** What a value must be, in words for the error message, and the test for it. */
export type Check<Value = unknown> = readonly [expected: string, accepts: (value: unknown) => boolean, type?: Value];

/** The options that a table of checks lets through. */
export type Checked<Checks extends Record<string, Check>> = {
  -readonly [Name in keyof Checks]?: Exclude<Checks[Name][2], undefined>;
};

export const check = <Value>(expected: string, accepts: (value: unknown) => boolean): Check<Value> => [
  expected,
  accepts,
];

export const isBoolean = check<boolean>('true or false', (value) => typeof value === 'boolean');
export const isFunction = <Value>() => check<Value>('a function', (value) => typeof value === 'function');
export const isSort = check("a sort such as 'name' or { name: -1 }", (value) => parseSort(value) !== undefined);
export const isString = check<string>('a string', (value) => typeof value === 'string');
const isObject = check<Filter>('an object', isPlainObject);
const isAnything = check('anything', () => true);
const isStringOrObject = check<string>(
  'a string, an array or an object',
  (value) => typeof value === 'string' || (typeof value === 'object' && value !== null),
);

export function isOneOf<const Value extends string>(...allowed: Value[]): Check<Value> {
  return [`one of '${allowed.join("', '")}'`, (value) => allowed.includes(value as Value)];
}

export const isOnDelete = isOneOf('cascade', 'reparent', 'makeRoots', 'restrict');

export function isWholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): Check<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `from ${min}` : `from ${min} to ${max}`;
  return [
    `a whole number ${range}`,
    (value) => Number.isInteger(value) && Number(value) >= min && Number(value) <= max,
  ];
}

/** An option that is undefined counts as left out. */
export function checkOptions<Checks extends Record<string, Check>>(
  call: string,
  given: unknown,
  checks: Checks,
): Checked<Checks> {
  if (given === undefined) return {};
  if (!isPlainObject(given)) throw invalidOption(`${call} takes an object of options.`);
  for (const [name, value] of Object.entries(given)) {
    const [expected, accepts] = (Object.hasOwn(checks, name) && checks[name]) || [];
    if (!accepts)
      throw invalidOption(`${call} has no option "${name}". It takes ${Object.keys(checks).join(', ') || 'none'}.`);
    if (value !== undefined && !accepts(value))
      throw invalidOption(`The option "${name}" of ${call} must be ${expected}.`);
  }
  return given as Checked<Checks>;
}

/** How `getTree` pages the children of each parent at one depth. */
export type Level = Checked<typeof LEVEL>;
const LEVEL = { order: isSort, skip: isWholeNumber(0), limit: isWholeNumber(0) };

/** What one call knows of hidden nodes. It goes along with the call's options, also to the saves that the call makes. */
export interface CallVisibility {
  /** The option `withHidden`. */
  readonly isLifted: boolean;
  readonly trusted: Set<string>;
  /** By the model whose middleware was asked. */
  readonly taken: Map<object, Promise<Hiding | null>>;
  /** What that middleware selects. */
  projection?: Fields | null;
}

export const VISIBILITY = Symbol('visibility');

export function visibilityIn(options: unknown): CallVisibility {
  const { withHidden = false, [VISIBILITY]: known } = Object(options);
  if (typeof withHidden !== 'boolean') throw invalidOption('The option "withHidden" must be true or false.');
  return known ?? { isLifted: withHidden, trusted: new Set(), taken: new Map() };
}

/** Throws for a wrong option inside the level, so that the error names it. */
const isLevel = (value: unknown) => isPlainObject(value) && checkOptions('a level', value, LEVEL);

const READ_MODES = ['primary', 'primaryPreferred', 'secondary', 'secondaryPreferred', 'nearest'];

/** An option means the same in every call that has it. */
const CALL_OPTIONS = {
  session: check<Session | null>(
    'a session',
    (value) => value === null || typeof Object(value).inTransaction === 'function',
  ),
  signal: check<AbortSignal>('an AbortSignal', (value) => typeof Object(value).throwIfAborted === 'function'),
  withHidden: isBoolean,
  options: isObject,
  scope: isObject,
  includeSelf: isBoolean,
  maxDepth: isWholeNumber(0),
  filter: isObject,
  match: isObject,
  levels: check<readonly Level[]>(
    'an array with a { order, skip, limit } for each level',
    (value) => Array.isArray(value) && value.length > 0 && Array.from(value).every(isLevel),
  ),
  promote: isBoolean,
  collation: check<mongo.CollationOptions>(
    "an object with a locale, such as { locale: 'de' }",
    (value) => isPlainObject(value) && typeof value.locale === 'string',
  ),
  readPreference: check<mongo.ReadPreferenceLike>(`one of '${READ_MODES.join("', '")}'`, (value) =>
    READ_MODES.includes(Object(value).mode ?? value),
  ),
  maxTimeMS: isWholeNumber(0),
  sum: isString,
  from: check<unknown>('a model', (value) => typeof value === 'function' && 'modelName' in value),
  via: isString,
  select: isStringOrObject,
  populate: isStringOrObject,
  lean: check<boolean>('a boolean or an object', (value) => typeof value === 'boolean' || isPlainObject(value)),
  field: isString,
  defaults: isObject,
  separator: isString,
  format: isFunction<(rank: number, depth: number) => unknown>(),
  parent: isAnything,
  before: isAnything,
  after: isAnything,
  index: check<number>('a whole number', Number.isSafeInteger),
  sortedBy: isSort,
  transform: isFunction<(fields: Fields) => unknown>(),
  saveEach: isBoolean,
  key: isString,
  pathField: isString,
  missing: isOneOf('fail', 'delete', 'keep'),
  details: isBoolean,
  unchangedSince: isWholeNumber(0),
  node: isAnything,
  limit: isWholeNumber(1, 2 ** 31 - 2),
  order: isSort,
  trash: isBoolean,
  ids: check<readonly unknown[]>('an array of nodes or ids', Array.isArray),
  deletedBefore: check<Date>('a valid Date', (value) => value instanceof Date && !Number.isNaN(value.getTime())),
  beforeRemove: isFunction<(nodes: Fields[]) => unknown>(),
  dryRun: isBoolean,
  orphans: isOneOf('fail', 'makeRoots'),
  onProgress: isFunction<(progress: { checked: number; changed: number }) => unknown>(),
};

export type CallOptions = Checked<typeof CALL_OPTIONS> & { [VISIBILITY]?: CallVisibility };

export type CallOption = keyof typeof CALL_OPTIONS;

export function readOptions(call: string, given: unknown, ...allowed: CallOption[]): CallOptions {
  const checks = Object.fromEntries(allowed.map((name) => [name, CALL_OPTIONS[name]]));
  const options: CallOptions = checkOptions(`${call}()`, given, checks);
  if ('parent' in options && options.parent === undefined && (options.before ?? options.after) === undefined)
    throw invalidOption(`${call}() was given parent: undefined. Pass a node, or null for root level.`);
  return allowed.includes('withHidden') ? { ...options, [VISIBILITY]: visibilityIn(options) } : options;
}

/** The options that every call takes which writes. */
export const OF_WRITES = ['session', 'signal', 'maxTimeMS', 'withHidden'] as const;

/** What holds for all parts of a call, besides its session: the limits of its waits, `trash`, and what it knows of hidden nodes. */
export function passedOn({ signal, maxTimeMS, trash, [VISIBILITY]: visibility }: CallOptions): CallOptions & Fields {
  return {
    ...(signal && { signal }),
    ...(maxTimeMS ? { maxTimeMS } : {}),
    ...(trash !== undefined && { trash }),
    ...(visibility && { [VISIBILITY]: visibility }),
  };
}

const DIRECTIONS = new Map<string, 1 | -1>([
  ...['1', 'asc', 'ascending'].map((word) => [word, 1] as const),
  ...['-1', 'desc', 'descending'].map((word) => [word, -1] as const),
]);

/** Reads a sort in any of Mongoose's spellings, or returns undefined. */
export function parseSort(sort: unknown): Sort | undefined {
  let pairs: unknown[][] = [];
  if (typeof sort === 'string') {
    pairs = (sort.match(/\S+/g) ?? []).map((word) => (word.startsWith('-') ? [word.slice(1), -1] : [word, 1]));
  } else if (isPlainObject(sort)) {
    pairs = Object.entries(sort);
  } else if (Array.isArray(sort) && sort.every(Array.isArray)) {
    pairs = sort;
  }
  const parsed: Sort = {};
  for (const [field, word] of pairs) {
    const direction = DIRECTIONS.get(`${word}`.toLowerCase());
    if (typeof field !== 'string' || !/^[^$]/.test(field) || !direction) return undefined;
    parsed[field] = direction;
  }
  return pairs.length > 0 ? parsed : undefined;
}

/** Whether a value can only ever be compared with, and never act as an operator or a pattern. */
export function isPlainValue(value: unknown): boolean {
  if (typeof value !== 'object') return ['string', 'number', 'bigint', 'boolean'].includes(typeof value);
  return (
    value instanceof Date ||
    value instanceof Uint8Array ||
    (!isPlainObject(value) && /^(?!BSONRegExp)./.test(Object(value)._bsontype ?? ''))
  );
}
