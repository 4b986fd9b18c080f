/** A document's place as it was loaded, and the calls that need no query. */
import Fraction from 'fraction.js';
import { CHILD_COUNT, PATH, SORT_KEY } from '../../engine/store/place.js';
import { type Fields, parentOrNull, sameValue } from '../../engine/store/values.js';
import { invalidOption, notBuilt, TreeError } from '../../errors.js';
import { keysAt, nextSiblingKeys, parseKey } from '../../keys/keys.js';
import { storeKeys } from '../../keys/stored.js';
import { readOptions } from '../../mongoose/arguments.js';
import {
  type AnyDocument,
  getVirtualValue,
  isDocument,
  isNew,
  modelOf,
  valueAt,
} from '../../mongoose/internals/index.js';
import { fieldOf, idOrValue, isNode } from '../../mongoose/references.js';
import { settingsOf } from '../../mongoose/settings.js';

type Loaded = AnyDocument | Fields;

/** Whether a node was loaded with its `treeInfo` and turned out to have none. */
export function isUnbuilt(node: AnyDocument): boolean {
  return !isNew(node) && node.isSelected(SORT_KEY) && fieldOf(node, SORT_KEY) === undefined;
}

export const notSaved = (id: unknown) =>
  new TreeError('TREE_NOT_BUILT', `Node ${id} has no place yet. Save it first.`, [id]);

function loaded(node: Loaded, path: string): unknown {
  const value = fieldOf(node, path);
  const id = fieldOf(node, '_id');
  if (isDocument(node) && isNew(node)) throw notSaved(id);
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

/** An unsaved node's nearest ancestor that is not unsaved too, as it was given, and those between the two, root first. */
export function unsavedLineage(node: AnyDocument): { saved: unknown; unsaved: AnyDocument[] } {
  const unsaved: AnyDocument[] = [];
  for (let current = node; ; ) {
    const parentId = loadedParentId(current, settingsOf(modelOf(current)).parentField);
    const parent = parentId === null ? null : (givenParent(current) ?? parentId);
    if (!isDocument(parent) || !isNew(parent) || parent === node || unsaved.includes(parent))
      return { saved: parent, unsaved };
    unsaved.unshift(parent);
    current = parent;
  }
}

/** Root first. For an unsaved node whose parent was given as an id, `isWhole` is false and the list starts there. */
function loadedAncestors(node: Loaded): { ids: unknown[]; isWhole: boolean } {
  if (!isDocument(node) || !isNew(node)) return { ids: [...(loaded(node, PATH) as unknown[])], isWhole: true };
  const { saved, unsaved } = unsavedLineage(node);
  const path = saved === null ? [] : isNode(saved) && (fieldOf(saved, PATH) as unknown[] | undefined);
  return { ids: [...(path || []), ...[saved ?? [], unsaved].flat().map(idOrValue)], isWhole: Boolean(path) };
}

function compared(call: string, self: AnyDocument, other: unknown, options: unknown) {
  const { includeSelf = false } = readOptions(call, options, 'includeSelf');
  if (!isNode(other)) throw invalidOption(`${call}() makes no query, so it needs a document, not an id.`);
  const { parentField, scope } = settingsOf(modelOf(self));
  return { other, includeSelf, parentField, scope, isSelf: sameValue(fieldOf(self, '_id'), fieldOf(other, '_id')) };
}

function isAbove(ancestor: Loaded, node: Loaded): boolean {
  const { ids, isWhole } = loadedAncestors(node);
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
    const { other, isSelf, includeSelf } = compared('isAncestorOf', this, node, options);
    return isSelf ? includeSelf : isAbove(this, other);
  },

  isDescendantOf(this: AnyDocument, node: unknown, options?: unknown) {
    const { other, isSelf, includeSelf } = compared('isDescendantOf', this, node, options);
    return isSelf ? includeSelf : isAbove(other, this);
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
