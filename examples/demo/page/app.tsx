import { focusTree, search, showMore } from './browsing.js';
import { listCommands } from './commands.js';
import { Link, SidePanel } from './side-panel.js';
import { useStore } from './store.js';
import { NOT_IN_SEARCH } from './targets.js';
import { TreeView } from './tree-view.js';

export function App() {
  const state = useStore();
  return (
    <>
      <main className="card">
        <div className="toolbar">
          {listCommands(state).map(({ label, icon = label, run, isIdle = !run }) => (
            // A `disabled` button would drop the keyboard's focus.
            <button key={label} type="button" title={label} aria-label={label} aria-disabled={isIdle} onClick={run}>
              {icon}
            </button>
          ))}
          <input
            type="search"
            aria-label="Search"
            placeholder="Search"
            maxLength={200}
            value={state.query}
            onChange={(event) => search(event.target.value)}
            onKeyDown={({ key, nativeEvent }) => key === 'Enter' && !nativeEvent.isComposing && focusTree()}
          />
        </div>
        <TreeView />
        <p className="status" role="alert" data-error hidden={!state.isCutOff}>
          Not connected, so changes in other windows do not show. Trying again…
        </p>
        <Status />
      </main>
      <SidePanel />
      {state.dialog}
    </>
  );
}

function Status() {
  const { view, query, notice, loadError, oldKeys } = useStore();
  const found = view?.search;
  const lit = notice && oldKeys.size > 0 && 'The lit rows have new keys.';
  const matches = found && `Matches: ${found.shownCount} shown of ${found.matchCount}. ${notice ? '' : NOT_IN_SEARCH}`;
  const told = notice?.isError ? notice.text : [notice?.text, lit, loadError ?? matches].filter(Boolean).join(' ');
  return (
    <div className="status" data-error={!!loadError || notice?.isError}>
      <output>{told || (view ? 'Drag a row, and watch which keys change.' : 'Loading…')}</output>
      {loadError && <Link label="Load again" run={() => search(query)} />}
      {found && found.shownCount < found.matchCount && <Link label="Show more" run={showMore} />}
    </div>
  );
}
