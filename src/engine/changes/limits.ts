/** Looks at what a plan's steps would touch, to refuse it before anything is written. */

import { reparentedByRawWrite, type TreeError, unsupportedWrite } from '../../errors.js';
import { MAX_TERM_DIGITS } from '../../keys/keys.js';
import { failureOf } from '../lock/failure.js';
import { NODES_PER_TRANSACTION } from '../lock/lock.js';
import type { Effect } from '../plan/operations.js';
import type { Plan } from '../plan/plan.js';
import { MOST_MEASURED, type Slice } from '../plan/slice.js';
import { type Relocate, type Step, stepsOf } from '../plan/steps.js';
import { bytesOfId } from '../store/command-size.js';
import { anyOf, type Pipeline } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { chunks } from '../store/lists.js';
import { assertWithinLimits, DEPTH, PATH, SORT_KEY, type Span, spanHolds } from '../store/place.js';
import { RANGES_PER_QUERY, type Reader } from '../store/reader.js';
import { serverCode } from '../store/server-errors.js';
import type { Store } from '../store/store.js';
import { sameValue, valueKey } from '../store/values.js';
import type { Measures } from '../write/own-writes.js';
import { HIGHEST_STAMP, highestStampOf, readHighestStamp } from '../write/stamps.js';
import { destinations } from '../write/steps.js';

/** Only very deep trees reach this before the limit on nodes. Not far beyond it, a transaction takes the server minutes. */
const INDEX_BYTES_PER_TRANSACTION = 2 ** 27;
/** What an entry of the index of paths counts for besides its id. With ObjectIds, the limit is 2.5 million entries. */
const BYTES_PER_ENTRY = 28;

export interface Extent extends Measures {
  readonly fitsTransaction: boolean;
  /** Whether a descendant may come to lie too deep, or to have too long a key. */
  readonly mightPassLimits: boolean;
  /** Whether a raw write has changed the parent id of a node that a step covers. */
  readonly mightTakeReparented: boolean;
}

/** What is known of some stored nodes together. */
export interface Totals {
  count: number;
  depths: number;
  longest: number;
  deepest: number;
  largest: number | string;
  stamp: number | null;
  hasReparented: boolean;
}

export function totalsOf({ parentField }: Layout, limit: number | undefined): Pipeline {
  const $group = {
    _id: null,
    count: { $sum: 1 },
    depths: { $sum: `$${DEPTH}` },
    longest: { $max: { $strLenBytes: `$${SORT_KEY}` } },
    deepest: { $max: `$${DEPTH}` },
    largest: { $max: '$treeInfo.snv' },
    stamp: HIGHEST_STAMP,
    hasReparented: { $max: { $ne: [`$${parentField}`, { $ifNull: [{ $last: `$${PATH}` }, null] }] } },
  };
  return [...(limit ? [{ $limit: limit }] : []), { $group }];
}

/** The totals of the measured spans that cover these between them, if they do. Any excess errs on the safe side. */
function knownTotals({ measured }: Slice, spans: readonly Span[]): Totals[] | undefined {
  const found = new Set<Totals>();
  for (const { parent, from, until } of spans) {
    for (let sortKey = from; sortKey < until; ) {
      const known = measured.find(
        ({ span, totals }) => totals.count < MOST_MEASURED && spanHolds(span, { ...parent, sortKey }),
      );
      if (!known) return undefined;
      found.add(known.totals as Totals);
      sortKey = known.span.until;
    }
  }
  return [...found];
}

export async function measure(reader: Reader, { draft, effects }: Plan, steps: readonly Step[]): Promise<Extent> {
  const { layout, maxDepth } = reader.store;
  const relocations = stepsOf(steps, 'relocate');
  const inTransaction = reader.session?.inTransaction() === true;
  const removed = stepsOf(steps, 'remove').flatMap(({ span }) => span ?? []);
  const most = (of: (step: Relocate) => number) => relocations.reduce((max, step) => Math.max(max, of(step)), 0);
  const deepening = most(({ span, to }) => to.ids.length - span.parent.ids.length);
  const all = {
    count: 0,
    ancestors: 0,
    longest: 0,
    deepest: 0,
    largest: 0,
    stamp: highestStampOf(draft.slice.rows.values()),
    hasReparented: false,
  };
  for (const spans of chunks([...relocations.map(({ span }) => span), ...removed], RANGES_PER_QUERY)) {
    const match = { $match: anyOf(spans.map((span) => layout.inSpan(span))) };
    const pipeline = [match, ...totalsOf(layout, inTransaction ? NODES_PER_TRANSACTION + 1 : undefined)];
    for (const found of knownTotals(draft.slice, spans) ?? (await reader.aggregate<Totals>(pipeline))) {
      all.count += found.count;
      all.ancestors += found.depths + found.count * deepening;
      all.hasReparented ||= found.hasReparented;
      for (const name of ['longest', 'deepest', 'largest', 'stamp'] as const)
        all[name] = Math.max(all[name], Number(found[name]));
    }
  }
  // In a transaction, the removal of a whole tree looks at no stamp.
  const cleared = inTransaction ? [] : stepsOf(steps, 'remove').filter(({ span, ids }) => !span && !ids);
  for (const some of chunks(cleared, RANGES_PER_QUERY))
    all.stamp = Math.max(all.stamp, await readHighestStamp(reader, anyOf(some.map(({ tree }) => layout.inTree(tree)))));

  let named = 0;
  for (const { writes, rows, deletedCount } of effects) {
    named += Math.max(writes.length, deletedCount, writes.length > 0 ? rows.length : 0);
    for (const write of writes) if (write.kind === 'insert' && write.node) all.ancestors += write.node.levels - 1;
  }
  const levels = Math.max(draft.deepening, deepening);
  // One id stands for all, as those of a collection are of much the same length.
  const id = (effects[0]?.writes.find((write) => 'row' in write)?.row ?? effects[0]?.rows[0])?._id;
  const fitsIndex = all.ancestors * (bytesOfId(id) + BYTES_PER_ENTRY) <= INDEX_BYTES_PER_TRANSACTION;
  // A term has no more digits than its sort key has characters.
  const characters = most(
    ({ span, start }) => start.length - span.from.length + span.until.length - span.parent.sortKey.length,
  );
  return {
    fitsTransaction: Math.max(named, all.count) <= NODES_PER_TRANSACTION && fitsIndex,
    mightPassLimits: (levels > 0 && all.deepest + levels >= maxDepth) || all.longest + characters > MAX_TERM_DIGITS,
    mightTakeReparented: all.hasReparented && removed.length > 0,
    largestTerm: all.largest,
    highestStamp: all.stamp,
  };
}

/** The refusal of a cascade that would take a node which, by its parent id, is no longer in that subtree. */
export async function refusalOfReparented(reader: Reader, { rows, removals }: Effect): Promise<TreeError | undefined> {
  const named = new Set(rows.map((row) => valueKey(row._id)));
  for await (const { id, ids, row } of reader.inSpans(removals.flatMap(({ span }) => span ?? [])))
    if (!named.has(valueKey(id)) && !sameValue(reader.store.layout.parentIdOf(row), ids.at(-2) ?? null))
      return reparentedByRawWrite(id);
  return undefined;
}

/** Checks every node that the steps rekey, and returns the refusal if one passes a limit. */
export async function passedLimit(reader: Reader, steps: readonly Step[]): Promise<TreeError | undefined> {
  const relocations = stepsOf(steps, 'relocate');
  const destinationOf = destinations(relocations);
  for await (const node of reader.inSpans(relocations.map(({ span }) => span))) {
    try {
      // A node that was stored under a higher limit may still move sideways.
      assertWithinLimits(destinationOf(node), Math.max(reader.store.maxDepth, node.ids.length));
    } catch (error) {
      return error as TreeError;
    }
  }
  return undefined;
}

// A subtree cannot change a scope that is part of the shard key.

const SHARD_KEY_IN_MULTI_UPDATE = 72;

function changesScope(steps: readonly Step[]): boolean {
  return stepsOf(steps, 'relocate').some(({ span, to }) => span.parent.tree.key !== to.tree.key);
}

const shardKeyRefusal = () =>
  unsupportedWrite(
    'The scope is part of the shard key, which MongoDB changes for one document at a time, so only a leaf can change it. Use copyTo(), and delete the original.',
  );

export async function refusalOfShardKey(store: Store, steps: readonly Step[]): Promise<TreeError | undefined> {
  return changesScope(steps) && (await store.isShardedByScope()) ? shardKeyRefusal() : undefined;
}

/** Turns the server's error into the same refusal, for a database user who may not look the shard key up. */
export function explained(error: unknown, steps: readonly Step[]): unknown {
  const { cause, written } = failureOf(error);
  return serverCode(cause) === SHARD_KEY_IN_MULTI_UPDATE && changesScope(steps) && written === 'no'
    ? shardKeyRefusal()
    : error;
}
