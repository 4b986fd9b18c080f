import { notBuilt, unsupportedWrite } from '../../errors.js';
import { anyOf, type Filter } from './driver.js';
import { uniqueBy } from './lists.js';
import { idAt, type Node, type Place, type Row, SORT_KEY, type Span, type Tree } from './place.js';
import { type Fields, getPath, isPlainObject, parentOrNull, valueKey } from './values.js';

const ONLY_TREE: Tree = { key: '[]', values: [] };

/** Which fields hold a tree, and the filters that select its parts. */
export class Layout {
  /** The fields that place a node. */
  readonly fields: readonly string[];
  readonly projection: Readonly<Record<string, 1>>;

  constructor(
    readonly parentField: string,
    readonly scopeFields: readonly string[],
    /** Under a collation, strings that differ can compare as equal. */
    readonly isCollated: boolean,
    /** The fields whose edits the history lists. */
    readonly recordedFields: readonly string[] = [],
  ) {
    this.fields = [parentField, ...scopeFields, 'treeInfo'];
    this.projection = Object.fromEntries(this.fields.map((field) => [field, 1]));
  }

  /** The same fields, with filters that stay exact under any collation. */
  collated(): Layout {
    return new Layout(this.parentField, this.scopeFields, true, this.recordedFields);
  }

  get isScoped(): boolean {
    return this.scopeFields.length > 0;
  }

  treeWith(scopeValues: readonly unknown[], nodeId?: unknown): Tree {
    if (scopeValues.some(Array.isArray)) {
      const [where, ids] = nodeId === undefined ? ['', []] : [`, as it does in node ${nodeId}`, [nodeId]];
      throw unsupportedWrite(
        `A node is in one tree, so ${this.scopeFields.join(', ')} cannot hold an array${where}.`,
        ids,
      );
    }
    const values = scopeValues.map((value) => value ?? null);
    return { key: JSON.stringify(values.map(valueKey)), values };
  }

  treeOf(row: Row): Tree {
    if (!this.isScoped) return ONLY_TREE;
    return this.treeWith(
      this.scopeFields.map((field) => getPath(row, field)),
      row._id,
    );
  }

  treesOf(rows: readonly Row[]): Tree[] {
    if (!this.isScoped) return [ONLY_TREE];
    return uniqueBy(
      rows.map((row) => this.treeOf(row)),
      (tree) => tree.key,
    );
  }

  parentIdOf(row: Row): unknown {
    return parentOrNull(row[this.parentField]);
  }

  isPlaced(row: Row): row is Row & Required<Pick<Row, 'treeInfo'>> {
    return typeof row.treeInfo?.sortKey === 'string' && Array.isArray(row.treeInfo.path);
  }

  nodeOf(row: Row): Node {
    if (!this.isPlaced(row)) throw notBuilt([row._id]);
    const { path, sortKey, childCount } = row.treeInfo;
    return { id: row._id, tree: this.treeOf(row), ids: [...path, row._id], sortKey, childCount, row };
  }

  /** The scope fields with a tree's values. */
  scopeOf(tree: Tree): Fields {
    return Object.fromEntries(this.scopeFields.map((field, index) => [field, tree.values[index]]));
  }

  /** A condition that matches this value and no other. It never acts as an operator, whatever the value holds. */
  exactly(value: unknown, isCollated = this.isCollated): unknown {
    if (isCollated && typeof value === 'string') {
      // The equality uses the index; the pattern, which no collation touches, tells "a" from "A".
      return { $eq: value, $regex: `^${value.replace(/[^\w\u0080-\uffff]/g, '\\$&').replaceAll('\0', 'x00')}\\z` };
    }
    return isPlainObject(value) || value instanceof RegExp ? { $eq: value } : value;
  }

  inTree(tree: Tree): Filter {
    return Object.fromEntries(this.scopeFields.map((field, index) => [field, this.exactly(tree.values[index])]));
  }

  /** The nodes of these trees, and perhaps of others that mix their scope values. */
  inAnyOf(trees: readonly Tree[]): Filter {
    if (trees.every(({ key }) => key === trees[0]?.key) && trees[0]) return this.inTree(trees[0]);
    const valuesOf = (index: number) =>
      uniqueBy(
        trees.map((tree) => tree.values[index]),
        valueKey,
      );
    return Object.fromEntries(this.scopeFields.map((field, index) => [field, { $in: valuesOf(index) }]));
  }

  /** The nodes of exactly these trees that meet a condition. The server plans a list of values far quicker than an `$or`. */
  inEachOf(trees: readonly Tree[], condition: Filter): Filter {
    const isList =
      this.scopeFields.length === 1 && !this.isCollated && !trees.some(({ values }) => values[0] instanceof RegExp);
    return isList
      ? { ...this.inAnyOf(trees), ...condition }
      : anyOf(trees.map((tree) => ({ ...this.inTree(tree), ...condition })));
  }

  unbuiltIn(tree: Tree): Filter {
    return { ...this.inTree(tree), [SORT_KEY]: null };
  }

  childrenOf(parent: Place): Filter {
    return { ...this.inTree(parent.tree), [this.parentField]: this.exactly(idAt(parent)) };
  }

  inSpan({ parent, from, until }: Span): Filter {
    return { ...this.inTree(parent.tree), [SORT_KEY]: { $gte: from, $lt: until } };
  }

  byId(tree: Tree, id: unknown): Filter {
    return { ...this.inTree(tree), _id: this.exactly(id) };
  }
}
