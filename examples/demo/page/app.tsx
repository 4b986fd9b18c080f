import { type KeyboardEvent, useEffect, useRef, useState } from 'react';
import type { Item } from '../contract.js';
import * as actions from './actions.js';
import { DeleteDialog } from './delete-dialog.js';
import { SidePanel } from './side-panel.js';
import { flatten, useStore } from './store.js';
import { TreeView } from './tree-view.js';

const HINT = 'Drag a row, and watch which keys change.';

export function App() {
  const { roots, search, notice } = useStore();
  const [selectedIds, setSelectedIds] = useState<string[]>([]);
  const [deleting, setDeleting] = useState<Item[]>();
  const [text, setText] = useState('');
  const searchBox = useRef<HTMLInputElement>(null);

  useEffect(() => {
    const timer = setTimeout(actions.search, 200, text.trim());
    return () => clearTimeout(timer);
  }, [text]);

  const selected = flatten(roots).filter(({ id }) => selectedIds.includes(id));
  const only = selected.length === 1 ? selected[0] : undefined;
  const askToDelete = () => selected.length > 0 && setDeleting(selected);

  function add(parent: string | null) {
    // A search would hide the new node.
    setText('');
    actions.search('');
    actions.add(parent);
  }

  const shortcuts: Record<string, () => unknown> = {
    'Alt+ArrowUp': () => actions.step('Up'),
    'Alt+ArrowDown': () => actions.step('Down'),
    'Alt+ArrowLeft': () => actions.step('Left'),
    'Alt+ArrowRight': () => actions.step('Right'),
    '+': () => only && add(only.id),
    Delete: askToDelete,
    Backspace: askToDelete,
    '/': () => searchBox.current?.select(),
    Escape: () => setText(''),
  };

  function onKeyDown(event: KeyboardEvent) {
    const shortcut = shortcuts[event.altKey ? `Alt+${event.key}` : event.key];
    if (!shortcut || event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement) return;
    event.preventDefault();
    event.stopPropagation();
    shortcut();
  }

  const found =
    search && `Matches: ${search.shownCount} shown of ${search.matchCount}. Clear the search to move nodes.`;
  return (
    <>
      <main className="card" onKeyDownCapture={onKeyDown}>
        <div className="toolbar">
          <button type="button" onClick={() => add(null)}>
            Add root
          </button>
          <button type="button" disabled={!only} onClick={shortcuts['+']}>
            Add child
          </button>
          <button type="button" disabled={!only} onClick={() => only && actions.tree().edit(only.id)}>
            Rename
          </button>
          <button type="button" disabled={selected.length === 0} onClick={askToDelete}>
            Delete
          </button>
          <input
            ref={searchBox}
            type="search"
            aria-label="Search"
            placeholder="Search"
            maxLength={200}
            value={text}
            onChange={(event) => setText(event.target.value)}
            onKeyDown={({ key }) => key === 'Enter' && actions.goToMatch(text.trim())}
            // Otherwise the widget takes the focus back when its focused row returns.
            onFocus={() => actions.tree().onBlur()}
          />
        </div>
        <TreeView onSelect={setSelectedIds} />
        <output data-error={notice?.isError}>{notice?.text ?? found ?? HINT}</output>
      </main>
      <SidePanel selected={selected} />
      {deleting && <DeleteDialog items={deleting} onClose={() => setDeleting(undefined)} />}
    </>
  );
}
