/** Turns nested input into validated rows. */

import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Row, Tree } from '../engine/store/place.js';
import { type Fields, getPath, parentOrNull, withPaths } from '../engine/store/values.js';
import { invalidOption, locate, TreeError } from '../errors.js';
import type { CallOptions } from '../mongoose/arguments.js';
import {
  type AnyDocument,
  type AnyModel,
  isDocument,
  setAsLoaded,
  storedValue,
  toNewRow,
  toRow,
  validateDocument,
  valueAt,
} from '../mongoose/internals/index.js';
import { layoutOf } from '../mongoose/open.js';
import { fieldOf, parentIdFrom } from '../mongoose/references.js';
import { type Settings, settingsOf } from '../mongoose/settings.js';
import { isSameParent } from '../mongoose/translate.js';

export interface Flat {
  /** Every parent before its children, and siblings in their order. */
  readonly items: { node: Fields; parent: number | undefined; index: number }[];
  /** An item's place in the nested input. */
  describe(item: number): string;
}

/** Lists nested input without recursion. Input that is too deep or contains itself is refused. */
function flatten(call: string, nodes: unknown, { childrenField, maxDepth }: Settings): Flat {
  const items: Flat['items'] = [];
  const describe = (item: number) => {
    const steps: number[] = [];
    for (let at: number | undefined = item; at !== undefined; at = items[at]?.parent)
      steps.unshift(items[at]?.index as number);
    const shown = steps.length > 12 ? [...steps.slice(0, 6), '…', ...steps.slice(-5)] : steps;
    return `nodes[${shown.join(`].${childrenField}[`)}]`;
  };
  const isAbove = (node: Fields, item: number | undefined) => {
    for (let at = item; at !== undefined; at = items[at]?.parent) if (items[at]?.node === node) return true;
    return false;
  };

  const seen = new Set<unknown>();
  const pending: { node: Fields; parent: number | undefined; index: number; level: number }[] = [];
  const queue = (children: Fields[], parent: number | undefined, level: number) => {
    for (let index = children.length - 1; index >= 0; index--)
      pending.push({ node: children[index] as Fields, parent, index, level });
  };
  queue(Array.isArray(nodes) ? nodes : [nodes], undefined, 1);
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { node, parent, index, level } = next;
    const item = items.push({ node, parent, index }) - 1;
    const refuse = (error: Error) => locate(error, describe(item));
    if (typeof node !== 'object' || node === null || Array.isArray(node))
      throw refuse(invalidOption(`${call}() takes an object for each node.`));
    if (seen.has(node) && isAbove(node, parent))
      throw refuse(new TreeError('TREE_CYCLE', 'This node contains itself. Pass a tree.'));
    if (level > maxDepth)
      throw refuse(
        new TreeError('TREE_LIMIT', `The input is deeper than the ${maxDepth} levels that the maxDepth option allows.`),
      );
    const children = (isDocument(node) ? valueAt(node, childrenField) : node[childrenField]) ?? [];
    if (!Array.isArray(children)) throw refuse(invalidOption(`"${childrenField}" must be an array.`));
    if (children.length > 0) seen.add(node);
    queue(children, item, level + 1);
  }
  return { items, describe };
}

/** Refuses flat rows, whose parent ids would be dropped: here only nesting says which node goes under which. */
export function readNested(model: AnyModel, call: string, nodes: unknown, options: CallOptions): Flat {
  const { parentField, childrenField } = settingsOf(model);
  const input = flatten(call, nodes, settingsOf(model));
  const read = (node: Fields, name: string) => (isDocument(node) ? valueAt(node, name) : node[name]);
  if (input.items.some(({ node }) => Array.isArray(read(node, childrenField)))) return input;

  const topId = parentIdFrom(model, options.parent);
  const isElsewhere = (parent: unknown) => parentOrNull(parent) !== null && !isSameParent(parent, topId);
  const index = input.items.findIndex(
    ({ node }) => isElsewhere(fieldOf(node, parentField)) || (!isDocument(node) && isElsewhere(node.parent)),
  );
  if (index < 0) return input;
  const message = `${call}() takes nested nodes, but these are flat rows that name their parents. Load them with getTree(), give each a "${childrenField}" array, or store new ones with insertMany().`;
  throw locate(invalidOption(message), input.describe(index));
}

// Turns nodes of nested input into documents.

/** What reads a node of nested input without the fields that its nesting stands for. */
export function ownFieldsReader(model: AnyModel, ...others: string[]): (node: Fields) => Fields {
  const { parentField, childrenField } = settingsOf(model);
  const ignored = new Set([parentField, 'parent', 'treeInfo', 'nvDivDv', childrenField, ...others]);
  return (node) => {
    const source = isDocument(node) ? toRow(node) : node;
    const fields: Fields = {};
    for (const name of Object.keys(source)) if (!ignored.has(name)) fields[name] = source[name];
    return fields;
  };
}

export function assertInTree(model: AnyModel, document: AnyDocument, tree: Tree): void {
  const layout = layoutOf(model);
  if (!layout.isScoped || layout.treeWith(layout.scopeFields.map((field) => fieldOf(document, field))).key === tree.key)
    return;
  const message = 'The node names another scope than the one it is imported into. Leave its scope out.';
  throw new TreeError('TREE_SCOPE_MISMATCH', message, [fieldOf(document, '_id')]);
}

/** Makes new nodes of nested input, with the scope of the tree that they go into. */
export function newNodeMaker(model: AnyModel, { items, describe }: Flat, tree: Tree, topParentId: unknown): Maker {
  const inherits = ([field, value]: [string, unknown]) =>
    value !== null && (topParentId === null || field !== model.schema.get('discriminatorKey'));
  const scope = Object.entries(layoutOf(model).scopeOf(tree)).filter(inherits);
  const ownFieldsOf = ownFieldsReader(model);
  return {
    parentField: settingsOf(model).parentField,
    topParentId,
    describe,
    build(index) {
      const fields = ownFieldsOf(items[index]?.node as Fields);
      const lacking = scope.filter(([field]) => getPath(fields, field) === undefined);
      return new model(lacking.length > 0 ? withPaths(fields, Object.fromEntries(lacking)) : fields) as AnyDocument;
    },
    toRow(document) {
      assertInTree(model, document, tree);
      return toNewRow(document);
    },
  };
}

/** Enough to overlap validators that query, and few enough for their documents to be collected young. */
const AT_ONCE = 250;

export interface Maker {
  readonly parentField: string;
  readonly topParentId: unknown;
  describe(index: number): string;
  build(index: number): AnyDocument | Promise<AnyDocument>;
  toRow(document: AnyDocument, index: number): Row;
}

/** Items with the index of their parent, which comes before them. */
type Items = readonly { parent: number | undefined }[];

/** Runs `work` on an item, and says in an error which one it was. */
export function located<T>(work: () => T, describe: Maker['describe'], index: number): T {
  try {
    return work();
  } catch (error) {
    throw locate(error, describe(index));
  }
}

/** Makes a validated row of each item that has none in `rows` yet, linked to its parent's. */
export async function validatedRows(items: Items, maker: Maker, rows: (Row | undefined)[] = []): Promise<Row[]> {
  const { parentField, topParentId, describe, build, toRow } = maker;
  const documents = new Map<number, AnyDocument>();
  const parentIdOf = (index: number) => {
    const parent = items[index]?.parent;
    if (parent === undefined) return topParentId;
    return rows[parent]?._id ?? storedValue(documents.get(parent) as AnyDocument, '_id');
  };
  const validateAll = async () => {
    const outcomes = await Promise.allSettled([...documents.values()].map((document) => validateDocument(document)));
    for (const [offset, [index, document]] of [...documents].entries()) {
      const outcome = outcomes[offset];
      if (outcome?.status === 'rejected') throw locate(outcome.reason, describe(index));
      const row = located(() => toRow(document, index), describe, index);
      if (row._id == null)
        throw locate(invalidOption('The node needs an _id, as the schema has no default for it.'), describe(index));
      // Once more, because validate middleware may be what gives a parent its id.
      row[parentField] = parentIdOf(index);
      rows[index] = row;
    }
    documents.clear();
  };

  for (const index of items.keys()) {
    if (rows[index]) continue;
    try {
      const built = build(index);
      const document = built instanceof Promise ? await built : built;
      setAsLoaded(document, parentField, parentIdOf(index));
      documents.set(index, document);
    } catch (error) {
      throw locate(error, describe(index));
    }
    if (documents.size < AT_ONCE) continue;
    await validateAll();
    // Timers get their turn, among them those that keep a lock alive.
    await nextTurn();
  }
  await validateAll();
  return rows as Row[];
}

/** Creates each item with a save of its own, so that all middleware runs. Returns the first. */
export async function saveEach(
  items: Items,
  { parentField, topParentId, describe, build }: Maker,
  save: (document: AnyDocument, index: number) => Promise<unknown>,
): Promise<AnyDocument | undefined> {
  const ids: unknown[] = [];
  let first: AnyDocument | undefined;
  for (const [index, { parent }] of items.entries()) {
    try {
      const document = await build(index);
      await save(document.$set(parentField, parent === undefined ? topParentId : ids[parent]), index);
      ids.push(storedValue(document, '_id'));
      first ??= document;
    } catch (error) {
      throw locate(error, describe(index));
    }
  }
  return first;
}
