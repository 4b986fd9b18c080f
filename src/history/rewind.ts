/** Reads off an entry where its nodes were before it. */
import { unsupportedWrite } from '../errors.js';
import type { Return } from '../plan/operations.js';
import { valueKey } from '../store/values.js';
import type { Entry, HistoryPlace } from './entry.js';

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
