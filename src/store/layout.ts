import { notBuilt, unsupportedWrite } from '../errors.js';
import { uniqueBy } from './lists.js';
import { idAt, type Node, type Place, SORT_KEY, type Span, type Tree } from './place.js';
import { getPath, isPlainObject, parentOrNull, type Row, valueKey } from './values.js';

/** Which fields hold a tree, and the filters that select its parts. */
export class Layout {
  constructor(
    readonly parentField: string,
    readonly scopeFields: readonly string[],
    /** Under a collation, strings that differ can compare as equal. */
    readonly isCollated: boolean,
  ) {}

  get isScoped(): boolean {
    return this.scopeFields.length > 0;
  }

  /** The fields that place a node. */
  get fields(): string[] {
    return [this.parentField, ...this.scopeFields, 'treeInfo'];
  }

  get projection(): Row {
    return Object.fromEntries(this.fields.map((field) => [field, 1]));
  }

  treeWith(scopeValues: readonly unknown[]): Tree {
    if (scopeValues.some(Array.isArray)) {
      throw unsupportedWrite(`A node is in one tree, so ${this.scopeFields.join(', ')} cannot hold an array.`);
    }
    const values = scopeValues.map((value) => value ?? null);
    return { key: JSON.stringify(values.map(valueKey)), values };
  }

  treeOf(row: Row): Tree {
    return this.treeWith(this.scopeFields.map((field) => getPath(row, field)));
  }

  treesOf(rows: readonly Row[]): Tree[] {
    if (!this.isScoped) return [this.treeWith([])];
    return uniqueBy(
      rows.map((row) => this.treeOf(row)),
      (tree) => tree.key,
    );
  }

  parentIdOf(row: Row): unknown {
    return parentOrNull(row[this.parentField]);
  }

  nodeOf(row: Row): Node {
    const { path, sortKey, childCount } = row.treeInfo ?? {};
    if (typeof sortKey !== 'string' || !Array.isArray(path)) throw notBuilt([row._id]);
    return { id: row._id, tree: this.treeOf(row), ids: [...path, row._id], sortKey, childCount, row };
  }

  /** The scope fields with a tree's values. */
  scopeOf(tree: Tree): Row {
    return Object.fromEntries(this.scopeFields.map((field, index) => [field, tree.values[index]]));
  }

  /** A condition that matches this value and no other. It never acts as an operator, whatever the value holds. */
  exactly(value: unknown): unknown {
    if (this.isCollated && typeof value === 'string') {
      // The equality uses the index; the pattern, which no collation touches, tells "a" from "A".
      return { $eq: value, $regex: `^${value.replace(/[^\w\u0080-\uffff]/g, '\\$&')}\\z` };
    }
    return isPlainObject(value) || value instanceof RegExp ? { $eq: value } : value;
  }

  inTree(tree: Tree): Row {
    return Object.fromEntries(this.scopeFields.map((field, index) => [field, this.exactly(tree.values[index])]));
  }

  unbuiltIn(tree: Tree): Row {
    return { ...this.inTree(tree), [SORT_KEY]: null };
  }

  childrenOf(parent: Place): Row {
    return { ...this.inTree(parent.tree), [this.parentField]: this.exactly(idAt(parent)) };
  }

  inSpan({ parent, from, until }: Span): Row {
    return { ...this.inTree(parent.tree), [SORT_KEY]: { $gte: from, $lt: until } };
  }

  byId(tree: Tree, id: unknown): Row {
    return { ...this.inTree(tree), _id: this.exactly(id) };
  }
}

export function anyOf(filters: readonly Row[]): Row {
  return filters.length === 1 ? (filters[0] as Row) : { $or: filters };
}
