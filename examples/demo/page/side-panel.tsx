import { focusTree, select } from './actions.js';
import { lineage, type Row } from './rows.js';
import { rowsOf, useStore } from './store.js';

const SHORTCUTS = [
  ['↑ ↓ ← →', 'Select, close and open'],
  ['Shift ↑ ↓', 'Select several'],
  ['Alt ↑ ↓ ← →', 'Move'],
  ['Ctrl Z', 'Undo a move'],
  ['Ctrl Shift Z', 'Redo'],
  ['+', 'Add a child'],
  ['Enter', 'Rename'],
  ['Delete', 'Delete'],
  ['/', 'Search'],
];

export function SidePanel() {
  const selected = rowsOf(useStore().selectedIds);
  const [only, another] = selected;
  return (
    <aside>
      <section className="card" aria-label="Selected node">
        {only && !another ? (
          <NodeDetails row={only} />
        ) : (
          <p>
            {only
              ? `${selected.length} nodes are selected. Drag one to move them all.`
              : 'Select a node to see its key.'}
          </p>
        )}
      </section>
      <section className="card" aria-label="Keyboard">
        <dl>
          {SHORTCUTS.map(([keys, effect]) => (
            <div key={keys}>
              <dt>{effect}</dt>
              <dd>
                <kbd>{keys}</kbd>
              </dd>
            </div>
          ))}
        </dl>
      </section>
    </aside>
  );
}

function goTo(row: Row): void {
  select(row);
  focusTree();
}

function NodeDetails({ row }: { row: Row }) {
  const { name, key, nextKey, sortKey, depth, childCount } = row;
  return (
    <>
      <nav aria-label="Breadcrumbs">
        {lineage(row.parent).map((above) => (
          <button key={above.id} type="button" className="crumb" onClick={() => goTo(above)}>
            {above.name}
          </button>
        ))}
        <span aria-current>{name}</span>
      </nav>
      <h2>
        Key <code className="key">{key}</code>
      </h2>
      <p>
        Every descendant has a key between <code>{key}</code> and <code>{nextKey}</code>, so one sort gives the whole
        tree in order.
      </p>
      <dl>
        {Object.entries({ Depth: depth, Children: childCount, 'Sort key': sortKey }).map(([term, value]) => (
          <div key={term}>
            <dt>{term}</dt>
            <dd>
              <code>{value}</code>
            </dd>
          </div>
        ))}
      </dl>
    </>
  );
}
