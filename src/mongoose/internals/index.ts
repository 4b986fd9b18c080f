/**
 * Everything that the plugin knows about Mongoose beyond its documented interface. `assertSupported` fails at start-up
 * if a later Mongoose lacks a piece, and the database tests pin the rest.
 */
export * from './connection.js';
export * from './cursors.js';
export * from './documents.js';
export * from './driver.js';
export * from './hooks.js';
export * from './patches.js';
export * from './queries.js';
export * from './schemas.js';
export type { AnyDocument, AnyModel, AnyQuery } from './types.js';
