/** The calls that make all that is under a node look like nested input. */

import { AsyncResource } from 'node:async_hooks';
import { dryRun, submitOne } from '../../engine/changes/submit.js';
import { assertUnchanged } from '../../engine/history/recording.js';
import { withoutAnchor } from '../../engine/plan/arrange.js';
import { spellingsOf } from '../../engine/plan/edit.js';
import type { ArrangeOperation, Entry } from '../../engine/plan/operations.js';
import type { Row } from '../../engine/store/place.js';
import { Reader } from '../../engine/store/reader.js';
import { isWithin, sameValue } from '../../engine/store/values.js';
import { invalidOption, locate, TreeError } from '../../errors.js';
import { type CallOptions, OF_WRITES, readOptions, visibilityIn } from '../../mongoose/arguments.js';
import { withContext } from '../../mongoose/context.js';
import { blankParent } from '../../mongoose/guards.js';
import { requireHistory } from '../../mongoose/history.js';
import type { AnyModel } from '../../mongoose/internals/index.js';
import { idOf, isPathOfAnyType, parentIdFrom } from '../../mongoose/references.js';
import { isForGood } from '../../mongoose/trash.js';
import { conditionsFor, trustLoaded } from '../../mongoose/visibility.js';
import { located, readNested } from '../input.js';
import { treeAround } from '../targets.js';
import { SyncedFields } from './fields.js';
import {
  hiddenIn,
  hiddenMatch,
  type Key,
  type Missing,
  match,
  type Reshaping,
  refuseOutsiders,
  refuseUnknown,
  reportOf,
  valuesOf,
} from './matching.js';
import { type Placed, withUnlisted } from './unlisted.js';

async function reshape<T>(
  model: AnyModel,
  call: string,
  nodes: unknown,
  options: CallOptions,
  work: (reshaping: Reshaping) => Promise<T>,
): Promise<T> {
  if (!Array.isArray(nodes)) throw invalidOption(`${call}() takes an array of nodes, each with its children.`);
  const { unchangedSince } = options;
  if (unchangedSince !== undefined) requireHistory(model, 'The option "unchangedSince"');
  const input = readNested(model, call, nodes, options);
  trustLoaded(
    visibilityIn(options),
    input.items.map(({ node }) => node),
  );
  if (options.parent === '') throw blankParent(call);
  const parentId = parentIdFrom(model, options.parent);
  // Nodes that are all stored can say for themselves which tree is meant.
  const isToldByNodes = call === 'arrangeTree' && parentId === null && !options.scope && nodes.length > 0;
  const example = isToldByNodes ? located(() => idOf(model, nodes[0]), input.describe, 0) : options.parent;
  const tree = await treeAround(model, call, example, options, isToldByNodes ? 'node' : 'parent');
  // Middleware is asked now, as the nodes are compared under the lock.
  await conditionsFor(model, options, [tree]);
  return withContext(model, options, undefined, (context) =>
    work({
      ...input,
      call,
      model,
      options: { ...options, session: context.session ?? null },
      context,
      tree,
      parentId,
      unchangedSince,
    }),
  );
}

const parentIdIn = (entries: readonly Entry[], { parent }: Entry, top: unknown) =>
  parent === undefined ? top : entries[parent]?.row._id;

/** Whether the entries are the stored rows, in tree order, each under its stored parent and with its stored fields. */
function areAsStored({ context, parentId }: Reshaping, entries: readonly Entry[], rows: readonly Row[]): boolean {
  const { layout } = context.store;
  const isAsStored = (entry: Entry, index: number) =>
    entry.row === rows[index] &&
    !entry.edit &&
    sameValue(layout.parentIdOf(entry.row), parentIdIn(entries, entry, parentId));
  return entries.length === rows.length && entries.every(isAsStored);
}

function operationFor(reshaping: Reshaping, entriesFor: (rows: readonly Row[]) => Promise<Placed[]>): ArrangeOperation {
  const { call, parentId, tree, unchangedSince } = reshaping;
  // Bound, because the application's middleware may read its async context, and a batch runs in its first caller's.
  const arrange = AsyncResource.bind(async (rows: readonly Row[]) => {
    const entries = await entriesFor(rows);
    const describe = (index: number) => {
      const item = entries[index]?.item;
      return item === undefined ? 'a node that is kept' : reshaping.describe(item);
    };
    return areAsStored(reshaping, entries, rows) ? undefined : { entries, describe };
  });
  return { kind: 'arrange', parentId, likelyTree: tree, unchangedSince, needsWholeRows: call === 'syncTree', arrange };
}

/** All that is under the parent, at one moment. A dry run takes no lock, as that is a write. */
async function readDescendants({ context, parentId, tree, unchangedSince }: Reshaping, isDryRun = false) {
  const operation = { kind: 'read', parentId, likelyTree: tree, unchangedSince } as const;
  if (isDryRun && unchangedSince !== undefined)
    await assertUnchanged(new Reader(context.store, context.session), tree, unchangedSince);
  const { stamp, rows } = isDryRun
    ? { ...(await dryRun(context, operation)), stamp: 0 }
    : await submitOne(context, operation);
  return { stamp, rows: withoutAnchor(rows, operation) };
}

function keyFieldOf(model: AnyModel, { key, pathField }: CallOptions): string {
  if (key !== undefined && pathField !== undefined)
    throw invalidOption('syncTree() matches by key or by pathField, not by both.');
  const field = pathField ?? key ?? '_id';
  if (isPathOfAnyType(model, field)) return field;
  throw invalidOption(`${model.modelName} has no path "${field}" to match nodes by.`);
}

/** A colleague's edit of any other field leaves no entry, so a sync could not tell it from the caller's own. */
function assertRecorded({ context, describe }: Reshaping, entry: Entry, listed: readonly Entry[]): void {
  const isListed = (path: string) =>
    context.store.layout.recordedFields.some((field) => spellingsOf(path).some((each) => isWithin(each, field)));
  const path = Object.values(entry.edit?.update ?? {})
    .flatMap(Object.keys)
    .find((each) => !isListed(each));
  if (path === undefined) return;
  const message = `With unchangedSince, syncTree() changes only fields whose edits the history lists. Add "${path}" to history.fields, or leave it out of the input.`;
  throw locate(invalidOption(message, [entry.row._id]), describe(listed.indexOf(entry)));
}

/** What a sync of these stored rows comes to. */
async function planSync(reshaping: Reshaping, key: Key, fields: SyncedFields, rows: readonly Row[], missing: Missing) {
  const { context, parentId } = reshaping;
  const hidden = await hiddenIn(reshaping, rows);
  const matched = match(reshaping, key, rows, hidden);
  await refuseOutsiders(reshaping, '_id', key.field === '_id' ? key.values : valuesOf(reshaping, '_id'), matched);
  if (key.field !== '_id' && !key.isPath && parentId !== null)
    await refuseOutsiders(reshaping, key.field, key.values, matched);
  const listed = await fields.entries(matched);
  const isMoved = (entry: Entry) =>
    entry.row.treeInfo && !sameValue(context.store.layout.parentIdOf(entry.row), parentIdIn(listed, entry, parentId));
  const [modified, moved] = [listed.filter(({ edit }) => edit), listed.filter(isMoved)];
  const inserted = listed.filter(({ row }) => !row.treeInfo);
  // A hidden node that another key than its id lists as it is stays as it is, and is not the caller's to write.
  const parents = [...moved, ...inserted].flatMap(({ parent }) => listed[parent ?? -1] ?? []);
  const written = [...modified, ...moved, ...parents].find(({ row }) => hidden.has(row));
  if (written) throw locate(hiddenMatch(), reshaping.describe(listed.indexOf(written)));
  if (reshaping.unchangedSince !== undefined) for (const entry of modified) assertRecorded(reshaping, entry, listed);
  const { entries, deleted } = withUnlisted(reshaping, listed, rows, hidden, missing);
  const idsOf = (some: readonly Entry[]) => some.map(({ row }) => row._id);
  const ids = { inserted: idsOf(inserted), modified: idsOf(modified), moved: idsOf(moved), deleted };
  return { rows, hidden, entries, ids };
}

async function sync(reshaping: Reshaping, options: CallOptions) {
  const { model, context } = reshaping;
  const field = keyFieldOf(model, options);
  const key = { field, values: valuesOf(reshaping, field), isPath: options.pathField !== undefined };
  const fields = new SyncedFields(reshaping);
  const planFor = async (rows: readonly Row[]) => {
    const plan = await planSync(reshaping, key, fields, rows, options.missing ?? 'fail');
    return { ...plan, report: reportOf(reshaping, plan, options.details) };
  };

  // Validation and delete hooks run between the read and the write, where no lock is held and no retry repeats them.
  const known = await readDescendants(reshaping, options.dryRun);
  // A refusal may rest on a query that has met a later change than the read did, so only one under the lock counts.
  let planned = await planFor(known.rows).catch((error) =>
    error instanceof TreeError && !options.dryRun ? undefined : Promise.reject(error),
  );
  if (planned && areAsStored(reshaping, planned.entries, known.rows)) return planned.report;
  const operation = operationFor(reshaping, async (rows) => {
    if (rows !== planned?.rows) planned = await planFor(rows);
    return planned.entries;
  });
  if (options.dryRun) {
    await dryRun(context, operation);
    return planned?.report;
  }
  const forGood = isForGood(model, options.trash);
  const kept = new Set(planned?.report.deletedCount ? planned.entries.map(({ row }) => row) : known.rows);
  const dropped = known.rows.filter((row) => !kept.has(row));
  await context.rules.beforeRemove?.(
    dropped.sort((a, b) => Number(b.treeInfo?.depth) - Number(a.treeInfo?.depth)),
    forGood,
  );
  await submitOne(context, { ...operation, known, forGood });
  return planned?.report;
}

async function arrange(reshaping: Reshaping): Promise<void> {
  const { model, items, describe, context } = reshaping;
  const ids = items.map(({ node }, index) => located(() => idOf(model, node), describe, index));
  const operation = operationFor(reshaping, async (rows) => {
    const hidden = await hiddenIn(reshaping, rows);
    const matched = match(reshaping, { field: '_id', values: ids, isPath: false }, rows, hidden);
    await refuseOutsiders(reshaping, '_id', ids, matched);
    refuseUnknown(reshaping, ids, matched);
    const entries = items.map(({ parent }, index) => ({ row: matched[index] as Row, parent }));
    return withUnlisted(reshaping, entries, rows, hidden, 'fail').entries;
  });
  await submitOne(context, operation);
}

export const reshapingStatics = {
  async arrangeTree(this: AnyModel, nodes: unknown, given?: unknown) {
    return reshape(
      this,
      'arrangeTree',
      nodes,
      readOptions('arrangeTree', given, 'parent', 'scope', 'unchangedSince', ...OF_WRITES),
      arrange,
    );
  },

  async syncTree(this: AnyModel, nodes: unknown, given?: unknown) {
    const options = readOptions(
      'syncTree',
      given,
      'parent',
      'key',
      'pathField',
      'missing',
      'dryRun',
      'details',
      'trash',
      'unchangedSince',
      'scope',
      ...OF_WRITES,
    );
    return reshape(this, 'syncTree', nodes, options, (reshaping) => sync(reshaping, options));
  },
};
