export * from './browser.js';
export type { HistoryEntry } from './history/entry.js';
export { treePlugin, treePlugin as default } from './plugin.js';
export { withTree } from './plugin.with-tree.js';
export type { TreeProblem } from './repair/problems.js';
export type { RebuildProgress, RebuildResult } from './repair/rebuild.js';
export type { VerifyResult } from './repair/verify.js';
// An inferred model is made of these, so a program that exports one under `declaration` must be able to name them.
export type { TreeInfo } from './store/place.js';
export type { TreeExtras, TreeMethods } from './types/methods.js';
export type { TreeDocument, TreeModel } from './types/model.js';
export type { MoveEvent, TreeOptions } from './types/options.js';
export type {
  BlockTarget,
  Bounded,
  ByName,
  Collated,
  CopyOptions,
  CreateByName,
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
export type {
  RebuildOptions,
  SyncIds,
  SyncOptions,
  SyncResult,
  TotalsOptions,
  TreeStatics,
  UnderParent,
} from './types/statics.js';
