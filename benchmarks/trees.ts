import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Types } from 'mongoose';
import { type NestedNode, readTreeFile } from '../src/cli/files/index.js';
import { mongoose } from './setup.js';

export interface Item {
  readonly _id: Types.ObjectId;
  readonly name: string;
  readonly children: Item[];
}

export interface Forest {
  readonly name: string;
  readonly roots: Item[];
  /** It is there for its shape, so work that does not depend on the shape is left out. */
  readonly isExtreme?: boolean;
}

function item(name: string): Item {
  return { _id: new mongoose.Types.ObjectId(), name, children: [] };
}

export function inOrder<T extends { children: T[] }>(nodes: readonly T[], list: T[] = []): T[] {
  for (const node of nodes) {
    list.push(node);
    inOrder(node.children, list);
  }
  return list;
}

/** One large root, in which node i hangs under `parentOf(i)`, and one empty root to move it under. */
function generate(name: string, size: number, parentOf: (index: number) => number): Forest {
  const items = Array.from({ length: size - 1 }, (_, index) => item(`node ${index}`));
  for (const [index, node] of items.entries()) if (index > 0) items[parentOf(index)]?.children.push(node);
  return { name, roots: [items[0] as Item, item('other')] };
}

export function bushy(size: number): Forest {
  return generate('bushy', size, (index) => Math.floor((index - 1) / 10));
}

/** Each node goes under an earlier one, which a multiplicative hash picks. That gives families of every size. */
export function uneven(size: number): Forest {
  return generate('uneven', size, (index) =>
    Math.floor(index * ((Math.imul(index, 0x9e3779b1) >>> 0) / 2 ** 32) * 0.5),
  );
}

export function wide(size: number): Forest {
  return generate('wide', size, () => 0);
}

export function generatedTrees(): Forest[] {
  const size = 1000;
  return [
    { ...wide(size), isExtreme: true },
    { ...generate('deep', size, (index) => (index % 40 === 1 ? 0 : index - 1)), isExtreme: true },
    bushy(size),
  ];
}

/** With `most`, each tree is cut off after so many nodes in display order. */
export async function realTrees(folder: string | undefined, most = Number.POSITIVE_INFINITY): Promise<Forest[]> {
  if (!folder) return [];
  const read = async (file: string) => {
    const { nodes } = await readTreeFile(join(folder, file));
    const kept = new Set(inOrder(nodes).slice(0, most));
    const cut = (some: NestedNode[]): Item[] =>
      some.filter((node) => kept.has(node)).map((node) => ({ ...item(node.name), children: cut(node.children) }));
    return { name: file.replace(/-\w+\.jsonl.*|\.jsonl.*/, ''), roots: cut(nodes) };
  };
  const files = readdirSync(folder).filter((file) => /\.jsonl(\.gz)?$/.test(file));
  return Promise.all(files.map(read));
}
