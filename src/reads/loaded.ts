/** A document's place as it was loaded, and the calls that need no query. */
import Fraction from 'fraction.js';
import { invalidOption, notBuilt, TreeError } from '../errors.js';
import { keysAt, nextSiblingKeys, parseKey } from '../keys/keys.js';
import { storeKeys } from '../keys/stored.js';
import { readOptions } from '../model/arguments.js';
import { type AnyDocument, getVirtualValue, isDocument, isNew, modelOf, valueAt } from '../model/internals/index.js';
import { fieldOf, idOrValue, isNode } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { CHILD_COUNT, PATH, SORT_KEY } from '../store/place.js';
import { type Fields, parentOrNull, sameValue } from '../store/values.js';

type Loaded = AnyDocument | Fields;

/** Whether a node was loaded with its `treeInfo` and turned out to have none. */
export function isUnbuilt(node: AnyDocument): boolean {
  return !isNew(node) && node.isSelected(SORT_KEY) && fieldOf(node, SORT_KEY) === undefined;
}

function loaded(node: Loaded, path: string): unknown {
  const value = fieldOf(node, path);
  const id = fieldOf(node, '_id');
  if (isDocument(node) && isNew(node))
    throw new TreeError('TREE_NOT_BUILT', `Node ${id} has no place yet. Save it first.`, [id]);
  if (value !== undefined) return value;
  if (isDocument(node) && node.isSelected(path)) throw notBuilt([id]);
  throw new TreeError(
    'TREE_NOT_BUILT',
    `This call needs ${path} of node ${id}. Load the node with its treeInfo selected.`,
    [id],
  );
}

/** The document that was assigned as an unsaved node's parent. */
function givenParent(node: AnyDocument): Loaded | undefined {
  const parent = getVirtualValue(node, 'parent') ?? valueAt(node, settingsOf(modelOf(node)).parentField);
  return isNode(parent) ? parent : undefined;
}

export function loadedParentId(node: Loaded, parentField: string): unknown {
  const isUnsaved = isDocument(node) && isNew(node);
  const path = fieldOf(node, PATH) as unknown[] | undefined;
  if (path && !isUnsaved) return [...path].at(-1) ?? null;
  const isSelected = isDocument(node) ? node.isSelected(parentField) && !isUnbuilt(node) : parentField in node;
  return isUnsaved || isSelected ? parentOrNull(fieldOf(node, parentField)) : loaded(node, PATH);
}

/** Root first. For an unsaved node whose parent was given as an id, `isWhole` is false and the list starts there. */
export function loadedAncestors(node: Loaded, parentField: string): { ids: unknown[]; isWhole: boolean } {
  const unsaved = new Set<Loaded>();
  const nearest: unknown[] = [];
  let current = node;
  while (isDocument(current) && isNew(current) && !unsaved.has(current)) {
    unsaved.add(current);
    const parentId = loadedParentId(current, parentField);
    if (parentId === null) return { ids: nearest, isWhole: true };
    nearest.unshift(parentId);
    const parent = givenParent(current);
    if (!parent || (!(isDocument(parent) && isNew(parent)) && fieldOf(parent, PATH) === undefined))
      return { ids: nearest, isWhole: false };
    current = parent;
  }
  return { ids: [...(loaded(current, PATH) as unknown[]), ...nearest], isWhole: true };
}

function compared(call: string, self: AnyDocument, other: unknown, options: unknown) {
  const { includeSelf = false } = readOptions(call, options, 'includeSelf');
  if (!isNode(other)) throw invalidOption(`${call}() makes no query, so it needs a document, not an id.`);
  const { parentField, scope } = settingsOf(modelOf(self));
  return { other, includeSelf, parentField, scope, isSelf: sameValue(fieldOf(self, '_id'), fieldOf(other, '_id')) };
}

function isAbove(ancestor: Loaded, node: Loaded, parentField: string): boolean {
  const { ids, isWhole } = loadedAncestors(node, parentField);
  if (ids.some((id) => sameValue(id, fieldOf(ancestor, '_id')))) return true;
  if (isWhole) return false;
  throw new TreeError(
    'TREE_NOT_BUILT',
    "An unsaved node's ancestors are known only if its parent is given as a document.",
    [fieldOf(node, '_id')],
  );
}

function loadedPositions(node: AnyDocument): bigint[] {
  return parseKey(loaded(node, 'treeInfo.nv'), loaded(node, 'treeInfo.dv'));
}

export const loadedMethods = {
  isRoot(this: AnyDocument) {
    return loadedParentId(this, settingsOf(modelOf(this)).parentField) === null;
  },

  isLeaf(this: AnyDocument) {
    return isNew(this) || loaded(this, CHILD_COUNT) === 0;
  },

  isAncestorOf(this: AnyDocument, node: unknown, options?: unknown) {
    const { other, isSelf, includeSelf, parentField } = compared('isAncestorOf', this, node, options);
    return isSelf ? includeSelf : isAbove(this, other, parentField);
  },

  isDescendantOf(this: AnyDocument, node: unknown, options?: unknown) {
    const { other, isSelf, includeSelf, parentField } = compared('isDescendantOf', this, node, options);
    return isSelf ? includeSelf : isAbove(other, this, parentField);
  },

  isSiblingOf(this: AnyDocument, node: unknown, options?: unknown) {
    const { other, isSelf, includeSelf, parentField, scope } = compared('isSiblingOf', this, node, options);
    if (isSelf) return includeSelf;
    const parentId = loadedParentId(this, parentField);
    if (!sameValue(parentId, loadedParentId(other, parentField))) return false;
    const scopeValue = (root: Loaded, field: string) =>
      idOrValue(isDocument(root) && !root.isSelected(field) ? loaded(root, field) : fieldOf(root, field));
    return parentId !== null || scope.every((field) => sameValue(scopeValue(this, field), scopeValue(other, field)));
  },

  treeKeys(this: AnyDocument) {
    return storeKeys(keysAt(loadedPositions(this)));
  },

  nextSiblingKeys(this: AnyDocument) {
    return storeKeys(nextSiblingKeys(loadedPositions(this)));
  },

  ancestorTreeKeys(this: AnyDocument) {
    return storeKeys(keysAt(loadedPositions(this).slice(0, -1)));
  },

  toFraction(this: AnyDocument) {
    const { nv, dv } = keysAt(loadedPositions(this));
    return new Fraction(nv, dv);
  },
};

export function loadedSortKey(node: AnyDocument): string {
  return loaded(node, SORT_KEY) as string;
}
