/** Draws nested output, such as that of `getTree`. */

import { type Fields, getPath } from '../engine/store/values.js';
import { type Check, checkOptions, isOneOf, isString } from '../mongoose/arguments.js';
import { visit, type WalkOptions } from './walk.js';

export interface FormatOptions<Node> extends WalkOptions {
  /** A field, or a function that gives a node's text. The default is `name`, or failing that `_id`. */
  label?: string | ((node: Node) => unknown);
  /** The default is `'text'`. */
  format?: 'text' | 'mermaid';
}

const isLabel: Check<FormatOptions<Fields>['label']> = [
  'a field name or a function',
  (value) => ['string', 'function'].includes(typeof value),
];

/**
 * Mermaid reads `#123;` as a character, so whatever could be syntax, HTML or Markdown is spelt that way. That includes
 * the space of "direction TB", because Mermaid takes any line with those words for a setting, inside quotes too.
 */
const MERMAID_SYNTAX = /[^\p{L}\p{N} .,]|(?<=direction) (?= *(TB|TD|BT|LR|RL))/gu;

function mermaidText(text: string): string {
  return text.replace(MERMAID_SYNTAX, (character) => `#${character.codePointAt(0)};`) || ' ';
}

/** Draws a nested tree, or an array of them, as indented text or a Mermaid flowchart. Throws `TREE_INVALID_OPTION`. No query. */
export function formatTree<Node extends object>(
  nested: Node | readonly Node[] | null,
  options?: FormatOptions<Node>,
): string {
  const checks = { label: isLabel, format: isOneOf('text', 'mermaid'), childrenField: isString };
  const { label, format = 'text', childrenField } = checkOptions('formatTree()', options, checks);
  const labelOf = (node: Fields) =>
    `${(typeof label === 'function' ? label(node) : label ? (node[label] ?? getPath(node, label)) : (node.name ?? node._id)) ?? ''}`;
  const lines = format === 'mermaid' ? ['flowchart TD'] : [];
  const numbers: number[] = [];
  let count = 0;
  for (const { node, depth, isLast } of visit(nested, childrenField)) {
    if (format === 'mermaid') {
      numbers[depth] = ++count;
      lines.push(`  ${depth > 0 ? `n${numbers[depth - 1]} --> ` : ''}n${count}["${mermaidText(labelOf(node))}"]`);
    } else {
      const rails = isLast.slice(1, -1).map((last) => (last ? '    ' : '│   '));
      const branch = depth === 0 ? '' : isLast[depth] ? '└── ' : '├── ';
      lines.push(rails.join('') + branch + labelOf(node).replace(/\p{Cc}+/gu, ' '));
    }
  }
  return lines.join('\n');
}
