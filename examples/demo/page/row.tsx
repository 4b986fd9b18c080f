import type { FocusEvent, KeyboardEvent } from 'react';
import { focusTree, hasChildren } from './actions.js';
import { discard, finish, rename } from './naming.js';
import { press } from './pointer.js';
import { lineage, ROW_HEIGHT, type Row } from './rows.js';
import { type Editor, update, useStore } from './store.js';

export function RowView({ row, index, indent }: { row: Row; index: number; indent: number }) {
  const { oldKeys, search, activeId, selectedIds, editor, drag } = useStore();
  const { id, name, key, childCount, depth } = row;
  return (
    // biome-ignore lint/a11y/useFocusableInteractive: the tree holds the focus, and names this row as its active one
    <div
      id={id}
      className="node"
      style={{ top: index * ROW_HEIGHT, height: ROW_HEIGHT, paddingLeft: depth * indent }}
      role="treeitem"
      aria-label={name}
      aria-level={depth + 1}
      aria-selected={selectedIds.includes(id)}
      aria-expanded={hasChildren(row) ? row.isOpen : undefined}
      data-active={id === activeId}
      // A subtree's keys follow its top's, also in the rows that were not loaded at the time.
      data-lit={lineage(row).some((each) => oldKeys.has(each.id))}
      data-dragged={drag?.rows.includes(row)}
      data-receiving={!drag?.drop?.line && drag?.drop?.target.parent === id}
      onPointerDown={(event) => editor?.id !== id && press(row, event)}
    >
      <span className="toggle" aria-hidden />
      {editor?.id === id ? (
        <NameInput editor={editor} />
      ) : (
        // biome-ignore lint/a11y/noStaticElementInteractions: Enter does the same
        <span className="name" title={name} onDoubleClick={() => rename(row)}>
          <Marked text={name} part={search?.text} />
        </span>
      )}
      {childCount > 0 && <span className="count">{childCount}</span>}
      <span className="keys">
        {oldKeys.has(id) && <del>{oldKeys.get(id)}</del>}
        <code>{key}</code>
      </span>
    </div>
  );
}

function Marked({ text, part }: { text: string; part?: string }) {
  const start = part ? text.toLowerCase().indexOf(part.toLowerCase()) : -1;
  if (!part || start < 0) return text;
  return (
    <>
      {text.slice(0, start)}
      <mark>{text.slice(start, start + part.length)}</mark>
      {text.slice(start + part.length)}
    </>
  );
}

function cancel(): void {
  discard();
  focusTree();
}

function onKeyDown({ key, nativeEvent }: KeyboardEvent): void {
  if (nativeEvent.isComposing) return;
  if (key === 'Escape') cancel();
  if (key === 'Enter' && finish()) focusTree();
}

function onBlur({ target }: FocusEvent<HTMLInputElement>): void {
  // When the user switches to another tab or window, the input gets a blur but stays the page's active element.
  if (document.activeElement === target) return;
  if (!target.value.trim()) discard();
  else if (!finish()) target.focus();
}

function NameInput({ editor }: { editor: Editor }) {
  return (
    <>
      <input
        aria-label="Name"
        placeholder="Name"
        value={editor.text}
        onChange={({ target }) => update({ editor: { ...editor, text: target.value } })}
        onBlur={onBlur}
        onKeyDown={onKeyDown}
      />
      {/* The press must not take the focus, as leaving the input would save the name. */}
      <button
        type="button"
        tabIndex={-1}
        aria-label="Discard"
        onMouseDown={(event) => event.preventDefault()}
        onClick={cancel}
      >
        ×
      </button>
    </>
  );
}
