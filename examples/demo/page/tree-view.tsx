import { useEffect, useRef, useState } from 'react';
import { Tree } from 'react-arborist';
import { drop, loadChildren, rename, tree, widget } from './actions.js';
import { REASONS } from './client.js';
import { DragPreview, DropLine, Row, RowContent } from './row.js';
import { update, useStore } from './store.js';

/** The server has done the searching. Told that there is a search, the widget opens every row and takes no drop. */
const matchAll = () => true;

export function TreeView({ onSelect }: { onSelect(ids: string[]): void }) {
  const { roots, search, pendingCount } = useStore();
  const box = useRef<HTMLDivElement>(null);
  const [height, setHeight] = useState(0);

  useEffect(() => {
    const element = box.current as HTMLDivElement;
    const observer = new ResizeObserver(() => setHeight(element.clientHeight));
    observer.observe(element);

    // The widget refuses a drop into the dragged subtree without a word.
    let isRefused = false;
    const listening = new AbortController();
    const listen = (type: string, listener: (event: Event) => void) => addEventListener(type, listener, listening);
    listen('dragover', ({ target }) => {
      isRefused = element.contains(target as Element) && !tree().canDrop();
    });
    listen('dragend', () => isRefused && update({ notice: { text: REASONS.TREE_CYCLE as string, isError: true } }));

    return () => {
      observer.disconnect();
      listening.abort();
    };
  }, []);

  return (
    <div ref={box} className="tree" aria-busy={pendingCount > 0}>
      <Tree
        ref={widget}
        aria-label="Categories"
        data={roots}
        width="100%"
        height={height}
        rowHeight={32}
        indent={22}
        overscanCount={8}
        openByDefault={false}
        selectionFollowsFocus
        disableDeselectOnClick
        disableDrag={search !== undefined}
        searchTerm={search?.text}
        searchMatch={matchAll}
        onToggle={loadChildren}
        onSelect={(nodes) => {
          // A name's input that was scrolled out of view is gone without a blur.
          if (tree().isEditing) tree().reset();
          onSelect(nodes.map(({ id }) => id));
        }}
        onMove={drop}
        onRename={rename}
        renderRow={Row}
        renderCursor={DropLine}
        renderDragPreview={DragPreview}
      >
        {RowContent}
      </Tree>
      {roots.length === 0 && pendingCount === 0 && (
        <p className="empty">{search ? `No name contains “${search.text}”.` : 'The tree is empty. Add a root.'}</p>
      )}
    </div>
  );
}
