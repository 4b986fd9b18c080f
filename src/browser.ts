/** The exports that need no database. Nothing that this file imports may load Node's modules or Mongoose. */

export type { HistoryMove, HistoryPlace } from './engine/store/entry.js';
export { TreeError, type TreeErrorCode } from './errors.js';
export { ancestorKeyChain, ancestorTreeKeys, positionFromNvDv, type TreeKeys } from './keys/stored.js';
export { type AppliedMoves, applyMoves } from './nested/apply-moves.js';
export { type FormatOptions, formatTree } from './nested/format.js';
export { nestPaths, type PathNode, type PathOptions } from './nested/nest-paths.js';
export { type TreeVisit, type WalkOptions, walkTree } from './nested/walk.js';
export type { BlockTarget, DropTarget, HistoryEntry, MoveTarget } from './types/plain.js';
