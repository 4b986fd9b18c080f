/** Looks at what a plan's steps would touch, to refuse it before anything is written. */
import { MAX_TERM_DIGITS } from '../keys/terms.js';
import { INDEX_BYTES_PER_TRANSACTION, NODES_PER_TRANSACTION, TooLarge } from '../lock/hold.js';
import { anyOf } from '../store/layout.js';
import { chunks } from '../store/lists.js';
import { assertWithinLimits, SORT_KEY } from '../store/place.js';
import { RANGES_PER_QUERY, type Reader } from '../store/reader.js';
import type { Row } from '../store/values.js';
import type { Draft } from './draft.js';
import { type Relocate, type Step, stepsOf } from './steps.js';

interface Extent {
  count: number;
  longestSortKey: number;
  indexBytes: number;
}

/** What a change touches outside its spans. */
export interface Load {
  readonly size: number;
  readonly indexBytes: number;
}

/** The index of paths holds a node's sort key once per ancestor, and a level takes at least two characters. */
export function indexBytesOf(sortKey: string): number {
  return sortKey.length ** 2 / 2;
}

/** Read from the index alone. */
async function measure(reader: Reader, filters: readonly Row[], growth: number, limit?: number): Promise<Extent> {
  const extent = { count: 0, longestSortKey: 0, indexBytes: 0 };
  const length = { $strLenBytes: `$${SORT_KEY}` };
  const squares = { $sum: { $pow: [{ $add: [length, growth] }, 2] } };
  for (const some of chunks(filters, RANGES_PER_QUERY)) {
    const [found] = await reader.aggregate([
      { $match: anyOf(some) },
      ...(limit ? [{ $limit: limit }] : []),
      { $group: { _id: null, count: { $sum: 1 }, longest: { $max: length }, squares } },
    ]);
    extent.count += found?.count ?? 0;
    extent.indexBytes += (found?.squares ?? 0) / 2;
    extent.longestSortKey = Math.max(extent.longestSortKey, found?.longest ?? 0);
  }
  return extent;
}

/** A level takes at least two characters of a sort key, and a term no more digits than it has characters. */
function mightPassLimits(steps: readonly Relocate[], longestSortKey: number, maxDepth: number): boolean {
  let [levels, characters] = [0, 0];
  for (const { span, to, start } of steps) {
    levels = Math.max(levels, to.ids.length - span.parent.ids.length);
    characters = Math.max(characters, start.length - span.from.length + span.until.length - span.parent.sortKey.length);
  }
  return (levels > 0 && longestSortKey / 2 + levels > maxDepth) || longestSortKey + characters > MAX_TERM_DIGITS;
}

export async function survey(
  reader: Reader,
  draft: Draft,
  steps: readonly Step[],
  { size, indexBytes, isTransaction }: Load & { isTransaction: boolean },
): Promise<void> {
  const { layout, maxDepth } = reader.store;
  const relocations = stepsOf(steps, 'relocate');
  const spans = relocations.map((step) => step.span);
  const filters = spans.map((span) => layout.inSpan(span));
  if (isTransaction) {
    for (const { span } of stepsOf(steps, 'remove')) if (span) filters.push(layout.inSpan(span));
  }

  const growth = relocations.reduce((most, { span, start }) => Math.max(most, start.length - span.from.length), 0);
  const extent = await measure(reader, filters, growth, isTransaction ? NODES_PER_TRANSACTION + 1 : undefined);
  const hasTooManyNodes = Math.max(size, extent.count) > NODES_PER_TRANSACTION;
  if (isTransaction && (hasTooManyNodes || indexBytes + extent.indexBytes > INDEX_BYTES_PER_TRANSACTION))
    throw new TooLarge();
  if (!mightPassLimits(relocations, extent.longestSortKey, maxDepth)) return;
  for await (const node of reader.inSpans(spans)) {
    // A node that was stored under a higher limit may still move sideways.
    assertWithinLimits(draft.outcomeOf(node), Math.max(maxDepth, node.ids.length));
  }
}
