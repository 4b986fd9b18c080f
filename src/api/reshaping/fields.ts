/** The fields of the nodes that `syncTree` inserts or edits. */

import { isDeepStrictEqual } from 'node:util';
import type { Schema } from 'mongoose';
import type { Entry } from '../../engine/plan/operations.js';
import { asStored, EXACT_TYPES, type Operators } from '../../engine/store/driver.js';
import type { Row } from '../../engine/store/place.js';
import { type Fields, getPath, isPlainObject, isWithin, omit, valueKey } from '../../engine/store/values.js';
import {
  type AnyDocument,
  type AnyModel,
  aliasedPath,
  bookkeepingPaths,
  modelOf,
  schemaForFields,
  toRow,
} from '../../mongoose/internals/index.js';
import { baseModelOf } from '../../mongoose/open.js';
import { assertInTree, type Maker, newNodeMaker, ownFieldsReader, validatedRows } from '../input.js';
import type { Reshaping } from './matching.js';

// Gives a stored node the fields of an input node, and keeps all that the input leaves out.

/** Whether a path holds subdocuments: one, an array or a map of them. */
const holdsSubdocuments = (schema: Schema, path: string) =>
  Boolean(schema.path(path)?.schema ?? (schema.path(path)?.instance === 'Map' && schema.path(`${path}.$*`)?.schema));

/** Where the fields of the object at a path are declared: a schema, and their prefix in it. */
function fieldsAt(schema: Schema, path: string, fields: Fields): [Schema, string] {
  const inner = schema.path(path)?.schema;
  return inner ? [schemaForFields(inner, fields), ''] : [schema, `${path}.`];
}

/** The fields under a prefix, each alias under the name that it stands for. */
function unaliased(schema: Schema, prefix: string, fields: Fields): [string, unknown][] {
  return Object.entries(fields).map(([name, value]) => {
    const path = aliasedPath(schema, prefix + name);
    return [path?.startsWith(prefix) ? path.slice(prefix.length) : name, value];
  });
}

function merged(schema: Schema, path: string, stored: unknown, given: unknown): unknown {
  const isReplaced = ['Mixed', 'Map'].includes(schema.path(path)?.instance);
  if (isReplaced || !isPlainObject(stored) || !isPlainObject(given)) return given;
  const [inner, prefix] = fieldsAt(schema, path, { ...stored, ...given });
  // An alias keeps its name, so that its setter runs after the stored fields are set.
  const givenNames = Object.keys(given);
  const fields = unaliased(inner, prefix, given).map(([name, value], index) => [
    givenNames[index],
    merged(inner, prefix + name, stored[name], value),
  ]);
  return { ...stored, ...Object.fromEntries(fields) };
}

/** Goes down into nested objects, and fills in an array's subdocuments from the stored ones with their `_id`. */
function* assignments(schema: Schema, stored: Row, fields: Fields, prefix = ''): Generator<[string, unknown]> {
  for (const [name, value] of unaliased(schema, prefix, fields)) {
    const path = prefix + name;
    const old = getPath(stored, path);
    const isNested = schema.pathType(path) === 'nested' || schema.path(path)?.instance === 'Embedded';
    if (value === undefined || isDeepStrictEqual(value, old)) continue;
    if (isNested && isPlainObject(value) && isPlainObject(old)) {
      yield* assignments(schema, stored, value, `${path}.`);
    } else if (holdsSubdocuments(schema, path) && Array.isArray(value) && Array.isArray(old)) {
      const byId = new Map(old.flatMap((each) => (each?._id == null ? [] : [[`${each._id}`, each] as const])));
      yield [path, value.map((each) => merged(schema, path, byId.get(`${each?._id}`), each))];
    } else {
      yield [path, value];
    }
  }
}

function editedDocument(model: AnyModel, stored: Row, fields: Fields): AnyDocument {
  const document: AnyDocument = baseModelOf(model).hydrate(asStored(model.base.mongo, stored));
  const { schema } = modelOf(document);
  for (const [path, value] of assignments(schema, stored, fields))
    if (!bookkeepingPaths(schema).includes(path)) document.$set(path, value);
  return document;
}

/** Compares only what was given: a subdocument has got an `_id`, times and defaults besides, which are no edit. */
function agrees(schema: Schema, path: string, value: unknown, stored: unknown, given: unknown): boolean {
  const type = schema.path(path)?.instance;
  if (type === 'Mixed') return isDeepStrictEqual(value, stored);
  const isMap = type === 'Map' && isPlainObject(value) && isPlainObject(stored);
  if (isMap || (Array.isArray(value) && Array.isArray(stored))) {
    const [entries, old] = [Object.entries(Object(value)), Object(stored)];
    const element = `${path}.${isMap ? '$*' : 0}`;
    const givenAt = (key: string) => (given instanceof Map ? given.get(key) : Object(given)[key]);
    const isAsStored = ([key, each]: [string, unknown]) =>
      key in old && agrees(schema, element, each, old[key], givenAt(key));
    return entries.length === Object.keys(old).length && entries.every(isAsStored);
  }
  if (!isPlainObject(value) || !isPlainObject(stored) || !isPlainObject(given)) return isDeepStrictEqual(value, stored);
  const [inner, prefix] = fieldsAt(schema, path, value);
  const fields = unaliased(inner, prefix, given);
  // A virtual may have set any field.
  if (fields.some(([name]) => name !== 'id' && inner.pathType(prefix + name) === 'virtual'))
    for (const name of Object.keys(omit(value, '_id', ...bookkeepingPaths(inner)))) fields.push([name, given[name]]);
  return fields.every(([name, each]) =>
    agrees(inner, prefix + name, getPath(value, name), getPath(stored, name), each),
  );
}

/** The update that a validated document comes to, or nothing if it is as stored. */
function editOf(document: AnyDocument, stored: Row, fields: Fields): Entry['edit'] {
  const model = modelOf(document);
  const [row, exact] = [
    asStored(model.base.mongo, toRow(document)),
    asStored(model.base.mongo, toRow(document), EXACT_TYPES),
  ];
  const modified = document.directModifiedPaths();
  const given = Object.fromEntries(unaliased(model.schema, '', fields));
  const update: Operators = {};
  for (const path of modified.filter((each) => !modified.some((other) => other !== each && isWithin(each, other)))) {
    const [value, old] = [getPath(row, path), getPath(stored, path)];
    const hasSameKeys = isDeepStrictEqual(Object.keys(Object(value)), Object.keys(Object(old)));
    const isSame = holdsSubdocuments(model.schema, path)
      ? hasSameKeys && agrees(model.schema, path, value, old, given[path] ?? getPath(given, path))
      : isDeepStrictEqual(value, old);
    const operator = value === undefined ? '$unset' : '$set';
    if (!isSame) update[operator] = { ...update[operator], [path]: getPath(exact, path) ?? null };
  }
  return Object.keys(update).length > 0 ? { update, row: { ...row, treeInfo: stored.treeInfo } } : undefined;
}

// The fields of the nodes that `syncTree` inserts or edits. Each is validated once, however often the change is tried.

/** What was made of an input node, and for which stored node and fields. */
interface Made {
  readonly basis: string;
  readonly row: Row;
  readonly edit: Entry['edit'];
}

export class SyncedFields {
  private readonly made = new Map<number, Made>();
  private readonly maker: Maker;
  private readonly ownFieldsOf: (node: Fields) => Fields;

  constructor(private readonly reshaping: Reshaping) {
    const { model, tree, parentId } = reshaping;
    this.maker = newNodeMaker(model, reshaping, tree, parentId);
    const idVirtual = model.schema.pathType('id') === 'virtual' ? ['id'] : [];
    this.ownFieldsOf = ownFieldsReader(model, '_id', ...idVirtual, ...bookkeepingPaths(model.schema));
  }

  /** The given fields that may differ from the stored ones. Comparing before casting spares most nodes a document. */
  private differences(index: number, stored: Row): Fields | undefined {
    const given = this.ownFieldsOf(this.reshaping.items[index]?.node as Fields);
    let differing: Fields | undefined;
    for (const [name, value] of Object.entries(given)) {
      const isSame = value === undefined || value === stored[name] || isDeepStrictEqual(value, getPath(stored, name));
      if (!isSame) differing = { ...differing, [name]: value };
    }
    return differing;
  }

  async entries(matched: readonly (Row | undefined)[]): Promise<Entry[]> {
    const { made, maker, reshaping } = this;
    const { model, items, tree } = reshaping;
    const edits = Array.from(matched, (row, index) => row && this.differences(index, row));
    const basisOf = (index: number) => `${valueKey(matched[index]?._id)} ${Object.keys(edits[index] ?? {})}`;
    const known = edits.map((edit, index) => {
      if (matched[index] && !edit) return matched[index];
      return made.get(index)?.basis === basisOf(index) ? made.get(index)?.row : undefined;
    });

    const build = (index: number) => {
      const stored = matched[index];
      return stored ? editedDocument(model, stored, edits[index] as Fields) : maker.build(index);
    };
    const finish = (document: AnyDocument, index: number) => {
      const stored = matched[index];
      assertInTree(model, document, tree);
      const row = stored ? { _id: stored._id } : maker.toRow(document, index);
      made.set(index, {
        basis: basisOf(index),
        row,
        edit: stored && editOf(document, stored, edits[index] as Fields),
      });
      return row;
    };
    const rows = await validatedRows(items, { ...maker, build, toRow: finish }, known);
    return items.map(({ parent }, index) => ({
      row: matched[index] ?? (rows[index] as Row),
      parent,
      edit: edits[index] && made.get(index)?.edit,
    }));
  }
}
