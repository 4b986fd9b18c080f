/** The side channel between a document and its write: what it asks for on the way down, its place on the way back. */

import type { Target } from '../engine/plan/operations.js';
import type { Filter, Session } from '../engine/store/driver.js';
import { getOrAdd } from '../engine/store/lists.js';
import { PATH, type Row } from '../engine/store/place.js';
import { type Fields, getPath, sameValue } from '../engine/store/values.js';
import type { CallOptions } from './arguments.js';
import {
  type AnyDocument,
  castAsLoaded,
  getVirtualValue,
  modelOf,
  schemaOf,
  setAsLoaded,
  setVirtualValue,
  storedValue,
} from './internals/index.js';
import { ANCESTORS, isLink } from './links.js';
import { fieldOf, isNode } from './references.js';
import { hasPlugin, settingsOf } from './settings.js';

export interface DocumentState {
  /** Where the next save puts the node. */
  target?: Target;
  /** Where the running delete puts the node's children, if it is a merge. */
  heirsTarget?: Target;
  /** The target was turned down, so a parent that is assigned next replaces it. */
  isRefused?: boolean;
  /** The scope values that a new node took from a parent, and takes again from the next. */
  inherited?: Fields;
  /** A node that matches this filter makes the next save needless. */
  unless?: Filter;
  /** The parent as the last save left it, if that read it. */
  parentRow?: Row;
  /** The last target, kept because a transaction that is retried saves the same document again. */
  spent?: { target: Target; session: Session };
  isParentAssigned?: boolean;
  /** A path inside `treeInfo` that the application wrote. */
  innerWrite?: string;
  isPopulatingParent?: boolean;
  /** Fields that a running `overwrite` omits, and must keep. */
  kept?: readonly string[];
  /** The options of the running save or merge that Mongoose does not hand to the collection. */
  call?: CallOptions;
  /** The application has given a new node children. */
  hasNestedInput?: boolean;
  /** What is due when the running save has ended. */
  followUps?: (() => Promise<void>)[];
}

const states = new WeakMap<AnyDocument, DocumentState>();

export function stateOf(document: AnyDocument): DocumentState {
  return getOrAdd(states, document, () => ({}));
}

export function peekState(document: AnyDocument): DocumentState | undefined {
  return states.get(document);
}

/**
 * Where a save that names the parent should put the node, if not simply under that parent. `moveTo` and its kin leave
 * that here, by `request` in `api/placing.ts`, and the seam puts it into the operation that `plan/targets.ts` places.
 */
export function targetOf(document: AnyDocument, session: Session | undefined): Target | undefined {
  const { target, spent, isParentAssigned } = peekState(document) ?? {};
  const wanted = target ?? (spent?.session === session && !isParentAssigned ? spent?.target : undefined);
  const leavesParentOpen = wanted && 'parentId' in wanted && wanted.parentId === undefined;
  if (!leavesParentOpen || !isParentAssigned) return wanted;
  return { ...wanted, parentId: storedValue(document, settingsOf(modelOf(document)).parentField) ?? null };
}

export function forgetRequest(document: AnyDocument, session: Session | undefined): void {
  const state = peekState(document);
  if (!state) return;
  const target = targetOf(document, session);
  state.spent = target && session?.inTransaction() ? { target, session } : undefined;
  state.target = undefined;
  state.isParentAssigned = false;
}

/** Makes a document show the place that is stored in `row`. Edits of its parent or scope stay, unless just saved. */
export function showPlace(document: AnyDocument, row: Row, isSaved = false): void {
  if (!hasPlugin(modelOf(document))) return;
  const { parentField, scope } = settingsOf(modelOf(document));
  for (const field of [parentField, ...scope]) {
    const [stored, shown] = [getPath(row, field), storedValue(document, field)];
    const isShown = sameValue(stored, shown) && (shown !== undefined || stored === undefined);
    if (isShown || (!isSaved && document.isDirectModified(field))) continue;
    setAsLoaded(document, field, castAsLoaded(document, field, stored));
  }
  const parent = getVirtualValue(document, 'parent');
  if (
    parent !== undefined &&
    !sameValue(isNode(parent) ? fieldOf(parent, '_id') : null, storedValue(document, parentField))
  ) {
    setVirtualValue(document, 'parent', undefined);
  }
  const showsAncestors = getVirtualValue(document, ANCESTORS) !== undefined && isLink(schemaOf(document), ANCESTORS);
  if (showsAncestors && `${row.treeInfo?.path}` !== `${storedValue(document, PATH)}`)
    setVirtualValue(document, ANCESTORS, undefined);
  // A row that is not built may have a stamp alone.
  if (row.treeInfo?.path)
    setAsLoaded(document, 'treeInfo', { ...row.treeInfo, path: castAsLoaded(document, PATH, [...row.treeInfo.path]) });
}
