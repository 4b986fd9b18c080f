/** Goes through nested output, such as that of `getTree`. */

import type { Fields } from '../engine/store/values.js';
import { invalidOption, TreeError } from '../errors.js';
import { checkOptions, isString } from '../mongoose/arguments.js';
// Not from the folder's index, which loads modules that a browser lacks.
import { isDocument, modelOf } from '../mongoose/internals/documents.js';
import { SETTINGS, settingsOf } from '../mongoose/settings.js';

/** One stop of {@link walkTree}. */
export interface TreeVisit<Node> {
  node: Node;
  /** 0 for the nodes that were passed in. */
  depth: number;
  /** Outermost first. */
  ancestors: Node[];
  /** The node's rank at each level, such as `'1.3.2'`. */
  outline: string;
}

export interface WalkOptions {
  /** The name of the nested array. Documents know their own; for plain objects the default is `'children'`. */
  childrenField?: string;
}

function childrenOf(node: Fields, childrenField: string | undefined): Fields[] {
  const isOurs = isDocument(node) && SETTINGS in modelOf(node);
  const field = childrenField ?? (isOurs ? settingsOf(modelOf(node)).childrenField : 'children');
  return ((node as Fields)[field] ?? []) as Fields[];
}

/** `isLast` tells, for each level down to the node, whether it is the last among its siblings. */
export function* visit(
  nested: unknown,
  childrenField: string | undefined,
): Generator<TreeVisit<Fields> & { isLast: boolean[] }> {
  const levels = [{ nodes: (nested == null ? [] : [nested].flat()) as Fields[], rank: 0 }];
  for (let level = levels.at(-1); level; level = levels.at(-1)) {
    if (level.rank === level.nodes.length) {
      levels.pop();
      continue;
    }
    const node = level.nodes[level.rank++];
    const ancestors = levels.slice(0, -1).map(({ nodes, rank }) => nodes[rank - 1] as Fields);
    if (typeof node !== 'object' || node === null || node instanceof Promise) {
      throw invalidOption('A nested tree is a node or an array of nodes, as getTree() resolves to.');
    }
    if (ancestors.includes(node)) throw new TreeError('TREE_CYCLE', 'A node contains itself. Pass a tree.', [node._id]);
    const outline = levels.map(({ rank }) => rank).join('.');
    yield {
      node,
      depth: ancestors.length,
      ancestors,
      outline,
      isLast: levels.map(({ nodes, rank }) => rank === nodes.length),
    };
    levels.push({ nodes: childrenOf(node, childrenField), rank: 0 });
  }
}

/** Visits a nested tree, or an array of them, in display order. Throws `TREE_INVALID_OPTION`. No query. */
export function walkTree<Node extends object>(
  nested: Node | readonly Node[] | null,
  options?: WalkOptions,
): Generator<TreeVisit<Node>> {
  const { childrenField } = checkOptions('walkTree()', options, { childrenField: isString });
  return (function* () {
    for (const { isLast: _, ...stop } of visit(nested, childrenField)) yield stop as TreeVisit<Node>;
  })();
}
