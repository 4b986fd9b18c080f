/** The calls that read a tree's history, follow it, and undo an entry. */

import type { mongo } from 'mongoose';
import { submitOne } from '../engine/changes/submit.js';
import { readEntries, shown } from '../engine/history/entry.js';
import { undoOperation } from '../engine/history/undo.js';
import { type Source, Watchers, watch } from '../engine/history/watch.js';
import { anyOf, type Filter, type Session } from '../engine/store/driver.js';
import { perOwner } from '../engine/store/lists.js';
import type { Tree } from '../engine/store/place.js';
import { Reader } from '../engine/store/reader.js';
import type { Store } from '../engine/store/store.js';
import { invalidOption, notFound } from '../errors.js';
import { type CallOptions, isWholeNumber, OF_WRITES, readOptions } from '../mongoose/arguments.js';
import { withContext } from '../mongoose/context.js';
import { asRead, collecting, requireHistory } from '../mongoose/history.js';
import { type AnyModel, serversOf } from '../mongoose/internals/index.js';
import { baseModelOf, layoutOf, openStore } from '../mongoose/open.js';
import { idOf, sessionFor, treeNamedBy, treeOfDocument } from '../mongoose/references.js';
import { hiddenAmong, isLoaded, isTreeHidden, visibleTree } from '../mongoose/visibility.js';
import { holdingReads } from './reads/moment.js';

const watchersOf = perOwner(() => new Watchers());

function checkSeq(what: string, seq: unknown): number | undefined {
  if (seq === undefined || isWholeNumber(0)[1](seq)) return seq as number | undefined;
  throw invalidOption(`${what} must be the seq of an entry, which is a whole number. Convert text with Number().`);
}

/** A node that has been deleted, or has gone to another tree, still has its entries in a tree that the caller names. */
async function treeOfEntries(model: AnyModel, store: Store, options: CallOptions): Promise<Tree> {
  const { node, scope } = options;
  const layout = layoutOf(model);
  const named = (node === undefined || scope || !layout.isScoped) && treeNamedBy(model, 'getHistory', scope);
  const loaded = isLoaded(node) && (named || treeOfDocument(node));
  if (node === undefined || loaded) return (loaded || named) as Tree;

  const id = idOf(model, node);
  const [row] = (
    await new Reader(store, sessionFor(model, options), { trees: named ? [named] : [] }).byIds([id])
  ).values();
  if (named && (!row || layout.treeOf(row).key !== named.key)) return named;
  if (!row || (!isLoaded(node) && (await hiddenAmong(baseModelOf(model), options, [row])).size > 0))
    throw notFound('node', id);
  return layout.treeOf(row);
}

function listing({ layout }: Store, id: unknown): Filter {
  return anyOf([{ 'moves.id': id }, ...(layout.recordedFields.length > 0 ? [{ edited: id }] : [])]);
}

export const historyStatics = {
  async getHistory(this: AnyModel, given?: unknown) {
    requireHistory(this, 'getHistory()');
    const options = readOptions(
      'getHistory',
      given,
      'scope',
      'node',
      'filter',
      'before',
      'limit',
      'session',
      'withHidden',
    );
    const { node, filter, limit = 100 } = options;
    const before = checkSeq('The option "before" of getHistory()', options.before);
    const store = await openStore(this);
    const tree = await treeOfEntries(this, store, options);
    if (options.scope && (await isTreeHidden(this, options, tree))) return [];
    const filters = [
      ...(node === undefined ? [] : [listing(store, idOf(this, node))]),
      ...(before === undefined ? [] : [{ seq: { $lt: before } }]),
      ...(filter ? [filter] : []),
    ];
    // A tree that is read next, on a secondary, must not be older than these entries.
    const read = (session: Session) => readEntries(new Reader(store, session), tree, filters, limit);
    return (await holdingReads(store.client, sessionFor(this, options), read)).map(shown);
  },

  watchHistory(this: AnyModel, given?: unknown) {
    requireHistory(this, 'watchHistory()');
    const { scope, signal, ...options } = readOptions('watchHistory', given, 'scope', 'after', 'signal', 'withHidden');
    const after = checkSeq('The option "after" of watchHistory()', options.after);
    const tree = treeNamedBy(this, 'watchHistory', scope);
    // Asked now, in the caller's context. An error reaches the caller through the iterator.
    const isHidden = isTreeHidden(this, { ...options, session: null }, tree);
    isHidden.catch(() => {});
    const open = async () => {
      if (await isHidden) return undefined;
      const store = await openStore(this);
      const { records, history } = store;
      const db = this.db.db as mongo.Db;
      const source: Source = {
        driver: this.base.mongo,
        records: db.collection(records.collectionName),
        entries: db.collection(history?.collectionName as string),
      };
      return { source, watchers: watchersOf(store) };
    };
    const knownTime = this.db.getClient() && serversOf(this.db.getClient()).clusterTime;
    return watch({ key: tree.key, after, signal, knownTime, open });
  },

  async undoChange(this: AnyModel, given: unknown, more?: unknown) {
    requireHistory(this, 'undoChange()');
    const options = readOptions('undoChange', more, 'scope', ...OF_WRITES);
    const wanted = [
      ...new Set([given].flat().map((seq) => checkSeq('What undoChange() undoes', seq ?? null) as number)),
    ];
    const tree = await visibleTree(this, 'undoChange', options);
    return withContext(this, options, undefined, async (context) => {
      const { store, session } = context;
      const entries = await readEntries(new Reader(store, session), tree, [{ seq: { $in: wanted } }]);
      const found = new Set(entries.map(({ seq }) => seq));
      const missing = wanted.find((seq) => !found.has(seq));
      if (missing !== undefined)
        throw invalidOption(`This tree's history has no entry ${missing}. It may have expired.`);
      const operation = undoOperation(store, tree, Array.isArray(given) ? wanted : (given as number), entries);
      const [entry] = operation.reversals.length > 0 ? (await submitOne(context, operation)).entries : [];
      return entry ? asRead(this, entry) : null;
    });
  },

  async collectChanges(this: AnyModel, work: unknown) {
    requireHistory(this, 'collectChanges()');
    if (typeof work !== 'function') throw invalidOption('collectChanges() takes a function that makes the changes.');
    return collecting(baseModelOf(this), work as () => unknown);
  },
};
