/** `getTree`: one query, nested in memory. */
import { notBuilt } from '../errors.js';
import { parentSortKey } from '../keys/sort-key.js';
import { type CallOptions, readOptions } from '../model/arguments.js';
import {
  type AnyDocument,
  type AnyModel,
  type AnyQuery,
  isDocument,
  modelOf,
  setVirtualValue,
} from '../model/internals.js';
import { fieldOf, idOf, sessionOption, treeNamedBy } from '../model/references.js';
import { siblingOrder } from '../model/schema.js';
import { settingsOf } from '../model/settings.js';
import { SORT_KEY } from '../store/place.js';
import { type Fields, isPlainObject, isWithin, sameValue } from '../store/values.js';
import { subtreeRead, withinDepth } from './reads.js';
import { buildQuery, queryFrom } from './tree-query.js';

const OPTIONS = ['maxDepth', 'filter', 'select', 'populate', 'lean', 'session'] as const;

/** Nesting goes by sort key, which neither populating nor a string id's collation can disturb. */
function selectWithSortKey(query: AnyQuery, select: string | Fields): void {
  query.select(select as string);
  const chosen: Fields = query.projection() ?? {};
  const isExcluded = (name: string) => name.startsWith('-') || !chosen[name];
  const needed = (name: string) => ['_id', SORT_KEY].some((path) => isWithin(path, name.replace(/^-/, '')));
  const fields = Object.fromEntries(Object.entries(chosen).filter(([name]) => !(isExcluded(name) && needed(name))));
  const includes = Object.keys(fields).filter(
    (name) =>
      !isExcluded(name) &&
      !name.startsWith('+') &&
      !(isPlainObject(fields[name]) && ('$slice' in fields[name] || '$meta' in fields[name])),
  );
  if (includes.length > 0 && !includes.some((name) => isWithin(SORT_KEY, name))) fields[SORT_KEY] = 1;
  query.projection(fields);
}

async function fetchNodes(query: AnyQuery, { filter, select, populate, lean }: CallOptions): Promise<Fields[]> {
  if (filter) query.and([filter as never]);
  if (select) selectWithSortKey(query, select);
  if (populate) query.populate(populate);
  if (lean) query.lean(lean);
  return (await query) as Fields[];
}

/** Mongoose leaves virtuals out of its output unless asked, but a tree without its children is no tree. */
function outputChildren(document: AnyDocument, childrenField: string): void {
  for (const method of ['toJSON', 'toObject'] as const) {
    const original = document[method];
    const value = (options?: Fields) => {
      const output: Fields = original.call(document, options as never);
      // Mongoose depopulates when it turns a document into something to store.
      const isWanted = !options?.depopulate && typeof output === 'object' && output !== null;
      if (isWanted)
        output[childrenField] ??= document
          .get(childrenField)
          ?.map((child: AnyDocument) => child[method](options as never));
      return output;
    };
    Object.defineProperty(document, method, { value, configurable: true, writable: true });
  }
}

/** Gives every node its children, in the order fetched, and returns the roots. */
function nest(nodes: readonly Fields[], childrenField: string): Fields[] {
  const families = new Map<string, Fields[]>();
  const familyOf = (sortKey: string) => families.get(sortKey) ?? (families.set(sortKey, []).get(sortKey) as Fields[]);
  for (const node of nodes) {
    const sortKey = fieldOf(node, SORT_KEY);
    if (typeof sortKey !== 'string') throw notBuilt([fieldOf(node, '_id')]);
    familyOf(parentSortKey(sortKey)).push(node);
    if (isDocument(node)) {
      setVirtualValue(node, childrenField, familyOf(sortKey));
      outputChildren(node, childrenField);
    } else {
      node[childrenField] = familyOf(sortKey);
    }
  }
  return familyOf('');
}

export const nestedStatics = {
  async getTree(this: AnyModel, given?: unknown) {
    const options = readOptions('getTree', given, ...OPTIONS, 'scope');
    const settings = settingsOf(this);
    const tree = treeNamedBy(this, 'getTree', options.scope);
    const query = buildQuery(this, tree, sessionOption(options), {
      filter: withinDepth(options.maxDepth),
      sort: siblingOrder(settings),
    });
    return nest(await fetchNodes(query, options), settings.childrenField);
  },
};

export const nestedMethods = {
  async getTree(this: AnyDocument, given?: unknown) {
    const options = readOptions('getTree', given, ...OPTIONS);
    const settings = settingsOf(modelOf(this));
    const { childrenField } = settings;
    if (this.isNew) {
      if (options.lean) return { ...this.toObject(), [childrenField]: [] };
      setVirtualValue(this, childrenField, []);
      outputChildren(this, childrenField);
      return this;
    }
    const query = queryFrom(this, options, () => ({
      ...subtreeRead(this, { ...options, includeSelf: true }),
      sort: siblingOrder(settings),
    }));
    const nodes = await fetchNodes(query, options);
    nest(nodes, childrenField);
    const id = idOf(modelOf(this), this);
    return nodes.find((node) => sameValue(fieldOf(node, '_id'), id)) ?? null;
  },
};
