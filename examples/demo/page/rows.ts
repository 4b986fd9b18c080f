/** Turns the nested tree into the flat list of rows that the page draws. */
import type { Branch } from '../contract.js';

export const ROW_HEIGHT = 32;
export const INDENT = 22;

export interface Row extends Branch {
  parent?: Row;
  depth: number;
  isOpen: boolean;
}

/** The row in which the name of a new node is typed. The server hears of the node only once it has a name. */
export const DRAFT: Branch = { id: 'draft', name: '', key: '', nextKey: '', sortKey: '', childCount: 0, children: [] };

export const idOf = (row?: Row) => row?.id ?? null;
export const flatten = (branches: Branch[]): Branch[] => branches.flatMap((each) => [each, ...flatten(each.children)]);
/** The row and its ancestors, root first. */
export const lineage = (row?: Row): Row[] => (row ? [...lineage(row.parent), row] : []);
export const describe = (rows: Branch[]) => (rows.length === 1 ? `“${rows[0]?.name}”` : `${rows.length} nodes`);

/** A node whose children have not arrived counts as closed, so a click on it asks for them again. */
export function listRows(roots: Branch[], wantsOpen: (id: string) => boolean, draftParent?: string | null): Row[] {
  const rows: Row[] = [];
  function visit(branches: Branch[], parent?: Row): void {
    for (const branch of draftParent === idOf(parent) ? [...branches, DRAFT] : branches) {
      const isOpen = branch.children.length > 0 && wantsOpen(branch.id);
      const row = { ...branch, parent, depth: parent ? parent.depth + 1 : 0, isOpen };
      rows.push(row);
      visit(isOpen ? branch.children : [], row);
    }
  }
  visit(roots);
  return rows;
}
