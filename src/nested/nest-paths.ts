import type { Fields } from '../engine/store/values.js';
import { invalidOption } from '../errors.js';
import { checkOptions, isString } from '../mongoose/arguments.js';

/** A node of {@link nestPaths}' result. */
export type PathNode<Name, Field extends string, Children extends string> = Record<Field, Name> & {
  [Key in Children]: PathNode<Name, Field, Children>[];
};

export interface PathOptions<Field, Children> {
  /** The field that gets each name. The default is `'name'`. */
  field?: Field;
  /** The name of the nested array. The default is `'children'`. */
  childrenField?: Children;
}

const isName = (name: unknown) => typeof name === 'string' || Number.isFinite(name);

/**
 * Turns `[['A', 'B'], ['A', 'C']]` into nested input for `importTree` or `syncTree`, in order of first mention. Throws
 * `TREE_INVALID_OPTION`. No query.
 */
export function nestPaths<
  Name extends string | number = string,
  Field extends string = 'name',
  Children extends string = 'children',
>(paths: readonly (readonly Name[])[], options?: PathOptions<Field, Children>): PathNode<Name, Field, Children>[] {
  const checks = { field: isString, childrenField: isString };
  const { field = 'name', childrenField = 'children' } = checkOptions('nestPaths()', options, checks);
  if (field === childrenField) throw invalidOption('The options field and childrenField of nestPaths() must differ.');
  if (!Array.isArray(paths)) throw invalidOption("nestPaths() takes an array of paths, such as [['Books', 'Poetry']].");

  interface Family {
    readonly nodes: Fields[];
    readonly byName: Map<unknown, Family>;
  }
  const roots: Family = { nodes: [], byName: new Map() };
  for (const [index, path] of paths.entries()) {
    if (!Array.isArray(path) || !Array.from(path).every(isName))
      throw invalidOption(`paths[${index}] must be an array of strings or numbers, such as ['Books', 'Poetry'].`);
    let family = roots;
    for (const name of path) {
      if (!family.byName.has(name)) {
        const nodes: Fields[] = [];
        family.byName.set(name, { nodes, byName: new Map() });
        family.nodes.push({ [field]: name, [childrenField]: nodes });
      }
      family = family.byName.get(name) as Family;
    }
  }
  return roots.nodes as PathNode<Name, Field, Children>[];
}
