/** The calls that list the trash, restore from it and empty it. */

import { emptyTrash } from '../engine/changes/empty-trash.js';
import { submitOne } from '../engine/changes/submit.js';
import { notInTrash } from '../engine/plan/restore.js';
import type { Filter } from '../engine/store/driver.js';
import { groupBy, uniqueBy } from '../engine/store/lists.js';
import type { Row, Tree } from '../engine/store/place.js';
import { Reader } from '../engine/store/reader.js';
import {
  cursorOf,
  HEAD,
  headsOfTops,
  isCursor,
  meeting,
  prefixOfTree,
  readTrashHeads,
  startingWith,
  type TrashHead,
  trashId,
} from '../engine/store/trash.js';
import { isPlainObject, omit, valueKey } from '../engine/store/values.js';
import { invalidOption } from '../errors.js';
import { type CallOptions, OF_WRITES, readOptions } from '../mongoose/arguments.js';
import { withContext } from '../mongoose/context.js';
import { type AnyModel, discriminatorValueOf } from '../mongoose/internals/index.js';
import { baseModelOf, layoutOf, openStore } from '../mongoose/open.js';
import { castFilter } from '../mongoose/queries.js';
import { idOf, idsOf, sessionFor, treeNamedBy } from '../mongoose/references.js';
import { requireTrash } from '../mongoose/trash.js';
import { asFound, conditionsFor, hydrateAsFound, visibleTree } from '../mongoose/visibility.js';
import { assertSortable, readDestination } from './targets.js';

const PLACE = ['before', 'after', 'parent', 'index', 'sortedBy'];

/** What the top of an item must meet for this call: middleware's conditions, a discriminator's type, and a filter. */
async function conditionsOf(model: AnyModel, options: CallOptions, tree: Tree): Promise<Filter[]> {
  const own = castFilter(model, options.filter);
  const isNeeded = options.filter !== undefined || discriminatorValueOf(model) !== undefined;
  return [isNeeded ? own : [], (await conditionsFor(baseModelOf(model), options, [tree])) ?? []].flat();
}

/** The trees whose trash is meant. Without a scope, the newest visible item with each of the ids tells. */
async function treesOfItems(model: AnyModel, call: string, ids: readonly unknown[] | undefined, options: CallOptions) {
  if (!ids || options.scope || !layoutOf(model).isScoped)
    return [{ tree: await visibleTree(model, call, options), ids }];
  const reader = new Reader(await openStore(model), sessionFor(model, options));
  const treeOf = ({ node }: TrashHead) => reader.store.layout.treeOf(node ?? {});
  const heads = (await headsOfTops(reader, ids)).filter(({ claimedIn }) => call === 'emptyTrash' || !claimedIn);
  const conditions =
    heads.length > 0 &&
    (await conditionsFor(
      baseModelOf(model),
      options,
      uniqueBy(heads.map(treeOf), ({ key }) => key),
    ));
  const visible = await meeting(reader, heads, conditions ? [conditions] : []);
  const newest = uniqueBy(
    visible.toSorted((a, b) => Number(b.deletedAt) - Number(a.deletedAt)),
    ({ top }) => valueKey(top),
  );
  return [...groupBy(newest, (head) => treeOf(head).key).values()].map((some) => ({
    tree: treeOf(some[0] as TrashHead),
    ids: some.map(({ top }) => top),
  }));
}

export const trashStatics = {
  async getTrash(this: AnyModel, given?: unknown) {
    requireTrash(this, 'getTrash()');
    const options = readOptions('getTrash', given, 'scope', 'filter', 'before', 'limit', 'session', 'withHidden');
    const { before, limit = 100 } = options;
    if (before !== undefined && !isCursor(before))
      throw invalidOption('The option "before" of getTrash() must be the cursor of an item.');
    const tree = treeNamedBy(this, 'getTrash', options.scope);
    const store = await openStore(this);
    const prefix = HEAD + prefixOfTree(tree);
    const range = before
      ? { _id: { $gte: trashId(store, prefix), $lt: trashId(store, prefix + before) } }
      : startingWith(store, prefix);
    const reader = new Reader(store, sessionFor(this, options));
    const heads = await readTrashHeads(
      reader,
      { ...range, claimedIn: { $exists: false } },
      await conditionsOf(this, options, tree),
      { limit },
    );
    return heads.map((head) => {
      const { node, from, size, deletedAt } = head;
      return { node: asFound(baseModelOf(this), node, options).fields, from, size, deletedAt, cursor: cursorOf(head) };
    });
  },

  async restoreFromTrash(this: AnyModel, node: unknown, given: unknown = {}, more: unknown = {}) {
    const call = 'restoreFromTrash';
    requireTrash(this, `${call}()`);
    if (!isPlainObject(given) || !isPlainObject(more))
      throw invalidOption(`${call}() takes a target, such as { parent }.`);
    const others = { ...omit(given, ...PLACE), ...more };
    const place = omit(given, ...Object.keys(omit(given, ...PLACE)));
    const hasTarget = 'parent' in place || Object.values(place).some((value) => value !== undefined);
    const destination = hasTarget ? readDestination(this, call, place, others, 'scope') : undefined;
    const options = destination?.options ?? readOptions(call, others, 'scope', ...OF_WRITES);
    if (destination) await assertSortable(this, call, destination);
    const id = idOf(this, node);
    const [found] = await treesOfItems(this, call, [id], options);
    if (!found) throw notInTrash(id);
    const model = baseModelOf(this);
    return withContext(model, options, undefined, async (context) => {
      const { rows } = await submitOne(context, {
        kind: 'restore',
        id,
        target: destination?.target,
        likelyTree: found.tree,
      });
      return hydrateAsFound(model, rows[0] as Row, context.session, options);
    });
  },

  async emptyTrash(this: AnyModel, given?: unknown) {
    requireTrash(this, 'emptyTrash()');
    const options = readOptions('emptyTrash', given, 'scope', 'ids', 'deletedBefore', 'beforeRemove', ...OF_WRITES);
    // A list that came out undefined must not stand for every item.
    const absent = (['ids', 'deletedBefore'] as const).find((name) => name in options && options[name] === undefined);
    if (absent) throw invalidOption(`emptyTrash() was given ${absent}: undefined. Leave it out to remove every item.`);
    const { deletedBefore, beforeRemove } = options;
    let deletedCount = 0;
    for (const { tree, ids } of await treesOfItems(
      this,
      'emptyTrash',
      options.ids && idsOf(this, options.ids),
      options,
    )) {
      const emptying = { conditions: await conditionsOf(this, options, tree), ids, deletedBefore, beforeRemove };
      deletedCount += await withContext(this, options, undefined, (context) => emptyTrash(context, tree, emptying));
    }
    return { deletedCount };
  },
};
