import { useEffect, useRef } from 'react';
import { focusTree, search } from './actions.js';
import { listCommands, nameOfKey } from './commands.js';
import { DeleteDialog } from './delete-dialog.js';
import { refresh } from './loading.js';
import { NOT_IN_SEARCH } from './moving.js';
import { SidePanel } from './side-panel.js';
import { PAGE_OF_MATCHES, state, useStore } from './store.js';
import { TreeView } from './tree-view.js';

const HINT = 'Drag a row, and watch which keys change.';

export function App() {
  const { query, deleting } = useStore();
  const searchBox = useRef<HTMLInputElement>(null);

  useEffect(() => {
    function onKeyDown(event: KeyboardEvent) {
      if (state.deleting || state.isPressed || event.target instanceof HTMLInputElement) return;
      const key = nameOfKey(event);
      const others: Record<string, () => void> = {
        '/': () => searchBox.current?.select(),
        Escape: () => search(''),
      };
      const run = listCommands().find(({ keys }) => keys.includes(key))?.run ?? others[key];
      if (run) event.preventDefault();
      run?.();
    }
    addEventListener('keydown', onKeyDown);
    return () => removeEventListener('keydown', onKeyDown);
  }, []);

  return (
    <>
      <main className="card">
        <div className="toolbar">
          {listCommands().map(({ label, icon, run, isIdle }) => (
            // A `disabled` button would drop the keyboard's focus.
            <button
              key={label}
              type="button"
              title={label}
              aria-label={label}
              aria-disabled={!run || isIdle}
              onClick={run}
            >
              {icon ?? label}
            </button>
          ))}
          <input
            ref={searchBox}
            type="search"
            aria-label="Search"
            placeholder="Search"
            maxLength={200}
            value={query}
            onChange={(event) => search(event.target.value)}
            onKeyDown={({ key, nativeEvent }) => key === 'Enter' && !nativeEvent.isComposing && focusTree()}
          />
        </div>
        <TreeView />
        <Status />
      </main>
      <SidePanel />
      {deleting && <DeleteDialog rows={deleting} />}
    </>
  );
}

function Status() {
  const { roots, search: found, query, limit, notice, loadError, oldKeys } = useStore();
  const lit = notice && !notice.isError && oldKeys.size > 0 ? ' The lit rows have new keys.' : '';
  const told = notice && `${notice.text}${lit}`;
  const matches = found && `Matches: ${found.shownCount} shown of ${found.matchCount}. ${NOT_IN_SEARCH}`;
  const hasMore = found && found.shownCount < found.matchCount;
  return (
    <div className="status" data-error={!!loadError || notice?.isError}>
      <output>{notice?.isError ? told : (loadError ?? told ?? matches ?? (roots ? HINT : 'Loading…'))}</output>
      {(loadError || hasMore) && (
        <button
          type="button"
          onClick={() => {
            focusTree();
            if (loadError) refresh();
            else search(query, limit + PAGE_OF_MATCHES);
          }}
        >
          {loadError ? 'Try again' : 'Show more'}
        </button>
      )}
    </div>
  );
}
