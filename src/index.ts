export { nestPaths } from './api/paths.js';
export { formatTree, walkTree } from './api/walk.js';
export { TreeError } from './errors.js';
export { ancestorKeyChain, ancestorTreeKeys, positionFromNvDv } from './keys/stored.js';
export { treePlugin, treePlugin as default } from './plugin.js';
export type { TreeDocument, TreeModel } from './types/model.js';
