import { rebuildTrees } from '../changes/rebuild.js';
import { withFreshReads } from '../lock/cluster.js';
import { OF_WRITES, readOptions } from '../model/arguments.js';
import { withContext } from '../model/context.js';
import type { AnyModel } from '../model/internals/index.js';
import { openStore } from '../model/open.js';
import { scopeValues, sessionFor } from '../model/references.js';
import { verifyTrees } from '../repair/verify.js';
import type { Session } from '../store/driver.js';
import { Reader } from '../store/reader.js';
import { readSort } from './targets.js';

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
      ...OF_WRITES,
    );
    const { dryRun = false, orphans = 'fail', onProgress } = options;
    const scope = scopeValues(this, options.scope);
    const order = options.order === undefined ? {} : readSort(this, 'rebuildTree', options.order);
    return withContext(this, options, undefined, async (context) => {
      const trees = await new Reader(context.store, context.session).trees(scope);
      return rebuildTrees(context, trees, { order, orphans, dryRun, onProgress });
    });
  },
};
