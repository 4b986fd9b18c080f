import { useLayoutEffect, useState } from 'react';
import { focusTree, treeElement } from './actions.js';
import { navigate } from './commands.js';
import { RowView } from './row.js';
import { describe, INDENT, ROW_HEIGHT } from './rows.js';
import { state, useStore } from './store.js';

const SPARE_ROWS = 8;
/** In a deep tree or a narrow window the levels move closer together, to leave this share of a row for the name. */
const SHARE_FOR_NAME = 0.65;

function scrollToCurrentRow(): void {
  document.getElementById(state.editor?.id ?? state.activeId ?? '')?.scrollIntoView({ block: 'nearest' });
}

export function TreeView() {
  const { roots, rows, search, activeId, editor, drag, reveal, pendingCount } = useStore();
  const [view, setView] = useState({ top: 0, width: 0, height: 0 });
  const measure = ({ scrollTop, clientWidth, clientHeight }: Element) =>
    setView({ top: scrollTop, width: clientWidth, height: clientHeight });

  useLayoutEffect(() => {
    const tree = treeElement.current as Element;
    const observer = new ResizeObserver(() => measure(tree));
    observer.observe(tree);
    measure(tree);
    focusTree();
    return () => observer.disconnect();
  }, []);
  useLayoutEffect(() => reveal && scrollToCurrentRow(), [reveal]);

  // Only the rows near the view are drawn. The active row and the editor's always are, as they may hold the focus.
  const [first, last] = [view.top / ROW_HEIGHT - SPARE_ROWS, (view.top + view.height) / ROW_HEIGHT + SPARE_ROWS];
  const isDrawn = (id: string, index: number) =>
    (index >= first && index < last) || id === activeId || id === editor?.id;
  const deepest = rows.reduce((most, { depth }) => Math.max(most, depth), 1);
  const indent = Math.min(INDENT, (view.width * (1 - SHARE_FOR_NAME)) / deepest);
  const line = drag?.drop?.line;

  return (
    <div
      ref={treeElement}
      className="tree"
      role="tree"
      tabIndex={0}
      aria-label="Categories"
      aria-multiselectable
      aria-activedescendant={activeId}
      aria-busy={pendingCount > 0}
      onKeyDown={navigate}
      onScroll={(event) => measure(event.currentTarget)}
    >
      <div className="rows" style={{ height: rows.length * ROW_HEIGHT }}>
        {rows.flatMap((row, index) =>
          isDrawn(row.id, index) ? <RowView key={row.id} row={row} index={index} indent={indent} /> : [],
        )}
        {line && <div className="drop-line" style={{ top: line.gap * ROW_HEIGHT, left: line.depth * indent }} />}
      </div>
      {roots && rows.length === 0 && (
        <p className="empty">{search ? `No name contains “${search.text}”.` : 'The tree is empty. Add a root.'}</p>
      )}
      {drag && (
        <div className="drag-preview" style={{ left: drag.x, top: drag.y }}>
          {describe(drag.rows)}
        </div>
      )}
    </div>
  );
}
