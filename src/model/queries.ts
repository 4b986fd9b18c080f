/** What the plugin does to every query of a model, and the extras that its own reads carry. */

import type { Schema } from 'mongoose';
import type { Filter, Update } from '../store/driver.js';
import { PATH, type Row } from '../store/place.js';
import { FULL_BATCH } from '../store/reader.js';
import { type Fields, isPlainObject, omit, type Sort } from '../store/values.js';
import { guardWrite, parentsIn } from './guards.js';
import {
  type AnyModel,
  type AnyQuery,
  afterAggregateHooks,
  castFilterOf,
  type FirstRead,
  filterOf,
  interceptFirstReads,
  isDocument,
  operationOf,
  queryPrototype,
  renameDistinctField,
  shapeQueries,
  unskippable,
  wrap,
} from './internals/index.js';
import { cautiousLayoutOf } from './open.js';
import { translatePipeline } from './pipelines.js';
import { withIdAndSortKey, withLocalFields } from './projections.js';
import { type Settings, settingsOf } from './settings.js';
import {
  translateDocument,
  translateFilter,
  translatePaths,
  translateSort,
  translateUpdate,
  withOneParent,
} from './translate.js';

export interface ReadExtras {
  /** Applies after any sort that the caller chains on. */
  readonly sort?: Sort;
  /** The order is what the read means, so a sort that middleware adds does not count. */
  readonly isSortFixed?: boolean;
  /** The query's sort as it started, ahead of middleware. */
  readonly chained?: { readonly sort: unknown };
  /** A condition that Mongoose would not cast, or that `sanitizeFilter` would refuse. */
  readonly uncast?: () => Filter;
  /** The read's conditions on scopes and ids that are strings, in a form that no collation loosens. */
  readonly exact?: readonly Filter[];
  /** Whatever is selected, the nodes come with their ids and sort keys. */
  readonly isForNesting?: boolean;
  /** The filter is wrong without `prepare`, which then runs ahead of a count or a write too. */
  readonly completesFilter?: boolean;
  /** Runs ahead of a `find` or a `findOne`, cursors included. */
  readonly prepare?: (query: AnyQuery) => Promise<void>;
  /** Sends a `find` in its place, cursors included, when middleware has had its say. */
  readonly firstRead?: (query: AnyQuery, first: FirstRead) => Promise<unknown>;
  /** Hands over, once, the rows that `prepare` has just looked up. */
  readonly takeLookedUp?: () => Row[] | undefined;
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

/** These are prepared in a hook, which a cursor runs too. */
const FINDS = ['find', 'findOne'];

function prepare(this: AnyQuery): Promise<void> | undefined {
  return extrasOf(this).tree?.prepare?.(this);
}

const exactSorting = unskippable(function (this: { pipeline(): object[]; model(): AnyModel }) {
  const pipeline = this.pipeline() as Fields[];
  Object.assign(pipeline, translatePipeline(this.model(), pipeline));
});

export function addQueryHooks(schema: Schema): void {
  schema.pre(FINDS as never, unskippable(prepare) as never);
  schema.pre('aggregate', exactSorting as never);
}

function addCondition(query: AnyQuery, condition: Filter): void {
  const filter = filterOf(query);
  filter.$and = [...(filter.$and ?? []), condition];
}

function finalSort(settings: Settings, query: AnyQuery, extras: ReadExtras | undefined, sent: unknown): unknown {
  const treeSort = extras?.sort;
  if (!treeSort || !/^find/.test(operationOf(query)))
    return isPlainObject(sent) ? translateSort(settings, sent as Sort) : sent;
  const sort = translateSort(settings, ((extras?.chained ?? query.getOptions()).sort ?? {}) as Sort);
  return { ...sort, ...treeSort, ...sort };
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
  const guard = (query: AnyQuery) =>
    guardWrite(
      model,
      operationOf(query),
      filterOf(query),
      query.getOptions().upsert ? (query.getUpdate() as Update) : null,
    );
  shapeQueries(model, {
    start(query) {
      // Ahead of middleware, which could act on the filter, or add to it and so hide that it is open.
      guard(query);
      const extras = extrasOf(query).tree;
      if (extras?.isSortFixed) extrasOf(query).tree = { ...extras, chained: { sort: { ...query.getOptions().sort } } };
      return extras?.completesFilter && !FINDS.includes(operationOf(query)) ? prepare.call(query) : undefined;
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
      const uncast = extrasOf(query).tree?.uncast?.();
      const filter = filterOf(query);
      const parents = !scope && query.getOptions()[POPULATES_CHILDREN] && filter[settings.parentField];
      if (parents) filter[PATH] ??= parents;
      if (uncast) addCondition(query, uncast);
    },
    update: (_, update) => translateUpdate(settings, update),
    options(query, options) {
      delete options[POPULATES_CHILDREN];
      delete options[POPULATES_WITHIN];
      const extras = extrasOf(query).tree;
      const sort = finalSort(settings, query, extras, options.sort);
      if (sort) options.sort = sort;
      if (extras?.sort && operationOf(query) === 'find') options.batchSize ??= FULL_BATCH;
      if (extras?.exact && (options.collation || cautiousLayoutOf(model).isCollated))
        for (const part of extras.exact) addCondition(query, trust(model, part));
      if (isPlainObject(options.projection)) {
        const projection = withLocalFields(model, options.projection);
        options.projection = extras?.isForNesting ? withIdAndSortKey(projection) : projection;
      }
      return options;
    },
  });
  interceptFirstReads(model, (query) => {
    const firstRead = extrasOf(query).tree?.firstRead;
    return firstRead && ((first) => firstRead(query, first));
  });
  wrap(model, 'castObject', (_: AnyModel, cast, fields: unknown, ...rest: unknown[]) =>
    cast(translateDocument(settings, fields as Fields), ...rest),
  );
  // This casts its fields with `castObject`.
  wrap(model, 'validate', (_: AnyModel, validate, ...args: unknown[]) =>
    validate(...args.map((argument, index) => (index === 1 ? translatePaths(settings, argument) : argument))),
  );
}
