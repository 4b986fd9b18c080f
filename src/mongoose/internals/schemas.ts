/** What a schema and its paths know. */
import type { Schema, SchemaType } from 'mongoose';
import type { Fields } from '../../engine/store/values.js';
import { type AnyDocument, type AnyModel, inside } from './types.js';

export function isImplicitSchema(schema: Schema): boolean {
  return inside(schema).$implicitlyCreated === true;
}

/** The schema of a discriminator's base model. */
export function baseSchemaOf(schema: Schema): Schema | undefined {
  return inside(schema)._baseSchema;
}

export function discriminatorValueOf(model: AnyModel): unknown {
  const mapping = inside(model.schema).discriminatorMapping;
  return mapping && !mapping.isRoot ? mapping.value : undefined;
}

/** The schema of a subdocument with these fields, which is a discriminator's if they name one. */
export function schemaForFields(schema: Schema, fields: Fields): Schema {
  const type = fields[`${schema.get('discriminatorKey')}`];
  const all = Object.values<Schema>(schema.discriminators ?? {});
  return all.find((each) => inside(each).discriminatorMapping?.value === type) ?? schema;
}

/** The path that a name stands for, if it is an alias. */
export function aliasedPath(schema: Schema, name: string): string | undefined {
  const { aliases } = inside(schema);
  return Object.hasOwn(aliases, name) ? aliases[name] : undefined;
}

/** A value as a query would cast it, setters included. */
export function castValue(type: SchemaType, value: unknown): unknown {
  return inside(type).castForQuery(null, value);
}

export function defaultOf(type: SchemaType, document: AnyDocument): unknown {
  return inside(type).getDefault(document);
}

export interface Virtual {
  readonly path: string;
  options: Fields;
  readonly getters: unknown[];
  readonly setters: unknown[];
}

export function virtualsOf(schema: Schema): Record<string, Virtual | undefined> {
  return inside(schema).virtuals;
}

/** A virtual for which Mongoose defines no property, and which a later one of the same name replaces. */
export function newVirtual(schema: Schema, name: string): Virtual {
  const virtual = schema.virtual(name);
  delete inside(schema).tree[name];
  return virtual as unknown as Virtual;
}

/** The names under which a schema keeps its update time and its version. */
export function bookkeepingPaths(schema: Schema): string[] {
  return [inside(schema).$timestamps?.updatedAt, schema.get('versionKey')].filter((path) => typeof path === 'string');
}
