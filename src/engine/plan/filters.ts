/** The filters that a plan can follow without the server: equality on plain values, such as an id or an external key. */
import type { Layout } from '../store/layout.js';
import type { Row, Tree } from '../store/place.js';
import { type Fields, isPlainObject, isWithin, overlaps, valueKey } from '../store/values.js';
import type { Draft } from './draft.js';
import type { DraftNode } from './draft-node.js';
import { preview } from './edit.js';
import { type Effect, type MatchOperation, matchesMany, type Operation } from './operations.js';

export interface Equality {
  readonly paths: readonly string[];
  /** Stands for the paths. */
  readonly shape: string;
  /** Stands for the values. */
  readonly key: string;
}

const EXACT_BSON_TYPES = ['ObjectId', 'Binary', 'Long'];

const NOT_COMPARABLE: unknown[] = [];

function isComparable(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || value instanceof Date) return true;
  return !isPlainObject(value) && EXACT_BSON_TYPES.includes(`${(value as Fields)._bsontype}`);
}

function keyOfValues(values: readonly unknown[]): string | undefined {
  return values.every(isComparable) ? JSON.stringify(values.map(valueKey)) : undefined;
}

/** The `key` of the filters on these paths that match the row. There is none if only the server can tell. */
export function keyIn(row: Row, paths: readonly string[]): string | undefined {
  const step = (value: unknown, part: string) => {
    if (isPlainObject(value)) return value[part];
    // In an array the server looks at each element, and a map or a subdocument is not yet as it will be stored.
    return typeof value === 'object' && value !== null ? NOT_COMPARABLE : undefined;
  };
  return keyOfValues(paths.map((path) => path.split('.').reduce(step, row)));
}

function readEquality(layout: Layout, operation: MatchOperation): Equality | undefined {
  const { filter, options } = operation;
  const paths = Object.keys(filter).sort();
  const values = paths.map((path) => filter[path]);
  const isCollated = (layout.isCollated || options.collation) && values.some((value) => typeof value === 'string');
  const isOpen = paths.length === 0 || paths.some((path) => path.startsWith('$') || isWithin(path, 'treeInfo'));
  if (matchesMany(operation) || options.sort || options.hint || isCollated || isOpen) return undefined;
  const key = values.includes(undefined) ? undefined : keyOfValues(values);
  return key === undefined ? undefined : { paths, shape: paths.join(), key };
}

const equalities = new WeakMap<Operation, Equality | undefined>();

export function equalityOf(layout: Layout, operation: Operation): Equality | undefined {
  if (!('filter' in operation)) return undefined;
  if (!equalities.has(operation)) equalities.set(operation, readEquality(layout, operation));
  return equalities.get(operation);
}

/** The tree that an operation's filter spells out, if it does. */
export function treeInFilter(layout: Layout, operation: Operation): Tree | undefined {
  const { paths } = equalityOf(layout, operation) ?? {};
  if (!paths || !layout.scopeFields.every((field) => paths.includes(field))) return undefined;
  return layout.treeWith(layout.scopeFields.map((field) => (operation as MatchOperation).filter[field]));
}

/** Unlike `$exists` and `$type`, these cannot tell the nodes of a tree apart, of which some may lack a null scope. */
const BY_VALUE = ['$eq', '$ne', '$in', '$nin', '$gt', '$gte', '$lt', '$lte', '$regex', '$options'];

/** Whether a filter matches all the nodes of every tree in which it matches one. */
export function takesWholeTrees(layout: Layout, operation: MatchOperation): boolean {
  const isByValue = (condition: unknown) =>
    !isPlainObject(condition) || Object.keys(condition).every((key) => !key.startsWith('$') || BY_VALUE.includes(key));
  // Under a collation the filter may match more trees than it spells out.
  const isExact = !operation.options.collation && !layout.isCollated;
  const picksTrees = ([path, condition]: [string, unknown]) =>
    isExact && layout.scopeFields.includes(path) && isByValue(condition);
  return matchesMany(operation) && Object.entries(operation.filter).every(picksTrees);
}

/** Matches are loaded ahead of the whole batch. This tells which of them earlier operations have outdated. */
export class Outdated {
  private readonly written = new Set<Row>();
  /** By shape, the keys that written rows now have. `isUnknown` once one of them cannot be told. */
  private readonly shapes = new Map<string, { paths: readonly string[]; keys: Set<string>; isUnknown?: boolean }>();

  constructor(
    private readonly draft: Draft,
    operations: readonly Operation[],
  ) {
    for (const operation of operations.slice(1)) {
      const { shape, paths = [] } = equalityOf(draft.layout, operation) ?? {};
      if (shape && !this.shapes.has(shape)) this.shapes.set(shape, { paths, keys: new Set() });
    }
  }

  includes(operation: Operation): boolean {
    const { draft } = this;
    const { shape = '', key = '' } = equalityOf(draft.layout, operation) ?? {};
    const { keys, isUnknown = false } = this.shapes.get(shape) ?? {};
    const hasOtherParent = (node?: DraftNode) => node?.parent && node.parent !== node.origin?.parent;
    const usesRow = operation.kind !== 'delete' || operation.method !== 'deleteOne' || draft.settings.reportsMoves;
    const isStale = (row: Row) => this.written.has(row) || (usesRow && hasOtherParent(draft.find(row._id)));
    return isUnknown || keys?.has(key) === true || (draft.slice.matches.get(operation) ?? []).some(isStale);
  }

  add({ operation, writes }: Effect): void {
    const { layout } = this.draft;
    const edit = operation.kind === 'update' ? operation.edit : undefined;
    const unknown = edit?.paths.filter((path) => !(path in edit.values) || path.includes('$')) ?? [];
    // The children of a deleted node may get another parent.
    if (operation.kind === 'delete' && operation.onDelete !== 'cascade') unknown.push(layout.parentField);
    for (const write of this.shapes.size > 0 ? writes : []) {
      if (!('row' in write)) continue;
      if (write.node) write.node.isWritten = true;
      const edited = edit && write.kind !== 'insert' ? preview(layout, edit, write.row) : write.row;
      const parentId =
        'parentId' in write ? write.parentId : write.node ? write.node.parent?.id : layout.parentIdOf(edited);
      const now = { ...edited, [layout.parentField]: parentId };
      if (write.kind !== 'delete') this.written.add(write.row);
      for (const shape of this.shapes.values()) {
        const key = keyIn(now, shape.paths);
        const isTouched = (path: string) => unknown.some((other) => overlaps(other.replace(/\.\$.*/, ''), path));
        if (key === undefined || shape.paths.some(isTouched)) shape.isUnknown = true;
        else if (write.kind !== 'delete') shape.keys.add(key);
      }
    }
  }
}
