/** The formats for people. They are those of `formatTree`, which needs a whole tree in memory. */

import type { Fields } from '../../files/sheet.js';
import { formatTree } from '../../index.js';
import { toText, typeOf } from '../database/types.js';
import type { Visit } from './visits.js';

function labelOf(row: Fields, field: string | undefined): string {
  const value = field ? field.split('.').reduce<unknown>((at, key) => Object(at)[key], row) : (row.name ?? row._id);
  return value == null || typeOf(value) ? toText(value) : JSON.stringify(value);
}

export async function* asText(visits: AsyncIterable<Visit>, label: string | undefined): AsyncGenerator<string> {
  const rails = [''];
  for await (const { row, depth, isLast } of visits) {
    const [branch, rail] = depth === 0 ? ['', ''] : isLast ? ['└── ', '    '] : ['├── ', '│   '];
    rails[depth + 1] = rails[depth] + rail;
    yield `${rails[depth]}${branch}${labelOf(row, label).replace(/\p{Cc}+/gu, ' ')}\n`;
  }
}

export async function* asMermaid(visits: AsyncIterable<Visit>, label: string | undefined): AsyncGenerator<string> {
  yield 'flowchart TD\n';
  for await (const { row, number, parent } of visits) {
    const alone = formatTree({ name: labelOf(row, label) }, { format: 'mermaid' });
    yield `  ${parent ? `n${parent.number} --> ` : ''}n${number}${alone.slice(alone.indexOf('['))}\n`;
  }
}
