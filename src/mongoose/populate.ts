/** What `populate` and `hydrate` need to follow a node's links. */
import { uniqueBy } from '../engine/store/lists.js';
import { type Fields, getPath, isPlainObject, valueKey } from '../engine/store/values.js';
import { isPlainValue } from './arguments.js';
import { type AnyModel, isDefault, isDocument, wrap } from './internals/index.js';
import { ANCESTORS, isLink, withPopulatingModel } from './links.js';
import { baseModelOf } from './open.js';
import { POPULATES_WITHIN, type Within } from './queries.js';
import { fieldOf, idOrValue } from './references.js';
import { settingsOf } from './settings.js';

/** The parent field, and those of the virtuals that are the plugin's. */
function linkNames(model: AnyModel): string[] {
  const { parentField, childrenField } = settingsOf(model);
  return [parentField, ...['parent', childrenField, ANCESTORS].filter((name) => isLink(model.schema, name))];
}

/** A scope value as it was loaded. Null may be a reference that was populated with nothing, so it tells nothing. */
function knownValue(node: unknown, field: string): unknown {
  if (isDocument(node)) return node.isDirectModified(field) || isDefault(node, field) ? null : fieldOf(node, field);
  return idOrValue(getPath(Object(node), field));
}

/** A filter for the trees of all these nodes, if each of them shows its own. */
function scopeFilter(model: AnyModel, nodes: readonly unknown[]): Fields | undefined {
  const filter: Fields = {};
  for (const field of settingsOf(model).scope) {
    const values = uniqueBy(
      nodes.map((node) => knownValue(node, field)),
      valueKey,
    );
    if (!values.every(isPlainValue)) return undefined;
    filter[field] = values.length === 1 ? values[0] : model.base.trusted({ $in: values });
  }
  return filter;
}

/** Tells the queries for links which trees they are about, so that a cluster sends them to those shards alone. */
function withScope(model: AnyModel, nodes: unknown, paths: readonly unknown[]): unknown[] {
  const links = linkNames(model);
  const isPopulated = (node: unknown) => node != null;
  return paths
    .flatMap((given) => (typeof given === 'string' ? given.split(' ').map((path) => ({ path })) : [given]))
    .map((given) => {
      const { path, options } = Object(given);
      if (!`${path}`.split(/[ ,]/).every((name) => links.includes(name))) return given;
      const filter = scopeFilter(model, [nodes].flat().filter(isPopulated));
      const within: Within = (queried) => (baseModelOf(queried) === baseModelOf(model) ? filter : undefined);
      // Mongoose reads its own kind of options again after the call, so only the application's are copied.
      const own = isPlainObject(given) ? { ...given } : (given as object);
      return Object.assign(own, { options: { ...options, [POPULATES_WITHIN]: within } });
    });
}

/** Splits options that name several paths. */
function oneEach(given: unknown): unknown[] {
  const { path } = Object(given);
  return typeof path === 'string' && path.includes(' ')
    ? path.split(/ +/).map((each) => ({ ...Object(given), path: each }))
    : [given];
}

export function interceptPopulate(model: AnyModel): void {
  const isScoped = settingsOf(model).scope.length > 0;
  wrap(model, 'populate', (self: AnyModel, original, nodes: unknown, paths: unknown, ...rest: unknown[]) => {
    const populate = (some: unknown) =>
      withPopulatingModel(self, () =>
        original(nodes, isScoped && some ? withScope(self, nodes, [some].flat()) : some, ...rest),
      );
    const listed = [paths].flat();
    if (!listed.some((path) => Object(path).ordered)) return populate(paths);
    // Mongoose would start all but the first of these after the model's turn has ended.
    return listed
      .flatMap(oneEach)
      .reduce<Promise<unknown>>((earlier, path) => earlier.then(() => populate(path)), Promise.resolve());
  });

  // Mongoose could hydrate the links only if their `ref` were a model's name.
  wrap(model, 'hydrate', (self: AnyModel, original, row: unknown, projection: unknown, given: unknown) => {
    const options: Fields = Object(given);
    if (!(options.hydratedPopulatedDocs ?? options.virtuals) || !isPlainObject(row))
      return original(row, projection, given);
    const hydrate = (value: unknown): unknown => {
      if (Array.isArray(value)) return value.map(hydrate);
      return isPlainObject(value) ? baseModelOf(self).hydrate(value, undefined, options) : value;
    };
    const links = linkNames(self).filter((name) => name in row);
    return original(
      { ...row, ...Object.fromEntries(links.map((name) => [name, hydrate(row[name])])) },
      projection,
      given,
    );
  });
}
