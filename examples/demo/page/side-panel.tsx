import { focusTree, select, showMore } from './browsing.js';
import { restore } from './editing.js';
import { lineage, type Row } from './rows.js';
import { useStore } from './store.js';

const SHORTCUTS = {
  'Select, close and open': '↑ ↓ ← →',
  'Select several': 'Shift ↑ ↓',
  Move: 'Alt ↑ ↓ ← →',
  'Undo, redo': 'Ctrl Z, Ctrl Y',
  'Add, rename, delete': '+, Enter, Del',
  Search: '/',
};

export function SidePanel() {
  const { selected } = useStore();
  const [first, second] = selected;
  const hint = second ? `${selected.length} nodes are selected. Drag one to move them all.` : 'Select a node.';
  return (
    <aside>
      <section className="card" aria-label="Selected node">
        {first && !second ? <NodeDetails row={first} /> : <p>{hint}</p>}
      </section>
      <Trash />
      <section className="card" aria-label="Keyboard">
        <Terms values={SHORTCUTS} />
      </section>
    </aside>
  );
}

/** A button that may be gone after its click, and so hands the focus to the tree. */
export function Link({ label, text = label, run }: { label: string; text?: string; run(): void }) {
  function onClick(): void {
    run();
    focusTree();
  }
  return (
    <button type="button" className="link" aria-label={label} onClick={onClick}>
      {text}
    </button>
  );
}

function Terms({ values }: { values: Record<string, string | number> }) {
  return Object.entries(values).map(([term, value]) => (
    <p key={term} className="pair">
      {term} <code>{value}</code>
    </p>
  ));
}

function NodeDetails({ row }: { row: Row }) {
  const { name, key, nextKey, sortKey, depth, childCount } = row;
  return (
    <>
      <nav aria-label="Breadcrumbs">
        {lineage(row.parent).map((above) => (
          <Link key={above._id} label={above.name} run={() => select(above)} />
        ))}
        <b aria-current>{name}</b>
      </nav>
      <h2>
        Key <code>{key}</code>
      </h2>
      <p>
        Every descendant has a key between <code>{key}</code> and <code>{nextKey}</code>, so one sort gives the whole
        tree in order.
      </p>
      <Terms values={{ Depth: depth, Children: childCount, 'Sort key': sortKey }} />
    </>
  );
}

function Trash() {
  const { view, limit } = useStore();
  return (
    <section className="card trash" aria-label="Trash">
      <h2>Trash</h2>
      {view?.trash.length === 0 && <p>Deleted nodes wait here.</p>}
      {view?.trash.map(({ id, name, size }) => (
        <div key={id} className="pair">
          {size > 1 ? `${name}, with ${(size - 1).toLocaleString('en')} below` : name}
          <Link label={`Restore ${name}`} text="Restore" run={() => restore(id, name)} />
        </div>
      ))}
      {view?.trash.length === limit && <Link label="Show older" run={showMore} />}
    </section>
  );
}
