/** `getTree`: fetches the nodes, and nests them in memory. */

import { idChunks } from '../../engine/store/command-size.js';
import type { Filter } from '../../engine/store/driver.js';
import { getOrAdd } from '../../engine/store/lists.js';
import { SORT_KEY } from '../../engine/store/place.js';
import { type Fields, sameValue, valueKey } from '../../engine/store/values.js';
import { invalidOption, notBuilt } from '../../errors.js';
import { parentSortKey } from '../../keys/sort-key.js';
import { type CallOption, type CallOptions, readOptions } from '../../mongoose/arguments.js';
import {
  type AnyDocument,
  type AnyModel,
  isDocument,
  isNew,
  modelOf,
  setVirtualValue,
  valueAt,
} from '../../mongoose/internals/index.js';
import { baseModelOf } from '../../mongoose/open.js';
import { excludesTreeInfo, rowsOf, withIdAndSortKey } from '../../mongoose/queries.js';
import { idOf } from '../../mongoose/references.js';
import { settingsOf } from '../../mongoose/settings.js';
import { ID_ORDER, orderOf } from './build-query.js';
import { identityOf, keepingIdentity } from './identity.js';
import { pageLevels, readSource, type Source, search } from './partial-trees.js';
import { matching, type Read } from './read.js';

const OPTIONS = [
  'maxDepth',
  'order',
  'collation',
  'levels',
  'match',
  'filter',
  'promote',
  'select',
  'populate',
  'lean',
  'readPreference',
  'maxTimeMS',
  'options',
  'session',
] as const;

function readNesting(given: unknown, ...more: CallOption[]): CallOptions {
  const options = readOptions('getTree', given, ...OPTIONS, ...more);
  if (options.promote && (options.levels || options.match))
    throw invalidOption('getTree() takes promote beside neither levels nor match, which go by the stored parents.');
  return options;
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
        output[childrenField] ??= (valueAt(document, childrenField) as AnyDocument[] | undefined)?.map(
          (child: AnyDocument) => child[method](options as never),
        );
      return output;
    };
    Object.defineProperty(document, method, { value, configurable: true, writable: true });
  }
}

function sortKeyOf(node: Fields): string {
  const sortKey = identityOf(node, SORT_KEY);
  if (typeof sortKey !== 'string') throw notBuilt([identityOf(node, '_id')]);
  return sortKey;
}

/** Gives every node its children, in the order fetched, and returns the roots. */
function nest(nodes: readonly Fields[], childrenField: string, { promote, select }: CallOptions): Fields[] {
  const families = new Map<string, Fields[]>();
  const familyOf = (sortKey: string) => getOrAdd(families, sortKey, () => []);
  const shown = promote ? new Set(['', ...nodes.map(sortKeyOf)]) : undefined;
  const dropsTreeInfo = excludesTreeInfo(select);
  for (const node of nodes) {
    const sortKey = sortKeyOf(node);
    let above = parentSortKey(sortKey);
    while (shown && !shown.has(above)) above = parentSortKey(above);
    familyOf(above).push(node);
    if (isDocument(node)) {
      setVirtualValue(node, childrenField, familyOf(sortKey));
      outputChildren(node, childrenField);
    } else {
      node[childrenField] = familyOf(sortKey);
      if (dropsTreeInfo) delete node.treeInfo;
    }
  }
  return familyOf('');
}

/** The nodes that a call returns, with siblings in order. */
async function fetchNodes(source: Source, options: CallOptions): Promise<Fields[]> {
  const { match, levels, select, populate, lean } = options;
  const sort = orderOf(source.model, options.order);
  const fetch = async (read: Read, among?: Filter) => {
    const query = source.query({ ...read, isForNesting: true, isSortFixed: options.order !== undefined });
    if (among) query.and([among as never]);
    // Mongoose hydrates by the query's own selection. What middleware selects is amended as it is sent.
    if (select) query.select(select as string).projection(withIdAndSortKey(query.projection() ?? {}));
    if (populate) query.populate(populate);
    if (lean !== undefined) query.lean(keepingIdentity(lean));
    return (await query) as Fields[];
  };
  if (!levels)
    return match
      ? search(source, match, (read, among) => fetch({ ...read, sort }, among))
      : fetch({ ...source.all, sort });

  const idsOnly = (read: Read, among: Filter = {}) => rowsOf(source.query(read).and([among as never]), ['_id']);
  const candidates = match && (await search(source, match, idsOnly)).map((row) => row._id);
  const ids = await pageLevels(source, levels, options, candidates);
  const byId = new Map<string, Fields>();
  for (const some of idChunks(ids)) {
    const nodes = await fetch(matching(() => ({ _id: { $in: some } }), { sort: ID_ORDER }));
    for (const node of nodes) byId.set(valueKey(identityOf(node, '_id')), node);
  }
  return ids.map((id) => byId.get(valueKey(id))).filter((node) => node !== undefined);
}

export const nestedStatics = {
  async getTree(this: AnyModel, given?: unknown) {
    const options = readNesting(given, 'scope');
    const nodes = await readSource(this, undefined, options, (source) => fetchNodes(source, options));
    return nest(nodes, settingsOf(this).childrenField, options);
  },
};

export const nestedMethods = {
  async getTree(this: AnyDocument, given?: unknown) {
    const options = readNesting(given);
    const { childrenField } = settingsOf(modelOf(this));
    if (isNew(this)) {
      if (options.lean) return { ...this.toObject(), [childrenField]: [] };
      setVirtualValue(this, childrenField, []);
      outputChildren(this, childrenField);
      return this;
    }
    const model = baseModelOf(modelOf(this));
    const nodes = await readSource(model, this, options, (source) => fetchNodes(source, options));
    nest(nodes, childrenField, options);
    return nodes.find((node) => sameValue(identityOf(node, '_id'), idOf(model, this))) ?? null;
  },
};
