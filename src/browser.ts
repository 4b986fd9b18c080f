/** The exports that need no database. Nothing that this file imports may load Node's modules or Mongoose. */
export { TreeError, type TreeErrorCode } from './errors.js';
export { type FormatOptions, formatTree } from './helpers/format.js';
export { nestPaths, type PathNode, type PathOptions } from './helpers/nest-paths.js';
export { type TreeVisit, type WalkOptions, walkTree } from './helpers/walk.js';
export { ancestorKeyChain, ancestorTreeKeys, positionFromNvDv, type TreeKeys } from './keys/stored.js';
