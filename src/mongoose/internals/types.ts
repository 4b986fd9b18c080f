import type { Document, Model, mongo, Query } from 'mongoose';

/** Mongoose's private members have no types, and an application's fields are not known here. */
type Untyped = mongo.Document;

export type AnyModel = Model<Untyped>;
export type AnyDocument = Document<unknown, unknown, Untyped>;
export type AnyQuery = Query<unknown, AnyDocument>;

/** The view of a Mongoose object in which its private members can be named. */
export function inside(object: object): Untyped {
  return object;
}

export function assertPresent(model: AnyModel, pieces: Record<string, unknown>): void {
  const missing = Object.keys(pieces).filter((name) => !pieces[name]);
  if (missing.length === 0) return;
  throw new Error(
    `mongoose-rational-tree does not support Mongoose ${model.base.version}, which lacks ${missing.join(', ')}. Upgrade the plugin.`,
  );
}
