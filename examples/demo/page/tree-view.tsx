import { useLayoutEffect, useRef, useState } from 'react';
import { focusTree, navigate, treeElement } from './browsing.js';
import { RowView } from './row.js';
import { describe, INDENT, ROW_HEIGHT, type Row } from './rows.js';
import { useStore } from './store.js';

const SPARE_ROWS = 8;
/** In a deep tree or a narrow window the levels move closer together, to take at most this share of a row. */
const SHARE_FOR_INDENT = 0.25;

/** By how many rows the view must scroll for what it showed to stay in place. A single row that left does not count. */
function shiftOf(oldRows: Row[], rows: Row[], first: number, count: number): number {
  const places = new Map(rows.map(({ _id }, index) => [_id, index]));
  const shifts = oldRows
    .slice(first, first + count)
    .map(({ _id }, index) => (places.get(_id) ?? Number.NaN) - first - index)
    .filter(Number.isFinite);
  return shifts[0] === 0 ? 0 : (shifts.sort((a, b) => a - b)[shifts.length >> 1] ?? 0);
}

export function TreeView() {
  const { view, rows, activeIndex, drag, reveal, pendingCount } = useStore();
  const [box, setBox] = useState({ top: 0, width: 0, height: 0 });
  const measure = ({ scrollTop, clientWidth, clientHeight }: Element) =>
    setBox({ top: scrollTop, width: clientWidth, height: clientHeight });
  const [first, count] = [Math.floor(box.top / ROW_HEIGHT), Math.ceil(box.height / ROW_HEIGHT)];
  const drawn = useRef({ rows, reveal });

  useLayoutEffect(() => {
    const tree = treeElement.current as Element;
    const observer = new ResizeObserver(() => measure(tree));
    observer.observe(tree);
    measure(tree);
    focusTree();
    return () => observer.disconnect();
  }, []);

  useLayoutEffect(() => {
    const [tree, old] = [treeElement.current as Element, drawn.current];
    if (rows === old.rows && reveal === old.reveal) return;
    drawn.current = { rows, reveal };
    const shift = box.top > 0 ? shiftOf(old.rows, rows, first, count) : 0;
    if (shift !== 0) tree.scrollTop = box.top + shift * ROW_HEIGHT;
    if (reveal !== old.reveal) tree.querySelector('[data-active=true]')?.scrollIntoView({ block: 'nearest' });
    measure(tree);
  });

  // Only the rows near the view are drawn. The active row always is, as the tree names it to screen readers.
  const isDrawn = (index: number) =>
    index === activeIndex || (index >= first - SPARE_ROWS && index < first + count + SPARE_ROWS);
  const deepest = rows.reduce((most, { depth }) => Math.max(most, depth), 1);
  const indent = Math.min(INDENT, (box.width * SHARE_FOR_INDENT) / deepest);
  const line = drag?.drop?.line;

  return (
    <div
      ref={treeElement}
      className="tree"
      role="tree"
      tabIndex={0}
      aria-label="Categories"
      aria-multiselectable
      aria-activedescendant={rows[activeIndex]?._id}
      aria-busy={pendingCount > 0}
      onKeyDown={drag ? undefined : navigate}
      onScroll={(event) => measure(event.currentTarget)}
    >
      <div className="rows" style={{ height: rows.length * ROW_HEIGHT }}>
        {rows.flatMap((row, index) =>
          isDrawn(index) ? <RowView key={row._id} row={row} index={index} indent={indent} /> : [],
        )}
        {line && <div className="drop-line" style={{ top: line.gap * ROW_HEIGHT, left: line.depth * indent }} />}
      </div>
      {view && rows.length === 0 && (
        <p className="empty">
          {view.search ? `No name contains “${view.search.text}”.` : 'The tree is empty. Add a root.'}
        </p>
      )}
      {drag && (
        <div className="drag-preview" style={{ left: drag.x, top: drag.y }}>
          {describe(drag.rows)}
        </div>
      )}
    </div>
  );
}
