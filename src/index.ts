export { TreeError } from './errors.js';
export { formatTree } from './helpers/format.js';
export { nestPaths } from './helpers/nest-paths.js';
export { walkTree } from './helpers/walk.js';
export { ancestorKeyChain, ancestorTreeKeys, positionFromNvDv } from './keys/stored.js';
export { treePlugin, treePlugin as default } from './plugin.js';
export { withTree } from './plugin.with-tree.js';
// An inferred model is made of these, so a program that exports one under `declaration` must be able to name them.
export type { TreeInfo } from './store/place.js';
export type { TreeExtras, TreeMethods } from './types/methods.js';
export type { TreeDocument, TreeModel } from './types/model.js';
export type { TreeStatics } from './types/statics.js';
