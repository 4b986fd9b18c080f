/** What the page and the server send each other. The server checks requests by these schemas; the page takes their types. */
import { z } from 'zod';

export const Id = z.string().regex(/^[0-9a-f]{24}$/, 'Expected the id of a node');
const Ids = z.array(Id).min(1);
const Name = z.string().trim().min(1, 'A name cannot be empty').max(200, 'A name has at most 200 characters');

export const TreeRequest = z.strictObject({ open: z.array(Id).optional() });
export const SearchRequest = z.strictObject({
  text: Name.refine((text) => !text.includes('\0'), 'A search cannot hold NUL'),
});
export const AddRequest = z.strictObject({ name: Name, parent: Id.nullable() });
export const RenameRequest = z.strictObject({ name: Name });
export const DeleteRequest = z.strictObject({
  ids: Ids,
  onDelete: z.enum(['cascade', 'reparent', 'makeRoots', 'restrict']),
});
export const MoveRequest = z.strictObject({
  ids: Ids,
  // A neighbour, unlike an index, still means the same place after somebody else has changed the tree.
  target: z.union(
    [z.strictObject({ before: Id }), z.strictObject({ after: Id }), z.strictObject({ parent: Id.nullable() })],
    'Expected one of before, after and parent',
  ),
});

export type TreeRequest = z.infer<typeof TreeRequest>;
export type AddRequest = z.infer<typeof AddRequest>;
export type RenameRequest = z.infer<typeof RenameRequest>;
export type DeleteRequest = z.infer<typeof DeleteRequest>;
export type MoveRequest = z.infer<typeof MoveRequest>;

export interface Item {
  id: string;
  name: string;
  /** `nv/dv`, such as `'5/2'`. */
  key: string;
  childCount: number;
}

export interface Branch extends Item {
  /** Empty until the page asks for them. */
  children: Branch[];
}

export interface SearchResult {
  /** The first matches, under their ancestors. */
  roots: Branch[];
  shownCount: number;
  matchCount: number;
}

export interface Details extends Item {
  ancestors: Item[];
  /** `snv/sdv`, the key of the next sibling's slot. */
  nextKey: string;
  sortKey: string;
}

export interface Refusal {
  code: string;
  message: string;
}
