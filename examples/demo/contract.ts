/** What the page and the server send each other. The server checks requests by these schemas; the page takes their types. */
import { z } from 'zod';
import { problemWithName } from './names.js';

const Id = z.string().regex(/^[0-9a-f]{24}$/, 'Expected the id of a node');
const Ids = z.array(Id).min(1);
const Parent = Id.nullable();
const Count = z.int().positive();
const Name = z
  .string()
  .trim()
  .refine((name) => !problemWithName(name), { error: ({ input }) => problemWithName(`${input}`) });
// A neighbour, unlike an index, still means the same place after somebody else has changed the tree.
// The parent is always named, so that the move is refused if the neighbour has left it.
const Target = z.union([
  z.strictObject({ parent: Parent, before: Id }),
  z.strictObject({ parent: Parent, after: Id }),
  z.strictObject({ parent: Parent }),
]);

/** The body of each request, by its path under `/api/`. */
export const requests = {
  tree: z.strictObject({
    open: z.array(Id).optional(),
    reveal: z.array(Id).default([]),
    search: Name.refine((text) => !text.includes('\0'), 'A search cannot hold NUL').optional(),
    limit: Count.default(100),
  }),
  count: z.strictObject({ ids: Ids }),
  add: z.strictObject({ id: Id, name: Name, parent: Parent }),
  rename: z.strictObject({ id: Id, name: Name, oldName: z.string() }),
  move: z.strictObject({ ids: Ids, target: Target }),
  delete: z.strictObject({ ids: Ids, onDelete: z.enum(['cascade', 'reparent', 'makeRoots', 'restrict']) }),
  restore: z.strictObject({ id: Id }),
  undo: z.strictObject({ seqs: z.array(Count).min(1) }),
};

export type Path = keyof typeof requests;
export type Body<P extends Path> = z.output<(typeof requests)[P]>;
/** A change answers with the numbers of its entries in the history. There are none if it changed nothing. */
export type Answer<P extends Path> = P extends 'tree' ? View : P extends 'count' ? number : number[];

export interface Branch {
  _id: string;
  name: string;
  /** `nv/dv`, such as `'5/2'`. */
  key: string;
  /** `snv/sdv`, the key of the next sibling's slot. */
  nextKey: string;
  sortKey: string;
  childCount: number;
  /** Empty until the page asks for them. */
  children: Branch[];
}

export interface View {
  /** The view holds every change up to this entry of the history. */
  seq: number;
  /** In a search, the first matches under their ancestors. Branches that hold an exact name come first. */
  roots: Branch[];
  search?: { text: string; bestId?: string; shownCount: number; matchCount: number };
  trash: { id: string; name: string; size: number }[];
}
