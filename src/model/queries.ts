/** What the plugin does to every query of a model, and the extras that its own reads carry. */
import type { Schema } from 'mongoose';
import type { Filter } from '../store/driver.js';
import { PATH } from '../store/place.js';
import { FULL_BATCH } from '../store/reader.js';
import { type Fields, isPlainObject, isWithin, omit, type Sort } from '../store/values.js';
import { guardDelete } from './delete-guard.js';
import {
  type AnyModel,
  type AnyQuery,
  filterOf,
  operationOf,
  renameDistinctField,
  shapeQueries,
  unskippable,
  virtualsOf,
  wrap,
} from './internals/index.js';
import { type Settings, settingsOf } from './settings.js';
import {
  translateDocument,
  translateFilter,
  translatePaths,
  translatePipeline,
  translateSort,
  translateUpdate,
  withOneParent,
} from './translate.js';

export interface ReadExtras {
  /** Applies after any sort that the caller chains on. */
  readonly sort?: Sort;
  /** Stands in for `sort` unless the query `isSortedOrPaged`. The reader must then order the nodes itself. */
  readonly cheaperSort?: Sort;
  /** A condition that Mongoose would not cast, or that `sanitizeFilter` would refuse. */
  readonly uncast?: () => Filter;
  /** Runs ahead of a `find` or a `findOne`, cursors included. */
  readonly prepare?: (query: AnyQuery) => Promise<void>;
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

/** Whether the application has a say in which nodes come first, by a chained call or in middleware. */
export function isSortedOrPaged(query: AnyQuery): boolean {
  const { sort, skip, limit } = query.getOptions();
  return Boolean(sort || skip || limit);
}

/** Marks the plugin's own operators, which `sanitizeFilter` would otherwise take for an injection. */
export function trust(model: AnyModel, filter: Fields): Fields {
  const entries = Object.entries(filter).map(([path, condition]) => {
    if (path === '$or' || path === '$and') return [path, (condition as Fields[]).map((part) => trust(model, part))];
    return [path, isPlainObject(condition) ? model.base.trusted({ ...condition }) : condition];
  });
  return Object.fromEntries(entries);
}

export function addQueryHooks(schema: Schema, settings: Settings): void {
  const prepare = function (this: AnyQuery) {
    return extrasOf(this).tree?.prepare?.(this);
  };
  const sortExactly = function (this: { pipeline(): object[] }) {
    translatePipeline(settings, this.pipeline() as Fields[]);
  };
  schema.pre(['find', 'findOne'], unskippable(prepare) as never);
  schema.pre('aggregate', unskippable(sortExactly));
}

export function interceptQueries(model: AnyModel): void {
  const settings = settingsOf(model);
  shapeQueries(model, {
    // Ahead of middleware, which could act on the filter, or add to it and so hide that it is open.
    start: (query) => guardDelete(model, operationOf(query), filterOf(query)),
    filter(query, cast) {
      guardDelete(model, operationOf(query), filterOf(query));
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
      if (uncast) filter.$and = [...(filter.$and ?? []), uncast];
    },
    update: (_, update) => translateUpdate(settings, update),
    options(query, options) {
      delete options[POPULATES_CHILDREN];
      delete options[POPULATES_WITHIN];
      const extras = extrasOf(query).tree;
      const treeSort = extras?.cheaperSort && !isSortedOrPaged(query) ? extras.cheaperSort : extras?.sort;
      const isSorted = treeSort && /^find/.test(operationOf(query));
      const given = isSorted ? query.getOptions().sort : options.sort;
      if (isPlainObject(given) || isSorted) {
        const sort = translateSort(settings, (given ?? {}) as Sort);
        options.sort = isSorted ? { ...sort, ...treeSort, ...sort } : sort;
      }
      if (treeSort && operationOf(query) === 'find') options.batchSize ??= FULL_BATCH;
      if (isPlainObject(options.projection)) options.projection = withLocalFields(model, options.projection);
      return options;
    },
  });
  wrap(model, 'castObject', (_: AnyModel, cast, fields: unknown, ...rest: unknown[]) =>
    cast(translateDocument(settings, fields as Fields), ...rest),
  );
  // This casts its fields with `castObject`.
  wrap(model, 'validate', (_: AnyModel, validate, ...args: unknown[]) =>
    validate(...args.map((argument, index) => (index === 1 ? translatePaths(settings, argument) : argument))),
  );
}

/** Selecting or populating a link needs the field that it starts from. */
function withLocalFields(model: AnyModel, projection: Fields): Fields {
  const { parentField } = settingsOf(model);
  const needsPath =
    projection.ancestors &&
    virtualsOf(model.schema).ancestors?.options.localField === PATH &&
    !Object.keys(projection).some((selected) => isWithin(PATH, selected));
  return { ...(projection.parent ? { [parentField]: 1 } : {}), ...(needsPath ? { [PATH]: 1 } : {}), ...projection };
}
