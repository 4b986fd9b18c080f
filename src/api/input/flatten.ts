import { invalidOption, locate, TreeError } from '../../errors.js';
import type { CallOptions } from '../../model/arguments.js';
import { type AnyModel, isDocument, valueAt } from '../../model/internals/index.js';
import { fieldOf, parentIdFrom } from '../../model/references.js';
import { type Settings, settingsOf } from '../../model/settings.js';
import { isSameParent } from '../../model/translate.js';
import { type Fields, parentOrNull } from '../../store/values.js';

export interface Flat {
  /** Every parent before its children, and siblings in their order. */
  readonly items: { node: Fields; parent: number | undefined; index: number }[];
  /** An item's place in the nested input. */
  describe(item: number): string;
}

/** Lists nested input without recursion. Input that is too deep or contains itself is refused. */
function flatten(call: string, nodes: unknown, { childrenField, maxDepth }: Settings): Flat {
  const items: Flat['items'] = [];
  const describe = (item: number) => {
    const steps: number[] = [];
    for (let at: number | undefined = item; at !== undefined; at = items[at]?.parent)
      steps.unshift(items[at]?.index as number);
    const shown = steps.length > 12 ? [...steps.slice(0, 6), '…', ...steps.slice(-5)] : steps;
    return `nodes[${shown.join(`].${childrenField}[`)}]`;
  };
  const isAbove = (node: Fields, item: number | undefined) => {
    for (let at = item; at !== undefined; at = items[at]?.parent) if (items[at]?.node === node) return true;
    return false;
  };

  const seen = new Set<unknown>();
  const pending: { node: Fields; parent: number | undefined; index: number; level: number }[] = [];
  const queue = (children: Fields[], parent: number | undefined, level: number) => {
    for (let index = children.length - 1; index >= 0; index--)
      pending.push({ node: children[index] as Fields, parent, index, level });
  };
  queue(Array.isArray(nodes) ? nodes : [nodes], undefined, 1);
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { node, parent, index, level } = next;
    const item = items.push({ node, parent, index }) - 1;
    const refuse = (error: Error) => locate(error, describe(item));
    if (typeof node !== 'object' || node === null || Array.isArray(node))
      throw refuse(invalidOption(`${call}() takes an object for each node.`));
    if (seen.has(node) && isAbove(node, parent))
      throw refuse(new TreeError('TREE_CYCLE', 'This node contains itself. Pass a tree.'));
    if (level > maxDepth)
      throw refuse(
        new TreeError('TREE_LIMIT', `The input is deeper than the ${maxDepth} levels that the maxDepth option allows.`),
      );
    const children = (isDocument(node) ? valueAt(node, childrenField) : node[childrenField]) ?? [];
    if (!Array.isArray(children)) throw refuse(invalidOption(`"${childrenField}" must be an array.`));
    if (children.length > 0) seen.add(node);
    queue(children, item, level + 1);
  }
  return { items, describe };
}

/** Refuses flat rows, whose parent ids would be dropped: here only nesting says which node goes under which. */
export function readNested(model: AnyModel, call: string, nodes: unknown, options: CallOptions): Flat {
  const { parentField, childrenField } = settingsOf(model);
  const input = flatten(call, nodes, settingsOf(model));
  const read = (node: Fields, name: string) => (isDocument(node) ? valueAt(node, name) : node[name]);
  if (input.items.some(({ node }) => Array.isArray(read(node, childrenField)))) return input;

  const topId = parentIdFrom(model, options.parent);
  const isElsewhere = (parent: unknown) => parentOrNull(parent) !== null && !isSameParent(parent, topId);
  const index = input.items.findIndex(
    ({ node }) => isElsewhere(fieldOf(node, parentField)) || (!isDocument(node) && isElsewhere(node.parent)),
  );
  if (index < 0) return input;
  const message = `${call}() takes nested nodes, but these are flat rows that name their parents. Load them with getTree(), give each a "${childrenField}" array, or store new ones with insertMany().`;
  throw locate(invalidOption(message), input.describe(index));
}
