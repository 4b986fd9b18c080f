/** Shapes the queries of a tree model: their filters, sorts and projections. */

import type { Schema } from 'mongoose';
import type { Filter, Update } from '../engine/store/driver.js';
import { PATH, type Row, SORT_KEY } from '../engine/store/place.js';
import { FULL_BATCH } from '../engine/store/reader.js';
import { type Fields, isPlainObject, isWithin, omit, type Sort } from '../engine/store/values.js';
import { guardWrite, isWrite, parentsIn, refuseCopiedRead } from './guards.js';
import {
  type AnyModel,
  type AnyQuery,
  afterAggregateHooks,
  type Command,
  castFilterOf,
  filterOf,
  interceptCursors,
  isDocument,
  operationOf,
  queryPrototype,
  renameDistinctField,
  shapeQueries,
  unskippable,
  virtualsOf,
  wrap,
} from './internals/index.js';
import { translatePipeline } from './pipelines.js';
import { type Settings, settingsOf } from './settings.js';
import {
  translateDocument,
  translateFilter,
  translatePaths,
  translateSort,
  translateUpdate,
  withOneParent,
} from './translate.js';

// Adds to a query's final projection what the plugin cannot do without.

/** Selecting or populating a link needs the field that it starts from. */
function withLocalFields(model: AnyModel, projection: Fields): Fields {
  const { parentField } = settingsOf(model);
  const needsPath =
    projection.ancestors &&
    virtualsOf(model.schema).ancestors?.options.localField === PATH &&
    !Object.keys(projection).some((selected) => isWithin(PATH, selected));
  return { ...(projection.parent ? { [parentField]: 1 } : {}), ...(needsPath ? { [PATH]: 1 } : {}), ...projection };
}

function dotted(projection: Fields, prefix = ''): [string, unknown][] {
  return Object.entries(projection).flatMap(([name, value]) =>
    isPlainObject(value) && /^[^$]/.test(Object.keys(value)[0] ?? '')
      ? dotted(value, `${prefix}${name}.`)
      : [[prefix + name, value]],
  );
}

const BESIDE_SORT_KEY = ['path', 'depth', 'nv', 'dv', 'snv', 'sdv', 'nvDivDv', 'childCount', 'stamp'];

/** Whether a selection, in any of Mongoose's spellings, leaves out `treeInfo` as a whole. */
export function excludesTreeInfo(select: unknown): boolean {
  if (isPlainObject(select)) return select.treeInfo === 0 || select.treeInfo === false;
  return [select ?? []].flat().some((names) => `${names}`.split(/\s+/).includes('-treeInfo'));
}

/** Nesting goes by sort key, which neither populating nor a string id's collation can disturb. */
export function withIdAndSortKey(projection: Fields): Fields {
  // Until the query runs, a name may still have Mongoose's "-" or "+" in front.
  const given = dotted(projection).map(([name, value]): [string, unknown] =>
    name.startsWith('-') ? [name.slice(1), 0] : [name, value],
  );
  const isNeeded = (name: string) => name === '_id' || isWithin(SORT_KEY, name);
  // Beside exclusions, `_id: 1` includes nothing.
  const excludes = given.some(([name, value]) => !value && name !== '_id');
  const fields = given.filter(([name, value]) => (value ? !(excludes && name === '_id') : !isNeeded(name)));
  const included = fields.filter(
    ([name, value]) => value && !name.startsWith('+') && !['$slice', '$meta'].some((each) => each in Object(value)),
  );
  if (included.length === 0 && given.some(([name, value]) => name === 'treeInfo' && !value))
    for (const field of BESIDE_SORT_KEY) fields.push([`treeInfo.${field}`, 0]);
  const lacksKey = included.length > 0 && !included.some(([name]) => isWithin(SORT_KEY, name));
  return Object.fromEntries(lacksKey ? [...fields, [SORT_KEY, 1]] : fields);
}

// What the plugin does to every query of a model, and the extras that its own reads carry.

export interface ReadExtras {
  /** Applies after any sort that the caller chains on. */
  readonly sort?: Sort;
  /** The order is what the read means, so a sort that middleware adds does not count. */
  readonly isSortFixed?: boolean;
  /** The query's sort as it started, ahead of middleware. */
  readonly chained?: { readonly sort: unknown };
  /** Whatever is selected, the nodes come with their ids and sort keys. */
  readonly isForNesting?: boolean;
  /** Runs ahead of middleware. A write waits for what it returns. */
  start?(query: AnyQuery, operation: string): Promise<void> | undefined;
  /** Sends a read in the query's place, when middleware has had its say. */
  send?(query: AnyQuery, command: Command): Promise<unknown>;
}

/** Marks a query that names parents. Without their scope, only the index of paths can serve it. */
export const POPULATES_CHILDREN = 'populatesChildren';

/** The option of a populate query that gives the scope of the nodes that it is for, where that is known. */
export const POPULATES_WITHIN = 'populatesWithin';
export type Within = (queried: AnyModel) => Filter | undefined;

/** Among the Mongoose options, which a clone of the query inherits. */
export function extrasOf(query: AnyQuery): { tree?: ReadExtras } {
  return query.mongooseOptions() as Fields;
}

/** Reads a few fields for the plugin's own use. Middleware may hide rows, but not select or populate in them. */
export async function rowsOf(query: AnyQuery, fields: readonly string[]): Promise<Row[]> {
  query.select([...fields]).lean();
  return (await Object.assign(query, { select: () => query, populate: () => query })) as Row[];
}

/** The application's filter as a query would send it, for where Mongoose neither sanitizes nor casts. */
export function castFilter(model: AnyModel, filter: Filter = {}): Filter {
  return castFilterOf((model.base.Model.find.call(model) as unknown as AnyQuery).and([filter as never]));
}

/** Marks the plugin's own operators, which `sanitizeFilter` would otherwise take for an injection. */
export function trust(model: AnyModel, filter: Fields): Fields {
  const entries = Object.entries(filter).map(([path, condition]) => {
    if (path === '$or' || path === '$and') return [path, (condition as Fields[]).map((part) => trust(model, part))];
    return [path, isPlainObject(condition) ? model.base.trusted({ ...condition }) : condition];
  });
  return Object.fromEntries(entries);
}

const exactSorting = unskippable(function (this: { pipeline(): object[]; model(): AnyModel }) {
  const pipeline = this.pipeline() as Fields[];
  Object.assign(pipeline, translatePipeline(this.model(), pipeline));
});

export function addQueryHooks(schema: Schema): void {
  schema.pre('aggregate', exactSorting as never);
}

/** The order of one of the plugin's reads: the sort that is chained on it, and then the tree's. */
export function sortOfRead(query: AnyQuery): Sort {
  const extras = extrasOf(query).tree;
  const sort = translateSort(
    settingsOf(query.model as AnyModel),
    ((extras?.chained ?? query.getOptions()).sort ?? {}) as Sort,
  );
  return { ...sort, ...extras?.sort, ...sort };
}

const givenParents = new WeakMap<object, unknown[]>();

/** The parents in a query's filter and update, as the application gave them. */
export function parentsGivenTo(query: AnyQuery): readonly unknown[] {
  return givenParents.get(query) ?? [];
}

export function noteParentsOf(query: AnyQuery, parents: readonly unknown[]): void {
  if (parents.some(isDocument)) givenParents.set(query, [...parentsGivenTo(query), ...parents]);
}

function noteParents(model: AnyModel, settings: Settings): void {
  const note = (_: unknown, original: (...args: unknown[]) => AnyQuery, ...args: unknown[]) => {
    const parents = parentsIn(
      settings,
      args[0] === 'parent' || args[0] === settings.parentField ? { parent: args[1] } : args,
    );
    const query = original(...args);
    noteParentsOf(query, parents);
    return query;
  };
  const updates = ['updateOne', 'updateMany', 'replaceOne', 'findOneAndUpdate', 'findOneAndReplace'];
  for (const method of [...updates, 'findByIdAndUpdate']) wrap(model, method, note);
  for (const method of [...updates, 'merge', 'set', 'setUpdate']) wrap(queryPrototype(model), method, note);
}

export function interceptQueries(model: AnyModel): void {
  const settings = settingsOf(model);
  afterAggregateHooks(model, exactSorting);
  noteParents(model, settings);
  const guard = (query: AnyQuery, operation = operationOf(query)) => {
    guardWrite(model, operation, filterOf(query), query.getOptions().upsert ? (query.getUpdate() as Update) : null);
    if (!extrasOf(query).tree) refuseCopiedRead(filterOf(query));
  };
  shapeQueries(model, {
    start(query, operation) {
      // Ahead of middleware, which could act on the filter. A cursor reports errors when it casts.
      if (isWrite(operation)) guard(query, operation);
      const extras = extrasOf(query).tree;
      if (extras?.isSortFixed) extrasOf(query).tree = { ...extras, chained: { sort: { ...query.getOptions().sort } } };
      return extras?.start?.(query, operation);
    },
    filter(query, cast) {
      guard(query);
      renameDistinctField(query, 'parent', settings.parentField);
      const replacement = /replace/i.test(operationOf(query)) && query.getUpdate();
      // Checked here, because Mongoose would turn the same error from a replacement's document into its own.
      if (isPlainObject(replacement))
        query.setUpdate(omit(withOneParent(settings, replacement), settings.childrenField));
      const scope = (query.getOptions()[POPULATES_WITHIN] as Within | undefined)?.(query.model as AnyModel);
      query.setQuery({ ...scope, ...translateFilter(settings, filterOf(query)) } as never);
      cast();
      const filter = filterOf(query);
      const parents = !scope && query.getOptions()[POPULATES_CHILDREN] && filter[settings.parentField];
      if (parents) filter[PATH] ??= parents;
    },
    update: (_, update) => translateUpdate(settings, update),
    options(query, options) {
      delete options[POPULATES_CHILDREN];
      delete options[POPULATES_WITHIN];
      const extras = extrasOf(query).tree;
      if (extras?.sort && /^find/.test(operationOf(query))) options.sort = sortOfRead(query);
      else if (isPlainObject(options.sort)) options.sort = translateSort(settings, options.sort as Sort);
      if (extras?.sort && operationOf(query) === 'find') options.batchSize ??= FULL_BATCH;

      if (isPlainObject(options.projection)) {
        const projection = withLocalFields(model, options.projection);
        options.projection = extras?.isForNesting ? withIdAndSortKey(projection) : projection;
      }
      return options;
    },
  });
  interceptCursors(model, (query) => {
    const send = extrasOf(query).tree?.send;
    return send && ((command) => send(query, command));
  });
  wrap(model, 'castObject', (_: AnyModel, cast, fields: unknown, ...rest: unknown[]) =>
    cast(translateDocument(settings, fields as Fields), ...rest),
  );
  // This casts its fields with `castObject`.
  wrap(model, 'validate', (_: AnyModel, validate, ...args: unknown[]) =>
    validate(...args.map((argument, index) => (index === 1 ? translatePaths(settings, argument) : argument))),
  );
}
