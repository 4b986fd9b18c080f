/** Where an undo sends an entry's nodes, given what has happened since. */

import { unsupportedWrite } from '../../errors.js';
import type { Return, Reversal, Since, UndoOperation } from '../plan/operations.js';
import type { StoredEntry } from '../plan/steps.js';
import type { Filter } from '../store/driver.js';
import type { Entry, HistoryPlace } from '../store/entry.js';
import { getOrAdd, uniqueBy } from '../store/lists.js';
import type { Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import type { Store } from '../store/store.js';
import { sameValue, valueKey } from '../store/values.js';
import { readEntries } from './entry.js';

// Reads off an entry where its nodes were before it.

const keyOf = ({ parentId, afterId }: HistoryPlace) => JSON.stringify([valueKey(parentId), valueKey(afterId)]);

/**
 * A move's `from` is a place in the tree as the earlier moves have left it. So the moves are taken back in turn, and each
 * node that is back already follows what happens to the sibling before it.
 */
function reversalOf({ seq, moves, changesScope }: StoredEntry, usesTrash: boolean): Reversal {
  if (!moves)
    throw unsupportedWrite(
      `Entry ${seq} lists no moves, so it cannot be undone. Put the nodes back with arrangeTree().`,
    );
  if (changesScope)
    throw unsupportedWrite(`Entry ${seq} is a change of scope, which cannot be undone. Set the old scope instead.`);
  const inserted: Reversal['inserted'][0][] = [];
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
    if (!(from && to) && !usesTrash) {
      const message = `Entry ${seq} inserted or deleted node ${id}, and only moves can be undone. Set the option trash: true to undo those too.`;
      throw unsupportedWrite(message, [id]);
    }
    const key = valueKey(id);
    const { givenParentId } = returns.get(key) ?? { givenParentId: to?.parentId };
    if (to) {
      vacate(to);
      seat(vacate({ parentId: to.parentId, afterId: id }), to);
    }
    if (from) {
      returns.set(key, { id, ...from, givenParentId });
      seat(vacate(from), { parentId: from.parentId, afterId: id });
      seat(key, from);
    } else {
      returns.delete(key);
      inserted.push({ id, givenParentId });
    }
  }
  return { seq, returns: [...returns.values()], inserted };
}

// What has happened since an entry that bears on undoing it.

/**
 * Of the entries after `first`, which come oldest first, those whose moves still stand. An entry and its undo cancel out,
 * and the undo of that brings the first back. Those in `cancelled` count as undone.
 */
function standing(first: number, entries: readonly Entry[], cancelled: readonly number[]) {
  /** By the `seq` of an undo, the entries that it takes back or brings back. */
  const origins = new Map<number, { seq: number; sign: number }[]>();
  const balances = new Map<number, { sum: number; lastBySign: Map<number, Entry> }>();
  const reversed = (seqs: number | readonly number[]) =>
    [seqs]
      .flat()
      .flatMap((seq) => (origins.get(seq) ?? [{ seq, sign: 1 }]).map((each) => ({ ...each, sign: -each.sign })));
  // An entry that lists none of the nodes has not been read, and may still be one of several that an undo took back.
  const balanceOf = (seq: number) =>
    getOrAdd(balances, seq, () => ({ sum: Number(seq > first), lastBySign: new Map() }));
  for (const entry of entries) {
    if (entry.undoes === undefined) balanceOf(entry.seq).lastBySign.set(1, entry);
    else origins.set(entry.seq, reversed(entry.undoes));
    for (const { seq, sign } of origins.get(entry.seq) ?? []) {
      balanceOf(seq).sum += sign;
      balanceOf(seq).lastBySign.set(sign, entry);
    }
  }
  for (const { seq, sign } of reversed(cancelled)) balanceOf(seq).sum += sign;
  const stay = new Set([...balances.values()].flatMap(({ sum, lastBySign }) => lastBySign.get(Math.sign(sum)) ?? []));
  return { entries: [...stay].sort((a, b) => a.seq - b.seq), isUndone: balanceOf(first).sum < 0 };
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
async function eventsSince(
  reader: Reader,
  tree: Tree,
  entry: Entry,
  reversal: Reversal,
  cancelled: readonly number[],
  mayBeUnlisted: boolean,
): Promise<Since> {
  const { returns, inserted } = reversal;
  const own = [...returns, ...inserted].map(({ id }) => id);
  let isFirst = true;
  const read = (filter: Filter) => readEntries(reader, tree, [{ seq: { $gt: entry.seq } }, filter]);
  const [asked, known] = [new Set(['']), new Map<number, StoredEntry>()];
  let [now, later] = [returns, standing(entry.seq, [], [])];
  for (let wanted = [...own, ...(entry.moves ?? []).map(({ to }) => to?.afterId)]; ; wanted = []) {
    const ids = uniqueBy([...wanted, ...now.map(({ afterId }) => afterId)], valueKey).filter(
      (id) => !asked.has(valueKey(id)),
    );
    if (ids.length === 0) break;
    for (const id of ids) asked.add(valueKey(id));
    const listing = await read({ 'moves.id': { $in: ids } });
    const undos = isFirst && (listing.length > 0 || mayBeUnlisted) ? await read({ undoes: { $exists: true } }) : [];
    isFirst &&= listing.length === 0 && !mayBeUnlisted;
    for (const each of [...listing, ...undos]) known.set(each.seq, each);
    later = standing(
      entry.seq,
      [...known.values()].sort((a, b) => a.seq - b.seq),
      cancelled,
    );
    now = followNeighbours(returns, entry, later.entries);
  }
  const keys = new Set(own.map(valueKey));
  const moved = later.entries.flatMap(({ moves }) => moves ?? []).find(({ id }) => keys.has(valueKey(id)));
  // A later node with the id of a deleted one may be in the trash, where an undo has put it, and is not the one that is wanted.
  const deleted = new Set(
    returns.filter(({ givenParentId }) => givenParentId === undefined).map(({ id }) => valueKey(id)),
  );
  const creations = [...known.values()].filter(
    ({ seq, undoes, isRestore }) => undoes === undefined && !isRestore && !cancelled.includes(seq),
  );
  const created = creations
    .flatMap(({ moves }) => moves ?? [])
    .find(({ id, from }) => !from && deleted.has(valueKey(id)));
  return { ...reversal, returns: now, isUndone: later.isUndone, movedId: (moved ?? created)?.id };
}

/** Throws for an entry that cannot be undone. `entries` come newest first. */
export function undoOperation(
  { usesTrash }: Store,
  tree: Tree,
  seqs: number | readonly number[],
  entries: readonly StoredEntry[],
): UndoOperation {
  const moving = entries.filter(({ moves }) => moves?.length !== 0);
  const reversals = moving.map((entry) => reversalOf(entry, usesTrash));
  // An undo lists a subtree that it removes by its top alone, and nothing of entries that cancel out.
  const mayBeUnlisted = moving.length > 1 || reversals.some(({ inserted }) => inserted.length > 0);
  const since = async (reader: Reader) => {
    const all: Since[] = [];
    for (const [index, entry] of moving.entries()) {
      const cancelled = all.filter(({ isUndone }) => !isUndone).map(({ seq }) => seq);
      all.push(await eventsSince(reader, tree, entry, reversals[index] as Reversal, cancelled, mayBeUnlisted));
    }
    return all;
  };
  return { kind: 'undo', seqs, reversals, since, likelyTree: tree };
}
