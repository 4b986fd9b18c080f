import { useState } from 'react';
import type { DeleteRequest, Item } from '../contract.js';
import { describe, remove } from './actions.js';

type Choice = DeleteRequest['onDelete'];

const CHOICES: [Choice, string][] = [
  ['reparent', 'Move them up a level'],
  ['makeRoots', 'Make them roots'],
  ['cascade', 'Delete them too, with all below them'],
];

const showModal = (dialog: HTMLDialogElement | null) => dialog?.showModal();

export function DeleteDialog({ items, onClose }: { items: Item[]; onClose(): void }) {
  const hasChildren = items.some(({ childCount }) => childCount > 0);
  // What looks like a leaf may have been given children in another window, and 'restrict' spares them.
  const [choice, setChoice] = useState<Choice>(hasChildren ? 'reparent' : 'restrict');
  return (
    <dialog ref={showModal} className="card" aria-labelledby="question" onClose={onClose}>
      <form method="dialog" onSubmit={() => remove(items, choice)}>
        <h2 id="question">Delete {describe(items)}?</h2>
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
