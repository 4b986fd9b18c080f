import type { MouseEvent } from 'react';
import { fold } from '../names.js';
import { click, hasChildren, toggle } from './browsing.js';
import { askToRename } from './dialogs.js';
import { press } from './dragging.js';
import { lineage, ROW_HEIGHT, type Row } from './rows.js';
import { useStore } from './store.js';

export function RowView({ row, index, indent }: { row: Row; index: number; indent: number }) {
  const { oldKeys, view, activeIndex, selected, drag } = useStore();
  const { _id: id, name, key, childCount, depth } = row;
  const isOn = (part: string, { target }: MouseEvent) => (target as Element).closest(part);
  return (
    // biome-ignore lint/a11y/useFocusableInteractive lint/a11y/useKeyWithClickEvents: the tree has the focus and the keys
    <div
      id={id}
      className="node"
      style={{ top: index * ROW_HEIGHT, height: ROW_HEIGHT, paddingLeft: depth * indent }}
      role="treeitem"
      aria-label={name}
      aria-level={depth + 1}
      aria-selected={selected.includes(row)}
      aria-expanded={hasChildren(row) ? row.isOpen : undefined}
      data-active={index === activeIndex}
      // A subtree's keys follow its top's, also in the rows that were not loaded at the time.
      data-lit={lineage(row).some(({ _id }) => oldKeys.has(_id))}
      data-dragged={drag?.rows.includes(row)}
      data-receiving={!drag?.drop?.line && drag?.drop?.target.parent === id}
      onPointerDown={(event) => press(row, event)}
      onClick={(event) => (isOn('[aria-expanded] .toggle', event) ? toggle(row) : click(row, event))}
      onDoubleClick={(event) => isOn('.name', event) && askToRename(row)}
    >
      <span className="toggle" aria-hidden />
      <span className="name" title={name}>
        {view?.search ? <Marked text={name} part={fold(view.search.text)} /> : name}
      </span>
      {childCount > 0 && <span className="count">{childCount}</span>}
      <span className="keys">
        {oldKeys.has(id) && <del>{oldKeys.get(id)}</del>}
        <code>{key}</code>
      </span>
      <span className="grip" aria-hidden />
    </div>
  );
}

function Marked({ text, part }: { text: string; part: string }) {
  const at = fold(text).indexOf(part);
  if (at < 0) return text;
  // Folding changes the length of some letters, so a place in the folded text has to be found again in the name.
  const letters = [...text];
  const placeOf = (at: number) => letters.filter((_, i) => fold(letters.slice(0, i + 1).join('')).length <= at).length;
  const [start, end] = [placeOf(at), placeOf(at + part.length)];
  return (
    <>
      {letters.slice(0, start).join('')}
      <mark>{letters.slice(start, end).join('')}</mark>
      {letters.slice(end).join('')}
    </>
  );
}
