/** Reads an application's types off its schema, and makes the type of that schema with the plugin. */
import type {
  AnyObject,
  ApplySchemaOptions,
  FlattenMaps,
  GetLeanResultType,
  InferSchemaType,
  ObtainDocumentType,
  ObtainSchemaGeneric,
  ResolveSchemaOptions,
  Schema,
} from 'mongoose';
import type { NodeMembers, TreeDocument } from './document.js';
import type { TreeStatics } from './model.js';
import type { FieldNames, PlainNode } from './shapes.js';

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

/** Fields that the application declared are taken at their word, as Mongoose takes them. */
type LeanFieldsOf<S> = 0 extends 1 & ObtainSchemaGeneric<S, 'EnforcedDocType'> ? FlattenMaps<FieldsOf<S>> : FieldsOf<S>;

type WithMap = { field: Map<string, string> };

/** Mongoose 9 takes the type of a lean result from the schema, whereas Mongoose 8 flattens Maps in each query. */
type IsMongoose9 = GetLeanResultType<WithMap, WithMap, 'findOne'> extends WithMap ? true : false;

/** A schema in the terms of `model()`. The condition only repeats what `Schema` demands of its fields. */
type SchemaOf<Fields, Model, Methods, Helpers, Virtuals, Statics, Options, Node, Lean> =
  Fields extends ApplySchemaOptions<
    ObtainDocumentType<Fields, Fields, ResolveSchemaOptions<Options>>,
    ResolveSchemaOptions<Options>
  >
    ? IsMongoose9 extends true
      ? WithLeanType<Schema<Fields, Model, Methods, Helpers, Virtuals, Statics, Options, Fields, Node>, Lean>
      : Schema<Fields, Model, Methods, Helpers, Virtuals, Statics, Options, Fields, Node>
    : never;

// biome-ignore format: the directive below covers one line
// biome-ignore lint/suspicious/noTsIgnore: there is an error to ignore only on Mongoose 8
/** @ts-ignore Mongoose 8's `Schema` has two parameters fewer, and there this type is never used. */
type WithLeanType<S, Lean> = S extends Schema<infer A, infer B, infer C, infer D, infer E, infer F, infer G, infer H, infer I, infer J, infer _> ? Schema<A, B, C, D, E, F, G, H, I, J, Lean> : never;

type StaticsOf<S, Names extends FieldNames> = TreeStatics<FieldsOf<S>, MethodsOf<S>, Names, HelpersOf<S>>;

/**
 * The tree's members go with the virtuals, which `model()` gives to a document just as it does the methods. As methods
 * they could not be called in `schema.methods.x = function …`, where Mongoose's `this` is no document.
 */
type SchemaWith<S, Names extends FieldNames, StaticsOfThis> = SchemaOf<
  PlainNode<FieldsOf<S>, Names>,
  ObtainSchemaGeneric<S, 'M'> & StaticsOfThis,
  MethodsOf<S>,
  HelpersOf<S>,
  VirtualsOf<S> & NodeMembers<FieldsOf<S>, MethodsOf<S>, Names, HelpersOf<S>>,
  Unbound<ObtainSchemaGeneric<S, 'TStaticMethods'>> & StaticsOf<S, Names>,
  OptionsOf<S>,
  NodeOf<S, Names>,
  PlainNode<LeanFieldsOf<S>, Names>
>;

/** Older releases of Mongoose reject a schema in `model()` if `this` in its statics has required members of its own. */
export type TreeSchema<S, Names extends FieldNames> =
  SchemaWith<S, Names, StaticsOf<S, Names>> extends Schema
    ? SchemaWith<S, Names, StaticsOf<S, Names>>
    : SchemaWith<S, Names, AnyObject>;
