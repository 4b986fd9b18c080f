/** Follows a pointer that is pressed on a row. A press that does not become a drag is left to the browser's click. */
import type { PointerEvent as ReactPointerEvent } from 'react';
import { treeElement } from './browsing.js';
import { REASONS } from './client.js';
import { drop } from './editing.js';
import { INDENT, idsOf, lineage, ROW_HEIGHT, type Row } from './rows.js';
import { failure, state, update } from './store.js';
import { dropAt, NOT_IN_SEARCH } from './targets.js';

/** A hand slips by a few pixels during many a click. */
const DRAG_STARTS_AFTER_PX = 12;
const SCROLLING_EDGE_PX = 20;

export function press(row: Row, start: ReactPointerEvent): void {
  const tree = treeElement.current;
  const pressed = start.target as Element;
  if (!tree || !start.isPrimary || start.button !== 0) return;
  // A finger drags a row by its grip, and scrolls anywhere else.
  if (start.pointerType === 'touch' && !pressed.matches('.grip')) return;
  let { clientX: x, clientY: y } = start;
  // The click goes to the element that holds the pointer: the pressed one after a slip, and the tree after a drag.
  pressed.setPointerCapture(start.pointerId);

  const aim = () => {
    if (!state.drag) {
      if (Math.hypot(x - start.clientX, y - start.clientY) < DRAG_STARTS_AFTER_PX) return;
      tree.setPointerCapture(start.pointerId);
      const keepsOthers = start.ctrlKey || start.metaKey || start.shiftKey || state.selectedIds.includes(row._id);
      update({ selectedIds: [row._id, ...(keepsOthers ? idsOf(state.selected) : [])], activeId: row._id });
    }
    const { rows, selected } = state;
    const box = tree.getBoundingClientRect();
    const top = tree.firstElementChild?.getBoundingClientRect().top ?? 0;
    const isInside = x >= box.left && x <= box.right && y >= box.top && y <= box.bottom;
    // A drag straight up or down keeps its level, wherever the row was pressed.
    const depth = row.depth + Math.round((x - start.clientX) / INDENT);
    const aimed = isInside ? dropAt(rows, (y - top) / ROW_HEIGHT, depth) : undefined;
    const parent = rows.find(({ _id }) => _id === aimed?.target.parent);
    const isCycle = lineage(parent).some((above) => selected.includes(above));
    const refusal = state.view?.search ? NOT_IN_SEARCH : isCycle ? REASONS.TREE_CYCLE : undefined;
    // A row that is put down on itself stays, which needs no message.
    const isPutBack = !aimed?.line && parent?._id === row._id;
    update({ drag: { rows: selected, x, y, ...(!isPutBack && (refusal ? { refusal } : { drop: aimed })) } });
  };

  const scrolling = setInterval(() => {
    const { top, bottom } = tree.getBoundingClientRect();
    const overshoot = Math.min(0, y - top - SCROLLING_EDGE_PX) + Math.max(0, y - bottom + SCROLLING_EDGE_PX);
    if (state.drag) tree.scrollTop += overshoot / 2;
  }, 16);

  const listening = new AbortController();
  const { signal } = listening;
  update({ released: new Promise((resolve) => signal.addEventListener('abort', resolve)) });
  const end = () => {
    listening.abort();
    clearInterval(scrolling);
    update({ drag: undefined });
  };
  const onMove = (event: PointerEvent) => {
    if (event.pointerId !== start.pointerId) return;
    [x, y] = [event.clientX, event.clientY];
    aim();
  };
  const onRelease = ({ pointerId }: PointerEvent) => {
    if (pointerId !== start.pointerId) return;
    const { drag } = state;
    end();
    if (drag?.drop) drop(drag.rows, drag.drop.target);
    else if (drag?.refusal) update(failure(drag.refusal));
  };
  addEventListener('pointermove', onMove, { signal });
  tree.addEventListener('scroll', aim, { signal });
  addEventListener('pointerup', onRelease, { signal });
  // A finger that rests on the grip asks for a menu too, but means to drag.
  addEventListener('contextmenu', start.pointerType === 'touch' ? (event) => event.preventDefault() : end, { signal });
  for (const type of ['pointercancel', 'blur']) addEventListener(type, end, { signal });
  addEventListener('keydown', ({ key }) => key === 'Escape' && end(), { signal });
}
