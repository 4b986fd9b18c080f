import { rebuildTrees } from '../engine/changes/rebuild.js';
import { withFreshReads } from '../engine/lock/cluster.js';
import { verifyTrees } from '../engine/repair/verify.js';
import type { Filter, Session } from '../engine/store/driver.js';
import { SORT_KEY } from '../engine/store/place.js';
import { Reader } from '../engine/store/reader.js';
import { invalidOption, TreeError } from '../errors.js';
import { isPlainValue, readOptions } from '../mongoose/arguments.js';
import { withContext } from '../mongoose/context.js';
import { assertKnownNames } from '../mongoose/guards.js';
import type { AnyModel } from '../mongoose/internals/index.js';
import { openStore } from '../mongoose/open.js';
import { scopeValues, sessionFor } from '../mongoose/references.js';
import { readSort } from './targets.js';

/** So many values of a field are enough to tell whether it points at nodes, even among orphans. */
const SAMPLE = 20;

/** Rows that lack the parent field become roots. That flattens a tree whose rows have their parents in another field. */
async function assertNestedByParentField(model: AnyModel, reader: Reader, scope: Filter): Promise<void> {
  const { parentField, scopeFields } = reader.store.layout;
  const fields = await reader.aggregate<{ _id: string; values: unknown[] }>([
    { $match: { ...scope, [SORT_KEY]: null, [parentField]: { $exists: false } } },
    { $project: { field: { $objectToArray: '$$ROOT' } } },
    { $unwind: '$field' },
    {
      $match: {
        'field.k': { $nin: ['_id', ...scopeFields] },
        'field.v': { $nin: [null, ''] },
        $expr: { $ne: ['$field.v', '$_id'] },
      },
    },
    // Any number or word may happen to be a node's id, so those count only under a name that says so.
    { $match: { $or: [{ 'field.k': /parent/i }, { 'field.v': { $type: 'objectId' } }] } },
    { $group: { _id: '$field.k', values: { $firstN: { input: '$field.v', n: SAMPLE } } } },
  ]);
  for (const { _id: name, values } of fields) {
    const ids = values
      .filter(isPlainValue)
      .flatMap((value) =>
        model.base.isObjectIdOrHexString(value) ? [value, new model.base.Types.ObjectId(`${value}`)] : [value],
      );
    if ((await reader.byIds(ids)).size === 0) continue;
    if (!/parent/i.test(name) && (await reader.rows({ [parentField]: { $ne: null } }, { limit: 1 })).length > 0)
      continue;
    throw invalidOption(
      `Some rows have no "${parentField}", but their "${name}" points at other rows. Set the option parentField: '${name}', or if they are roots, set their ${parentField} to null.`,
    );
  }
}

export const checkStatics = {
  async verifyTree(this: AnyModel, given?: unknown) {
    const options = readOptions('verifyTree', given, 'scope', 'session');
    const scope = scopeValues(this, options.scope);
    const [store, session] = [await openStore(this), sessionFor(this, options)];
    const verify = async (inSession: Session | undefined) => {
      const reader = new Reader(store, inSession);
      return verifyTrees(reader, await reader.trees(scope));
    };
    return session?.inTransaction() ? verify(session) : withFreshReads(store, session, verify);
  },

  async rebuildTree(this: AnyModel, given?: unknown) {
    const options = readOptions(
      'rebuildTree',
      given,
      'scope',
      'order',
      'dryRun',
      'orphans',
      'onProgress',
      'session',
      'signal',
      'maxTimeMS',
    );
    const { dryRun = false, orphans = 'fail', onProgress } = options;
    const scope = scopeValues(this, options.scope);
    const order = options.order === undefined ? {} : readSort(this, 'rebuildTree', options.order);
    await assertKnownNames(this, 'rebuildTree', Object.keys(order), options);
    return withContext(this, options, undefined, async (context) => {
      const reader = new Reader(context.store, context.session);
      await assertNestedByParentField(this, reader, scope);
      const result = await rebuildTrees(context, await reader.trees(scope), { order, orphans, dryRun, onProgress });
      const { problems, checked } = result;
      if (dryRun || orphans !== 'fail' || problems.length === 0) return result;
      const message = `Nothing was built, as some nodes are orphans or in a cycle, such as ${problems[0]?.id}. Correct those in error.problems, or pass orphans: 'makeRoots'.`;
      throw Object.assign(
        new TreeError(
          'TREE_NOT_BUILT',
          message,
          problems.map(({ id }) => id),
        ),
        { problems, checked },
      );
    });
  },
};
