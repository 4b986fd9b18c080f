/** The commands, from which the toolbar and the keyboard's shortcuts are both made. */
import type { KeyboardEvent as ReactKeyboardEvent } from 'react';
import { select, selectUpTo, toggle } from './actions.js';
import { stacks, step, takeBack } from './moving.js';
import { add, rename } from './naming.js';
import { ROW_HEIGHT } from './rows.js';
import { rowsOf, state, update } from './store.js';
import { type Direction, targetOfStep } from './targets.js';

interface Command {
  label: string;
  icon?: string;
  keys: string[];
  /** Undefined while the command has nothing to act on. */
  run?: () => void;
  /** Set where the command would do nothing now, though it may once the changes under way are done. */
  isIdle?: boolean;
}

export function listCommands(): Command[] {
  const selected = rowsOf(state.selectedIds);
  const only = selected.length === 1 ? selected[0] : undefined;
  const move = (label: string, icon: string, direction: Direction): Command => ({
    label,
    icon,
    keys: [`Alt+Arrow${direction}`],
    run: () => step(direction),
    isIdle: !!state.search || !targetOfStep(state.rows, selected, direction),
  });
  return [
    { label: 'Add root', keys: [], run: state.roots && (() => add()) },
    { label: 'Add child', keys: ['+'], run: only && (() => add(only)) },
    { label: 'Rename', keys: ['F2'], run: only && (() => rename(only)) },
    { label: 'Delete', keys: ['Delete', 'Backspace'], run: selected[0] && (() => update({ deleting: selected })) },
    move('Move up', '↑', 'Up'),
    move('Move down', '↓', 'Down'),
    move('Move out', '←', 'Left'),
    move('Move in', '→', 'Right'),
    { label: 'Undo', keys: ['Ctrl+z'], run: () => takeBack('undo'), isIdle: stacks.undo.length === 0 },
    { label: 'Redo', keys: ['Ctrl+Shift+z', 'Ctrl+y'], run: () => takeBack('redo'), isIdle: stacks.redo.length === 0 },
  ];
}

/** Names a key as the commands do, such as `Ctrl+Shift+z`. Shift is left out where it only serves to type a sign. */
export function nameOfKey({ key, altKey, ctrlKey, metaKey, shiftKey }: KeyboardEvent): string {
  if (ctrlKey || metaKey) return `Ctrl+${shiftKey ? 'Shift+' : ''}${key.toLowerCase()}`;
  return altKey ? `Alt+${key}` : key;
}

/** The keys that apply only while the tree itself has the focus. */
export function navigate(event: ReactKeyboardEvent): void {
  const { rows, activeId } = state;
  const index = rows.findIndex(({ id }) => id === activeId);
  const row = rows[index];
  if (!row || event.target !== event.currentTarget) return;
  const page = Math.floor(event.currentTarget.clientHeight / ROW_HEIGHT);
  const goTo = (to: number) => (event.shiftKey ? selectUpTo : select)(rows[Math.max(0, Math.min(to, rows.length - 1))]);
  const actions: Record<string, () => void> = {
    ArrowUp: () => goTo(index - 1),
    ArrowDown: () => goTo(index + 1),
    PageUp: () => goTo(index - page),
    PageDown: () => goTo(index + page),
    Home: () => goTo(0),
    End: () => goTo(rows.length),
    ArrowLeft: () => (row.isOpen ? toggle(row) : select(row.parent)),
    ArrowRight: () => (row.isOpen ? goTo(index + 1) : toggle(row)),
    ' ': () => toggle(row),
    Enter: () => rename(row),
  };
  const action = actions[nameOfKey(event.nativeEvent)];
  if (action) event.preventDefault();
  action?.();
}
