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
