/** Adds and renames nodes. The text that is being typed lives in the store, and only the user discards it. */
import { flushSync } from 'react-dom';
import { problemWithName } from '../names.js';
import { client } from './client.js';
import { enqueue, save } from './loading.js';
import { DRAFT, idOf, type Row } from './rows.js';
import { type Editor, failure, opened, rowOf, state, update } from './store.js';

/** Draws the editor at once, so that it gets the very next key. An editor that is open already is kept. */
function edit(editor: Editor): void {
  flushSync(() => update({ editor: state.editor ?? editor, reveal: {} }));
  const input = document.querySelector<HTMLInputElement>('.node input');
  input?.focus({ preventScroll: true });
  if (input?.value === rowOf(editor.id)?.name) input?.select();
}

export const add = (parent?: Row) => edit({ id: DRAFT.id, parent: idOf(parent), text: '' });
export const rename = ({ id, parent, name }: Row) => edit({ id, parent: idOf(parent), text: name });
export const discard = () => update({ editor: undefined, notice: undefined });

/** Closes the editor and saves its text. Returns false, and keeps the editor, if the text is not a valid name. */
export function finish(): boolean {
  const { editor } = state;
  if (!editor) return true;
  const name = editor.text.trim();
  const problem = problemWithName(name);
  if (problem) {
    update(failure(`${problem} Correct it, or discard it with Escape.`));
    return false;
  }
  const isChanged = name !== rowOf(editor.id)?.name;
  update({ editor: undefined });
  if (isChanged) enqueue(() => saveName(editor, name).catch((error) => reopen(editor, error)));
  return true;
}

function saveName({ id, parent }: Editor, name: string): Promise<void> {
  if (id !== DRAFT.id) return save(`Renamed to “${name}”.`, () => client.rename(id, { name }));
  return save(`Added “${name}”.`, async () => {
    const added = await client.add({ name, parent });
    if (parent) opened.add(parent);
    // A search could hide the new node.
    update({ query: '' });
    return [added.id];
  });
}

/** Gives a refused name back to the user. If its node has gone, it is offered as the name of a new one. */
function reopen(editor: Editor, { message }: Error): never {
  const notSaved = `“${editor.text}” was not saved. ${message}`;
  if (state.editor) throw new Error(notSaved);
  const isGone = !rowOf(editor.id);
  edit(isGone ? { ...editor, id: DRAFT.id, parent: idOf(rowOf(editor.parent)) } : editor);
  throw new Error(`${notSaved} Enter ${isGone ? 'adds it here' : 'tries again'}, and Escape discards it.`);
}
