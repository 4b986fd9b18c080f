/** Where an undo sends an entry's nodes, given what has happened since. */

import { unsupportedWrite } from '../../errors.js';
import type { Return, Since } from '../plan/operations.js';
import type { Filter } from '../store/driver.js';
import { getOrAdd, uniqueBy } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { sameValue, valueKey } from '../store/values.js';
import { type Entry, type HistoryPlace, readEntries } from './entry.js';

// Reads off an entry where its nodes were before it.

const keyOf = ({ parentId, afterId }: HistoryPlace) => JSON.stringify([valueKey(parentId), valueKey(afterId)]);

/**
 * A move's `from` is a place in the tree as the earlier moves have left it. So the moves are taken back in turn, and each
 * node that is back already follows what happens to the sibling before it.
 */
export function returnsOf({ seq, moves }: Entry): Return[] {
  if (!moves)
    throw unsupportedWrite(
      `Entry ${seq} lists no moves, so it cannot be undone. Put the nodes back with arrangeTree().`,
    );
  const returns = new Map<string, { -readonly [Field in keyof Return]: Return[Field] }>();
  const byPlace = new Map<string, string>();
  const seat = (key: string | undefined, place: HistoryPlace) => {
    if (key === undefined) return;
    Object.assign(returns.get(key) as Return, place);
    byPlace.set(keyOf(place), key);
  };
  const vacate = (place: HistoryPlace) => {
    const key = byPlace.get(keyOf(place));
    byPlace.delete(keyOf(place));
    return key;
  };

  for (const { id, from, to } of moves.toReversed()) {
    if (!from || !to) {
      const message = `Entry ${seq} inserted or deleted node ${id}, and only moves can be undone. For a delete that can be undone, move the node under a trash node.`;
      throw unsupportedWrite(message, [id]);
    }
    if (!returns.has(valueKey(id))) returns.set(valueKey(id), { id, ...from, givenParentId: to.parentId });
    vacate(to);
    seat(vacate({ parentId: to.parentId, afterId: id }), to);
    seat(vacate(from), { parentId: from.parentId, afterId: id });
    seat(valueKey(id), from);
  }
  return [...returns.values()];
}

// What has happened since an entry that bears on undoing it.

/**
 * Of entries that come oldest first, those whose moves still stand. An entry and its undo cancel out, and the undo of
 * that brings the first back.
 */
function standing(entries: readonly Entry[]) {
  const origins = new Map<number, { seq: number; sign: number }>();
  const balances = new Map<number, { sum: number; last: Entry }>();
  for (const entry of entries) {
    const { seq, undoes } = entry;
    const undone = undoes === undefined ? undefined : (origins.get(undoes) ?? { seq: undoes, sign: 1 });
    const origin = undone ? { seq: undone.seq, sign: -undone.sign } : { seq, sign: 1 };
    origins.set(seq, origin);
    balances.set(origin.seq, { sum: (balances.get(origin.seq)?.sum ?? 0) + origin.sign, last: entry });
  }
  const stay = [...balances.values()].filter(({ sum }) => sum !== 0).map(({ last }) => last);
  return { entries: stay.sort((a, b) => a.seq - b.seq), isUndone: (seq: number) => (balances.get(seq)?.sum ?? 0) < 0 };
}

/** Sends the nodes whose old neighbour has moved to where that neighbour was, behind those that go there already. */
function followNeighbours(returns: readonly Return[], entry: Entry, later: readonly Entry[]): Return[] {
  const returning = new Set(returns.map(({ id }) => valueKey(id)));
  const followers = new Map(returns.map((each) => [valueKey(each.afterId), each]));
  const lefts = new Map(entry.moves?.map(({ id, to }) => [valueKey(id), to?.afterId]));
  const runs = new Map<string, { afterId: unknown; members: Return[] }>();
  const keyOf = (parentId: unknown, afterId: unknown) => JSON.stringify([valueKey(parentId), valueKey(afterId)]);
  for (const first of returns.filter(({ afterId }) => !returning.has(valueKey(afterId)))) {
    const members: Return[] = [];
    for (let next: Return | undefined = first; next; next = followers.get(valueKey(next.id))) members.push(next);
    runs.set(keyOf(first.parentId, first.afterId), { afterId: first.afterId, members });
  }

  for (const { id, from } of later.flatMap(({ moves }) => moves ?? [])) {
    if (!from) continue;
    for (const [key, left] of lefts) if (sameValue(left, id)) lefts.set(key, from.afterId);
    const run = runs.get(keyOf(from.parentId, id));
    if (!run) continue;
    runs.delete(keyOf(from.parentId, id));
    // A node that is about to go back itself is no neighbour, so the sibling before it is.
    let { afterId } = from;
    for (let left = returns.length; left > 0 && returning.has(valueKey(afterId)); left--)
      afterId = lefts.get(valueKey(afterId));
    getOrAdd(runs, keyOf(from.parentId, afterId), () => ({ afterId, members: [] })).members.push(...run.members);
  }
  return [...runs.values()].flatMap(({ afterId, members }) =>
    members.map((member, index) => ({ ...member, afterId: index === 0 ? afterId : members[index - 1]?.id })),
  );
}

/** It reads only the entries that list the nodes or their neighbours, and if there are any, the undos. */
export async function eventsSince(
  reader: Reader,
  tree: Tree,
  entry: Entry,
  returns: readonly Return[],
): Promise<Since> {
  const read = (filter: Filter) => readEntries(reader, tree, [{ seq: { $gt: entry.seq } }, filter]);
  const [asked, known] = [new Set(['']), new Map<number, Entry>()];
  let [now, later] = [returns, standing([])];
  for (
    let wanted = [...returns.map(({ id }) => id), ...(entry.moves ?? []).map(({ to }) => to?.afterId)];
    ;
    wanted = []
  ) {
    const ids = uniqueBy([...wanted, ...now.map(({ afterId }) => afterId)], valueKey).filter(
      (id) => !asked.has(valueKey(id)),
    );
    if (ids.length === 0) break;
    for (const id of ids) asked.add(valueKey(id));
    const listing = await read({ 'moves.id': { $in: ids } });
    const undos = known.size === 0 && listing.length > 0 ? await read({ undoes: { $exists: true } }) : [];
    for (const each of [...listing, ...undos]) known.set(each.seq, each);
    later = standing([...known.values()].sort((a, b) => a.seq - b.seq));
    now = followNeighbours(returns, entry, later.entries);
  }
  const own = new Set(returns.map(({ id }) => valueKey(id)));
  const moved = later.entries.flatMap(({ moves }) => moves ?? []).find(({ id }) => own.has(valueKey(id)));
  return { returns: now, isUndone: later.isUndone(entry.seq), movedId: moved?.id };
}
