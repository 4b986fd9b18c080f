/** What the plugin does to every query of a model, and the extras that its own reads carry. */
import type { Schema } from 'mongoose';
import type { Filter } from '../store/driver.js';
import { PATH } from '../store/place.js';
import { FULL_BATCH } from '../store/reader.js';
import { type Fields, isPlainObject, type Sort } from '../store/values.js';
import { type AnyModel, type AnyQuery, filterOf, operationOf, shapeQueries, unskippable } from './internals.js';
import { type Settings, settingsOf } from './settings.js';
import { translateFilter, translatePipeline, translateSort, translateUpdate, withOneParent } from './translate.js';

export interface ReadExtras {
  /** Applies after any sort that the caller chains on. */
  readonly sort?: Sort;
  /** A condition that Mongoose would not cast, or that `sanitizeFilter` would refuse. */
  readonly uncast?: () => Filter;
  /** Runs ahead of a `find` or a `findOne`, cursors included. */
  readonly prepare?: (query: AnyQuery) => Promise<void>;
}

/** Marks a query that names parents but not their scope, so that only the index of paths can serve it. */
export const POPULATES_CHILDREN = 'populatesChildren';

/** Among the Mongoose options, which a clone of the query inherits. */
export function extrasOf(query: AnyQuery): { tree?: ReadExtras } {
  return query.mongooseOptions() as Fields;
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
    filter(query, cast) {
      // Refused here, because Mongoose would turn the same error from a replacement's document into its own.
      if (/replace/i.test(operationOf(query))) withOneParent(settings, Object(query.getUpdate()));
      query.setQuery(translateFilter(settings, filterOf(query)) as never);
      cast();
      const uncast = extrasOf(query).tree?.uncast?.();
      const filter = filterOf(query);
      const parents = query.getOptions()[POPULATES_CHILDREN] && filter[settings.parentField];
      if (parents) filter[PATH] ??= parents;
      if (uncast) filter.$and = [...(filter.$and ?? []), uncast];
    },
    update: (_, update) => translateUpdate(settings, update),
    options(query, options) {
      delete options[POPULATES_CHILDREN];
      const treeSort = extrasOf(query).tree?.sort;
      const isSorted = treeSort && /^find/.test(operationOf(query));
      const given = isSorted ? query.getOptions().sort : options.sort;
      if (isPlainObject(given) || isSorted) {
        const sort = translateSort(settings, (given ?? {}) as Sort);
        options.sort = isSorted ? { ...sort, ...treeSort, ...sort } : sort;
      }
      if (treeSort && operationOf(query) === 'find') options.batchSize ??= FULL_BATCH;
      // Selecting or populating `parent` needs the field that it stands for.
      const projection = options.projection as Fields | undefined;
      if (projection?.parent) options.projection = { [settings.parentField]: 1, ...projection };
      return options;
    },
  });
}
