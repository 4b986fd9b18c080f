/** Reads what an update or a replacement does to the fields that place a node. */

import { unsupportedWrite } from '../../errors.js';
import { type Filter, type Operators, type Pipeline, pathsChangedBy, type Update } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import type { Row, Tree } from '../store/place.js';
import {
  asSent,
  type Fields,
  getPath,
  isPlainObject,
  isWithin,
  omit,
  overlaps,
  parentOrNull,
  valueKey,
  withPaths,
} from '../store/values.js';

export interface Edit {
  readonly kind: 'operators' | 'pipeline' | 'replacement';
  /** Without any write of the whole `treeInfo`. */
  readonly update: Update;
  /** The paths written. For a replacement, only those that it sets. */
  readonly paths: readonly string[];
  /** The values known in advance, by path; undefined for one that is unset. */
  readonly values: Fields;
  /** What the other paths are expected to hold, where a document in memory can tell. */
  readonly expected?: Fields;
  /** Whether it may move a node, or lose its place. */
  readonly isStructural: boolean;
  /** The schema's defaults for a parent or scope that a replacement omits. They apply only if it inserts. */
  readonly defaults?: Fields;
}

/** A valid update that changes nothing. */
const NO_CHANGE = { $unset: { 'treeInfo.none': 1 } };

export function refuseInnerWrite(path: string): never {
  throw unsupportedWrite(
    `${path} belongs to the plugin. Use setPosition() or moveTo() to place a node, or rebuildTree() to repair it.`,
  );
}

function refuse(how: string): never {
  throw unsupportedWrite(
    `${how} could change where a node is, in a way that cannot be followed. Use $set with a plain value, or moveTo().`,
  );
}

function placesNode(layout: Layout, path: string): boolean {
  if (path.startsWith('treeInfo.')) refuseInnerWrite(path);
  return layout.fields.some((field) => overlaps(field, path));
}

export function readUpdate(layout: Layout, given: Update): Edit {
  if (Array.isArray(given)) return readPipeline(layout, given);
  const update: Operators = {};
  const paths: string[] = [];
  const values: Fields = {};
  let isStructural = false;
  for (const [operator, operands] of Object.entries(given as Operators)) {
    const isAssignment = operator === '$set' || operator === '$unset';
    const isPlain = isAssignment || operator === '$setOnInsert';
    const kept = isPlain && 'treeInfo' in Object(operands) ? omit(operands, 'treeInfo') : operands;
    for (const [path, value] of Object.entries(kept ?? {})) {
      for (const written of operator === '$rename' ? [path, `${value}`] : [path]) {
        const places = placesNode(layout, written);
        const isInsideField = places && layout.fields.some((field) => written !== field && isWithin(written, field));
        if (places && (!isPlain || isInsideField)) refuse(`${operator} of ${written}`);
        isStructural ||= places && isAssignment;
        if (operator !== '$setOnInsert') paths.push(written);
        if (operator === '$unset') values[path] = undefined;
        if (operator === '$set') values[path] = places ? asSent(value) : value;
      }
      update[operator] = kept;
    }
  }
  return {
    kind: 'operators',
    update: Object.keys(update).length > 0 ? update : NO_CHANGE,
    paths,
    values,
    isStructural,
  };
}

/** A stage that builds a new document may drop anything. */
function pathsOfStage(name: string, body: unknown): string[] {
  const paths = ['$set', '$addFields', '$unset', '$project'].includes(name) && pathsChangedBy({ [name]: body });
  return (paths || refuse(`A pipeline update with ${name}`)) as string[];
}

function readPipeline(layout: Layout, given: Pipeline): Edit {
  const update: Pipeline = [];
  const paths: string[] = [];
  for (const [name, body] of given.flatMap((stage) => Object.entries(stage))) {
    const written = pathsOfStage(name, body).filter((path) => path !== 'treeInfo');
    for (const path of written) if (placesNode(layout, path)) refuse(`A pipeline update of ${path}`);
    paths.push(...written);
    if (written.length > 0) update.push({ [name]: name === '$unset' ? written : omit(body as Fields, 'treeInfo') });
  }
  const nothing = [{ $unset: Object.keys(NO_CHANGE.$unset) }];
  return { kind: 'pipeline', update: update.length > 0 ? update : nothing, paths, values: {}, isStructural: false };
}

export function readReplacement(update: Fields, defaults: Fields): Edit {
  return { kind: 'replacement', update, paths: Object.keys(update), values: update, isStructural: true, defaults };
}

const ARRAY_POSITIONS = /\.(\$[^.]*|\d+)(?=\.|$)/g;
/** A path as it is written, and as the schema has it. */
export const spellingsOf = (path: string) => [path, path.replace(ARRAY_POSITIONS, '')];

/** Whether the history lists the nodes that this edit writes. A replacement writes every field. */
export function isRecorded({ recordedFields }: Layout, { kind, paths }: Edit): boolean {
  const isWritten = (field: string) => paths.flatMap(spellingsOf).some((path) => overlaps(path, field));
  return recordedFields.some((field) => kind === 'replacement' || isWritten(field));
}

/** What an edit leaves in a field, or undefined if it keeps what is there. */
export function assignedTo({ kind, values }: Edit, field: string): { value: unknown } | undefined {
  const path = Object.keys(values).find((written) => isWithin(field, written));
  if (path === undefined) return undefined;
  const value = path === field ? values[path] : getPath(Object(values[path]), field.slice(path.length + 1));
  return kind === 'replacement' && value === undefined ? undefined : { value };
}

/** A row roughly as the edit will leave it: with the values that are known in advance, and still in its old place. */
export function preview(layout: Layout, edit: Edit, row: Row): Row {
  const known = Object.fromEntries(
    Object.entries({ ...edit.expected, ...edit.values }).filter(([path]) => !path.includes('$')),
  );
  const edited =
    edit.kind === 'replacement'
      ? { ...(withFields(layout, edit, row, {}) as Row), _id: row._id }
      : withPaths(row, known);
  return { ...edited, [layout.parentField]: row[layout.parentField] };
}

/** The update that makes the edit and sets `fields` too. A replacement keeps the place of `row` where it is silent. */
export function withFields(layout: Layout, edit: Edit, row: Row, fields: Fields): Update {
  const { update } = edit;
  if (Array.isArray(update)) {
    if (Object.keys(fields).length === 0) return update;
    return [
      ...update,
      { $set: Object.fromEntries(Object.entries(fields).map(([path, value]) => [path, { $literal: value }])) },
    ];
  }
  if (edit.kind === 'replacement') {
    const silent = layout.fields.filter((field) => !assignedTo(edit, field) && getPath(row, field) !== undefined);
    return withPaths(update, { ...Object.fromEntries(silent.map((field) => [field, getPath(row, field)])), ...fields });
  }
  const $set = { ...(update as Operators).$set, ...fields };
  const result: Operators = { $set };
  for (const [operator, operands] of Object.entries(omit(update as Operators, '$set'))) {
    const others = Object.entries(operands).filter(
      ([path]) => !Object.keys(fields).some((field) => isWithin(path, field)),
    );
    if (others.length > 0) result[operator] = Object.fromEntries(others);
  }
  return Object.keys($set).length > 0 ? result : update;
}

export function treeAfter(layout: Layout, edit: Edit, row: Row): Tree {
  const valueAfter = (field: string) => (assignedTo(edit, field) ?? { value: getPath(row, field) }).value;
  return layout.treeWith(layout.scopeFields.map(valueAfter));
}

export function parentAfter(layout: Layout, edit: Edit, row: Row): unknown {
  const assigned = assignedTo(edit, layout.parentField);
  return assigned ? parentOrNull(assigned.value) : layout.parentIdOf(row);
}

/** The fields that the server copies from an upsert's filter into the new document. */
export function seededBy(filter: Filter): Fields {
  const parts = [...(filter.$and ?? []), ...(filter.$or?.length === 1 ? filter.$or : [])];
  const seed: Fields = Object.assign({}, ...parts.map(seededBy));
  for (const [path, condition] of Object.entries(filter)) {
    if (path.startsWith('$') || condition instanceof RegExp) continue;
    const operators = isPlainObject(condition) && Object.keys(condition)[0]?.startsWith('$') ? condition : undefined;
    const listed = (operators?.$in ?? operators?.$all ?? []) as unknown[];
    if (!operators) seed[path] = condition;
    else if ('$eq' in operators) seed[path] = operators.$eq;
    else if (new Set(listed.map(valueKey)).size === 1) [seed[path]] = listed;
  }
  return seed;
}

/** The node that an upsert would insert, as far as it can be told in advance. */
export function newRowOf(filter: Filter, edit: Edit): Row {
  const onInsert = (edit.update as Operators).$setOnInsert;
  const rowOf = (fields: Fields) => {
    const known = Object.entries(fields).filter(([path]) => !path.includes('$'));
    const row = withPaths({}, Object.fromEntries(known.map(([path, value]) => [path, asSent(value)])));
    return 'treeInfo' in row ? omit(row, 'treeInfo') : row;
  };
  const seed = { ...edit.defaults, ...seededBy(filter) };
  if (edit.kind !== 'replacement') return rowOf({ ...seed, ...onInsert, ...edit.values });
  const lacking = Object.entries(seed).filter(([path]) => getPath(edit.values, path) === undefined);
  return rowOf({ ...edit.values, ...Object.fromEntries(lacking) });
}
