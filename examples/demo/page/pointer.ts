/** Follows a pointer from its press on a row to its release, which ends a click or a drag. */
import type { PointerEvent as ReactPointerEvent } from 'react';
import { select, selectAlso, selectUpTo, toggle, treeElement } from './actions.js';
import { REASONS } from './client.js';
import { drop, NOT_IN_SEARCH } from './moving.js';
import { INDENT, lineage, ROW_HEIGHT, type Row } from './rows.js';
import { failure, rowOf, rowsOf, state, update } from './store.js';
import { dropAt } from './targets.js';

const DRAG_STARTS_AFTER_PX = 5;
const SCROLLING_EDGE_PX = 20;

export function press(row: Row, start: ReactPointerEvent): void {
  const tree = treeElement.current;
  const pressed = start.target as Element;
  if (!tree || start.button !== 0 || state.isPressed || pressed.closest('input, button')) return;
  let { clientX: x, clientY: y } = start;
  let refusal: string | undefined;

  update({ isPressed: true });
  const isToggle = pressed.matches('[aria-expanded] .toggle');
  const isPlain = !start.shiftKey && !start.ctrlKey && !start.metaKey;
  if (!isPlain) (start.shiftKey ? selectUpTo : selectAlso)(row);
  // A press on a selected row keeps the others selected, as it may start a drag of them all.
  else update({ activeId: row.id, selectedIds: state.selectedIds.includes(row.id) ? state.selectedIds : [row.id] });

  const aim = () => {
    if (!state.drag && Math.hypot(x - start.clientX, y - start.clientY) < DRAG_STARTS_AFTER_PX) return;
    const rows = rowsOf(state.selectedIds);
    const box = tree.getBoundingClientRect();
    const top = tree.firstElementChild?.getBoundingClientRect().top ?? 0;
    const isInside = x >= box.left && x <= box.right && y >= box.top && y <= box.bottom;
    // A drag straight up or down keeps its level, wherever the row was pressed.
    const depth = row.depth + Math.round((x - start.clientX) / INDENT);
    const aimed = isInside ? dropAt(state.rows, (y - top) / ROW_HEIGHT, depth) : undefined;
    const isCycle = lineage(rowOf(aimed?.target.parent)).some((above) => rows.includes(above));
    // A hand that slips during a click drops the row on itself, which needs no message.
    const isSlip = !aimed?.line && aimed?.target.parent === row.id;
    refusal = isSlip ? undefined : state.search ? NOT_IN_SEARCH : isCycle ? REASONS.TREE_CYCLE : undefined;
    update({ drag: { rows, x, y, drop: refusal || isSlip ? undefined : aimed } });
  };

  const scrolling = setInterval(() => {
    const { top, bottom } = tree.getBoundingClientRect();
    const overshoot = Math.min(0, y - top - SCROLLING_EDGE_PX) + Math.max(0, y - bottom + SCROLLING_EDGE_PX);
    if (state.drag) tree.scrollTop += overshoot / 2;
  }, 16);

  const listening = new AbortController();
  const { signal } = listening;
  const end = () => {
    listening.abort();
    clearInterval(scrolling);
    update({ isPressed: false, drag: undefined });
  };
  const onMove = (event: PointerEvent) => {
    [x, y] = [event.clientX, event.clientY];
    aim();
  };
  const onRelease = () => {
    const { drag } = state;
    end();
    if (drag?.drop) drop(drag.rows, drag.drop.target);
    else if (refusal) update(failure(refusal));
    else if (!drag && isPlain) (isToggle ? toggle : select)(row);
  };
  addEventListener('pointermove', onMove, { signal });
  tree.addEventListener('scroll', aim, { signal });
  addEventListener('pointerup', onRelease, { signal });
  for (const type of ['pointercancel', 'contextmenu', 'blur']) addEventListener(type, end, { signal });
  addEventListener('keydown', ({ key }) => key === 'Escape' && end(), { signal });
}
