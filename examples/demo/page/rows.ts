/** Turns the nested tree into the flat list of rows that the page draws. */
import type { Branch } from '../contract.js';

export const ROW_HEIGHT = matchMedia('(any-pointer: coarse)').matches ? 44 : 32;
export const INDENT = 22;

export interface Row extends Branch {
  parent?: Row;
  depth: number;
  isOpen: boolean;
}

export const idOf = (row?: Row) => row?._id ?? null;
export const idsOf = (rows: Row[]) => rows.map(({ _id }) => _id);
/** The row and its ancestors, root first. */
export const lineage = (row?: Row): Row[] => (row ? [...lineage(row.parent), row] : []);
export const describe = (rows: Row[]) => (rows.length === 1 ? `“${rows[0]?.name}”` : `${rows.length} nodes`);

/** A node whose children have not arrived counts as closed, so a click on it asks for them again. */
export function listRows(branches: Branch[], wantsOpen = (_id: string) => true, parent?: Row): Row[] {
  return branches.flatMap((branch) => {
    const isOpen = branch.children.length > 0 && wantsOpen(branch._id);
    const row = { ...branch, parent, depth: parent ? parent.depth + 1 : 0, isOpen };
    return [row, ...listRows(isOpen ? branch.children : [], wantsOpen, row)];
  });
}
