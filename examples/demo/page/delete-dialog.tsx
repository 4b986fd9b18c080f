import { useEffect, useState } from 'react';
import type { DeleteRequest } from '../contract.js';
import { focusTree, remove } from './actions.js';
import { client } from './client.js';
import { describe, type Row } from './rows.js';
import { update } from './store.js';

type Choice = DeleteRequest['onDelete'];

const CHOICES: [Choice, string][] = [
  ['reparent', 'Move them up a level'],
  ['makeRoots', 'Make them roots'],
  ['cascade', 'Delete them too, with all below them'],
];

const showModal = (dialog: HTMLDialogElement | null) => dialog?.showModal();

function onClose(): void {
  update({ deleting: undefined });
  focusTree();
}

function tellCount(count: number | 'counting' | 'failed'): string {
  if (count === 'counting') return 'Counting the nodes below…';
  if (count === 'failed') return 'The nodes below could not be counted.';
  return count === 1 ? '1 node lies below.' : `${count.toLocaleString('en')} nodes lie below.`;
}

export function DeleteDialog({ rows }: { rows: Row[] }) {
  const [count, setCount] = useState<Parameters<typeof tellCount>[0]>('counting');
  const [choice, setChoice] = useState<Choice>('reparent');
  useEffect(() => {
    client.countBelow(rows.map(({ id }) => id)).then(setCount, () => setCount('failed'));
  }, [rows]);
  const hasChildren = rows.some(({ childCount }) => childCount > 0) || Number(count) > 0;
  return (
    <dialog ref={showModal} className="card" aria-labelledby="question" onClose={onClose}>
      {/* What looks like a leaf may have been given children in another window, and 'restrict' spares them. */}
      <form method="dialog" onSubmit={() => remove(rows, hasChildren ? choice : 'restrict')}>
        <h2 id="question">Delete {describe(rows)}?</h2>
        {rows.length > 1 && <p className="names">{rows.map(({ name }) => `“${name}”`).join(', ')}</p>}
        <p>{tellCount(count)}</p>
        {hasChildren && (
          <fieldset>
            <legend>What happens to the children?</legend>
            {CHOICES.map(([value, label]) => (
              <label key={value}>
                <input type="radio" name="choice" checked={value === choice} onChange={() => setChoice(value)} />
                {label}
              </label>
            ))}
          </fieldset>
        )}
        <footer>
          <button type="submit" className="danger">
            Delete
          </button>
          <button type="button" onClick={({ currentTarget }) => currentTarget.closest('dialog')?.close()}>
            Cancel
          </button>
        </footer>
      </form>
    </dialog>
  );
}
