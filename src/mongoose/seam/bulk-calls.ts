/** `bulkWrite` and `bulkSave` above Mongoose's casting, where `parent` is translated and the documents are known. */

import type { Refused } from '../../engine/changes/context.js';
import type { Statement, StatementBody, WriteOptions } from '../../engine/store/driver.js';
import { isPlainObject, omit, valueKey } from '../../engine/store/values.js';
import { withCallers } from '../../errors.js';
import { withReport } from '../bulk-result.js';
import { withFollowUps } from '../context.js';
import { guardWrite, parentsIn, refuseCopiedRead } from '../guards.js';
import {
  type AnyDocument,
  type AnyModel,
  beforeCastingBulk,
  isDocument,
  storedValue,
  wrap,
} from '../internals/index.js';
import { settingsOf } from '../settings.js';
import { translateFilter, translateUpdate } from '../translate.js';
import type { Call } from './call.js';

export const BULK = Symbol('bulkWrite');

export interface Bulk {
  readonly followUps: Call['followUps'];
  /** The documents of a `bulkSave`, by id. */
  readonly saving?: Map<string, AnyDocument>;
  /** The first failure, unless that is the server's. */
  failure?: Refused;
}

export type BulkOptions = WriteOptions & { [BULK]?: Bulk };
type BulkMethod<Item> = (items: Item[], options: BulkOptions) => Promise<unknown>;

export function wrapBulkCalls(model: AnyModel): void {
  const settings = settingsOf(model);
  const translated = (operation: Statement): Statement => {
    const [name, body] = (Object.entries(operation ?? {})[0] ?? []) as [string?, StatementBody?];
    if (!name || !isPlainObject(body) || name === 'insertOne') return operation;
    parentsIn(settings, [body.filter, body.update, body.replacement]);
    refuseCopiedRead(body.filter);
    guardWrite(model, name, body.filter, body.upsert ? (body.update ?? body.replacement) : null);
    const update = body.update && { update: translateUpdate(settings, body.update) };
    const replacement = isPlainObject(body.replacement) && {
      replacement: omit(body.replacement, settings.childrenField),
    };
    return { [name]: { ...body, filter: translateFilter(settings, body.filter), ...update, ...replacement } };
  };
  const run = (self: AnyModel, saving: Bulk['saving'], send: (bulk: Bulk) => Promise<unknown>) =>
    withFollowUps(self, async (followUps) => {
      const bulk: Bulk = { followUps, saving };
      // Mongoose marks what was saved only on the driver's kind of error, so any other replaces it afterwards.
      return send(bulk).catch((error) => {
        throw bulk.failure ? withCallers(withReport(bulk.failure.refusal, error)) : error;
      });
    });

  wrap(
    model,
    'bulkWrite',
    (self: AnyModel, original: BulkMethod<Statement>, operations: Statement[], options: BulkOptions) => {
      if (options?.[BULK] || !Array.isArray(operations)) return original(operations, options);
      return run(self, undefined, (bulk) => original(operations.map(translated), { ...options, [BULK]: bulk }));
    },
  );
  // Once more, for what the application's hooks have added.
  beforeCastingBulk(model, (operations, options: BulkOptions) => {
    if (!options[BULK]?.saving) Object.assign(operations, operations.map(translated));
  });
  wrap(
    model,
    'bulkSave',
    (self: AnyModel, original: BulkMethod<unknown>, documents: unknown[], options: BulkOptions) => {
      const saving = new Map(
        [documents]
          .flat()
          .filter(isDocument)
          .map((document) => [valueKey(storedValue(document, '_id')), document]),
      );
      return run(self, saving, (bulk) => original(documents, { ...options, [BULK]: bulk }));
    },
  );
}
