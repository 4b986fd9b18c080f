import { useEffect, useState } from 'react';
import type { Details, Item } from '../contract.js';
import { tree } from './actions.js';
import { client } from './client.js';

const SHORTCUTS = [
  ['↑ ↓ ← →', 'Select, close and open'],
  ['Shift ↑ ↓', 'Select several'],
  ['Alt ↑ ↓ ← →', 'Move'],
  ['+', 'Add a child'],
  ['Enter', 'Rename'],
  ['Delete', 'Delete'],
  ['/', 'Search'],
];

export function SidePanel({ selected }: { selected: Item[] }) {
  const [only, another] = selected;
  return (
    <aside>
      <section className="card" aria-label="Selected node">
        {only && !another ? (
          <NodeDetails item={only} />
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

function NodeDetails({ item }: { item: Item }) {
  const [details, setDetails] = useState<Details>();
  useEffect(() => {
    let isCurrent = true;
    client
      .details(item.id)
      .catch(() => undefined)
      .then((result) => isCurrent && setDetails(result));
    return () => {
      isCurrent = false;
    };
  }, [item]);
  if (!details) return <h2>{item.name}</h2>;

  const { name, key, nextKey, sortKey, ancestors, childCount } = details;
  return (
    <>
      <nav aria-label="Breadcrumbs">
        {ancestors.map(({ id, name }) => (
          <button key={id} type="button" className="crumb" onClick={() => tree().select(id)}>
            {name}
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
        {Object.entries({ Depth: ancestors.length, Children: childCount, 'Sort key': sortKey }).map(([term, value]) => (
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
