/** What the page and the server send each other. The server checks requests by these schemas; the page takes their types. */
import { z } from 'zod';
import { problemWithName } from './names.js';

export const Id = z.string().regex(/^[0-9a-f]{24}$/, 'Expected the id of a node');
const Ids = z.array(Id).min(1);
const Parent = Id.nullable();
const Name = z
  .string()
  .trim()
  .refine((name) => !problemWithName(name), { error: ({ input }) => problemWithName(`${input}`) });

export const TreeRequest = z.strictObject({ open: z.array(Id).optional() });
export const SearchRequest = z.strictObject({
  text: Name.refine((text) => !text.includes('\0'), 'A search cannot hold NUL'),
  limit: z.coerce.number().int().positive(),
});
export const AddRequest = z.strictObject({ name: Name, parent: Parent });
export const RenameRequest = z.strictObject({ name: Name });
export const CountRequest = z.strictObject({ ids: Ids });
export const DeleteRequest = z.strictObject({
  ids: Ids,
  onDelete: z.enum(['cascade', 'reparent', 'makeRoots', 'restrict']),
});
export const MoveRequest = z.strictObject({
  ids: Ids,
  // A neighbour, unlike an index, still means the same place after somebody else has changed the tree.
  // The parent is always named, so that the move is refused if the neighbour has left it.
  target: z.union([
    z.strictObject({ parent: Parent, before: Id }),
    z.strictObject({ parent: Parent, after: Id }),
    z.strictObject({ parent: Parent }),
  ]),
});
export const UndoRequest = z.strictObject({ seq: z.int().positive() });

export type TreeRequest = z.infer<typeof TreeRequest>;
export type AddRequest = z.infer<typeof AddRequest>;
export type RenameRequest = z.infer<typeof RenameRequest>;
export type DeleteRequest = z.infer<typeof DeleteRequest>;
export type MoveRequest = z.infer<typeof MoveRequest>;
export type UndoRequest = z.infer<typeof UndoRequest>;

export interface Item {
  id: string;
  name: string;
  /** `nv/dv`, such as `'5/2'`. */
  key: string;
  /** `snv/sdv`, the key of the next sibling's slot. */
  nextKey: string;
  sortKey: string;
  childCount: number;
}

export interface Branch extends Item {
  /** Empty until the page asks for them. */
  children: Branch[];
}

export interface SearchResult {
  /** The first matches, under their ancestors. Branches that hold an exact name come first. */
  roots: Branch[];
  bestId?: string;
  shownCount: number;
  matchCount: number;
}

export interface Moved {
  /** The number of the move's entry in the history. Absent if the nodes were in that place already. */
  seq?: number;
  /** The nodes that must be open for the moved ones to be seen. */
  ancestorIds: string[];
}

export interface Refusal {
  code: string;
  message: string;
}
