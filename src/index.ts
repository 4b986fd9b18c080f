export * from './browser.js';

export type { TreeProblem } from './engine/repair/problems.js';
export type { RebuildProgress, RebuildResult } from './engine/repair/rebuild.js';
export type { VerifyResult } from './engine/repair/verify.js';
// An inferred model is made of these, so a program that exports one under `declaration` must be able to name them.
export type { TreeInfo } from './engine/store/place.js';
export { treePlugin, treePlugin as default, withTree } from './plugin.js';
export type { TreeDocument, TreeExtras, TreeMethods } from './types/document.js';
export type {
  HistoryEntry,
  RebuildOptions,
  SyncIds,
  SyncOptions,
  SyncResult,
  TotalsOptions,
  TrashItem,
  TreeModel,
  TreeStatics,
  UnderParent,
} from './types/model.js';
export type { MoveEvent, TreeOptions } from './types/options.js';
export type {
  BlockTarget,
  Bounded,
  ByName,
  Collated,
  CopyOptions,
  CreateByName,
  Deleting,
  DropTarget,
  FindByName,
  InScope,
  InSession,
  Level,
  ListPart,
  MoveTarget,
  NestingOptions,
  SavingEach,
  ToDepth,
  WithHidden,
  WithSelf,
} from './types/shapes.js';
