/** The dialogs that ask for a name or confirm a delete. Each keeps the nodes for which it was opened. */
import { type ReactNode, type SyntheticEvent, useEffect, useState } from 'react';
import { flushSync } from 'react-dom';
import type { Body } from '../contract.js';
import { problemWithName } from '../names.js';
import { focusTree } from './browsing.js';
import { send } from './client.js';
import { add, remove, rename } from './editing.js';
import { describe, idsOf, type Row } from './rows.js';
import { state, update } from './store.js';

export function askToAdd(parent?: Row): void {
  const id = crypto.randomUUID().replaceAll('-', '').slice(0, 24);
  const title = parent ? `Add a child to “${parent.name}”` : 'Add a root';
  update({ dialog: <NameDialog title={title} name="" save={(name) => add(id, name, parent)} /> });
}

export const askToRename = (row: Row) =>
  update({ dialog: <NameDialog title={`Rename “${row.name}”`} name={row.name} save={(name) => rename(row, name)} /> });

export const askToDelete = (rows: Row[]) => update({ dialog: <DeleteDialog rows={rows} /> });

function open(dialog: HTMLDialogElement | null): void {
  dialog?.showModal();
  dialog?.querySelector<HTMLInputElement>('[type=text]')?.select();
}

function close(): void {
  // The tree can take the focus only once the dialog is gone.
  flushSync(() => update({ dialog: undefined }));
  focusTree();
}

function Dialog(props: { title: string; verb: string; onSubmit(event: SyntheticEvent): void; children: ReactNode }) {
  // A press outside the form, such as the second half of a double click, must not take the focus from it.
  const keepFocus = (event: SyntheticEvent) => event.target === event.currentTarget && event.preventDefault();
  return (
    <dialog ref={open} className="card" aria-label={props.title} onCancel={close} onMouseDown={keepFocus}>
      <form onSubmit={props.onSubmit}>
        <h2>{props.title}</h2>
        {props.children}
        <footer>
          <button type="submit">{props.verb}</button>
          <button type="button" onClick={close}>
            Cancel
          </button>
        </footer>
      </form>
    </dialog>
  );
}

/** It stays open until the name is saved, so a failure loses no typing, and Enter repeats the same request. */
function NameDialog(props: { title: string; name: string; save(name: string): Promise<Error | undefined> }) {
  const [text, setText] = useState(props.name);
  const [problem, setProblem] = useState<string>();
  const [isSaving, setSaving] = useState(false);
  async function submit(event: SyntheticEvent): Promise<void> {
    event.preventDefault();
    if (isSaving) return;
    const { dialog } = state;
    setSaving(true);
    const refusal = problemWithName(text.trim()) ?? (await props.save(text.trim()))?.message;
    setSaving(false);
    setProblem(refusal);
    if (!refusal && state.dialog === dialog) close();
  }
  return (
    <Dialog title={props.title} verb={isSaving ? 'Saving…' : 'Save'} onSubmit={submit}>
      <input type="text" aria-label="Name" value={text} readOnly={isSaving} onChange={(e) => setText(e.target.value)} />
      {problem && <p role="alert">{problem}</p>}
    </Dialog>
  );
}

type Choice = Body<'delete'>['onDelete'];

const CHOICES: [Choice, string][] = [
  ['reparent', 'Move them up a level'],
  ['makeRoots', 'Make them roots'],
  ['cascade', 'Delete them too, with all below them'],
];

function DeleteDialog({ rows }: { rows: Row[] }) {
  const [count, setCount] = useState(0);
  const [choice, setChoice] = useState<Choice>('reparent');
  // The count only informs, so the dialog does without it if the request fails.
  useEffect(() => void send('count', { ids: idsOf(rows) }).then(setCount, () => {}), [rows]);
  const hasChildren = count > 0 || rows.some(({ childCount }) => childCount > 0);
  function submit(event: SyntheticEvent): void {
    event.preventDefault();
    // What looks like a leaf may have been given children in another window, and 'restrict' spares them.
    remove(rows, hasChildren ? choice : 'restrict');
    close();
  }
  return (
    <Dialog title={`Delete ${describe(rows)}?`} verb="Delete" onSubmit={submit}>
      {rows.length > 1 && <p className="names">{rows.map(({ name }) => `“${name}”`).join(', ')}</p>}
      {count > 0 && <p>{count === 1 ? '1 node lies' : `${count.toLocaleString('en')} nodes lie`} below.</p>}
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
    </Dialog>
  );
}
