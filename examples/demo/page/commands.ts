/** The commands, from which the toolbar and the keyboard's shortcuts are both made. */
import { search } from './browsing.js';
import { askToAdd, askToDelete, askToRename } from './dialogs.js';
import { nudge, stacks, takeBack } from './editing.js';
import { type State, state } from './store.js';
import { type Direction, targetOfStep } from './targets.js';

/** `run` is undefined while there is nothing to act on. An idle command may act once the changes under way are done. */
type Command = { label: string; icon?: string; keys: string[]; run?: () => void; isIdle?: boolean };

export function listCommands({ view, rows, selected }: State): Command[] {
  const only = selected.length === 1 ? selected[0] : undefined;
  const move = (label: string, icon: string, direction: Direction): Command => {
    const isIdle = !!view?.search || !targetOfStep(rows, selected, direction);
    return { label, icon, keys: [`Alt+Arrow${direction}`], run: () => nudge(direction), isIdle };
  };
  return [
    { label: 'Add root', keys: [], run: view && (() => askToAdd()) },
    { label: 'Add child', keys: ['+'], run: only && (() => askToAdd(only)) },
    { label: 'Rename', keys: ['F2', 'Enter'], run: only && (() => askToRename(only)) },
    { label: 'Delete', keys: ['Delete', 'Backspace'], run: selected[0] && (() => askToDelete(selected)) },
    move('Move up', '↑', 'Up'),
    move('Move down', '↓', 'Down'),
    move('Move out', '←', 'Left'),
    move('Move in', '→', 'Right'),
    { label: 'Undo', keys: ['Ctrl+z'], run: () => takeBack('undo'), isIdle: stacks.undo.length === 0 },
    { label: 'Redo', keys: ['Ctrl+Shift+z', 'Ctrl+y'], run: () => takeBack('redo'), isIdle: stacks.redo.length === 0 },
  ];
}

/** Names a key as the commands do, such as `Ctrl+Shift+z`. Shift is left out where it only serves to type a sign. */
function nameOfKey({ key, altKey, ctrlKey, metaKey, shiftKey }: KeyboardEvent): string {
  if (ctrlKey || metaKey) return `Ctrl+${shiftKey ? 'Shift+' : ''}${key.toLowerCase()}`;
  return altKey ? `Alt+${key}` : key;
}

const OTHER_KEYS: Record<string, () => void> = {
  '/': () => document.querySelector<HTMLInputElement>('[type=search]')?.select(),
  Escape: () => search(''),
};

export function runShortcut(event: KeyboardEvent): void {
  const key = nameOfKey(event);
  // A text box takes all keys for itself, and a button takes Enter.
  if (state.dialog || state.drag || (event.target as Element).closest(key === 'Enter' ? 'input, button' : 'input'))
    return;
  const run = listCommands(state).find(({ keys }) => keys.includes(key))?.run ?? OTHER_KEYS[key];
  if (run) event.preventDefault();
  run?.();
}
