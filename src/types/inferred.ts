/** Reads an application's types off its schema, and makes the type of that schema with the plugin. */
import type {
  ApplySchemaOptions,
  InferSchemaType,
  ObtainDocumentType,
  ObtainSchemaGeneric,
  ResolveSchemaOptions,
  Schema,
} from 'mongoose';
import type { NodeMembers, TreeDocument } from './model.js';
import type { FieldNames, PlainNode } from './shapes.js';
import type { TreeStatics } from './statics.js';

type Flat<T> = { [Name in keyof T]: T[Name] } & unknown;

/** With timestamps beside methods, Mongoose infers `unknown` for the fields, but its document type still has them. */
type Typed<Fields, Hydrated> = Pick<Hydrated, keyof Fields & keyof Hydrated> & Omit<Fields, keyof Hydrated>;
type Stamped<Fields, S> = Flat<ApplySchemaOptions<Fields, ResolveSchemaOptions<OptionsOf<S>>>>;

export type FieldsOf<S> = string extends keyof InferSchemaType<S>
  ? InferSchemaType<S>
  : Stamped<Typed<InferSchemaType<S>, ObtainSchemaGeneric<S, 'THydratedDocumentType'>>, S>;

/** A method's `this` is the document without the plugin, and Mongoose 9 may give a virtual's definition for its value. */
type Unbound<Methods> = { [Name in keyof Methods]: OmitThisParameter<Methods[Name]> } & unknown;
type Values<Virtuals> = {
  [Name in keyof Virtuals]: Virtuals[Name] extends { get(this: never): infer Value } ? Value : Virtuals[Name];
} & unknown;

/** A helper that returns the query that it was called on does so for the tree's queries too. */
type Chained<Helpers> = {
  [Name in keyof Helpers]: Helpers[Name] extends (this: never, ...args: infer Args) => { exec(): Promise<infer Result> }
    ? unknown extends Result
      ? <Query>(this: Query, ...args: Args) => Query
      : OmitThisParameter<Helpers[Name]>
    : OmitThisParameter<Helpers[Name]>;
} & unknown;

type VirtualsOf<S> = Values<ObtainSchemaGeneric<S, 'TVirtuals'>>;
type MethodsOf<S> = Unbound<ObtainSchemaGeneric<S, 'TInstanceMethods'>> & VirtualsOf<S>;
type HelpersOf<S> = Chained<ObtainSchemaGeneric<S, 'TQueryHelpers'>>;
type OptionsOf<S> = Flat<Omit<ObtainSchemaGeneric<S, 'TSchemaOptions'>, 'methods' | 'statics' | 'query' | 'virtuals'>>;

type PathsOf<T> = {
  [Name in keyof T & string]: Name | (NonNullable<T[Name]> extends object ? `${Name}.${string}` : never);
}[keyof T & string];

/** The fields that can be a scope. Mongoose 8 keeps only `string` of a custom discriminator key. */
export type ScopeFieldOf<S> =
  PathsOf<FieldsOf<S>> | (OptionsOf<S> extends { discriminatorKey: infer Key extends string } ? Key : '__t');

export type NodeOf<S, Names extends FieldNames> = TreeDocument<FieldsOf<S>, MethodsOf<S>, Names, HelpersOf<S>>;

/** A schema in the terms of `model()`. The condition only repeats what `Schema` demands of its fields. */
type SchemaOf<Fields, Model, Methods, Helpers, Virtuals, Statics, Options, Node> =
  Fields extends ApplySchemaOptions<
    ObtainDocumentType<Fields, Fields, ResolveSchemaOptions<Options>>,
    ResolveSchemaOptions<Options>
  >
    ? Schema<Fields, Model, Methods, Helpers, Virtuals, Statics, Options, Fields, Node>
    : never;

export type TreeSchema<S, Names extends FieldNames> = SchemaOf<
  PlainNode<FieldsOf<S>, Names>,
  ObtainSchemaGeneric<S, 'M'>,
  MethodsOf<S> & NodeMembers<FieldsOf<S>, MethodsOf<S>, Names, HelpersOf<S>>,
  HelpersOf<S>,
  VirtualsOf<S>,
  Unbound<ObtainSchemaGeneric<S, 'TStaticMethods'>> & TreeStatics<FieldsOf<S>, MethodsOf<S>, Names, HelpersOf<S>>,
  OptionsOf<S>,
  NodeOf<S, Names>
>;
