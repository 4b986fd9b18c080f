/** The manual's code blocks, and the programs that they form. */
import { readFileSync } from 'node:fs';

export function blocksIn(page, language) {
  const blocks = readFileSync(page, 'utf8').matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 'gs'));
  return [...blocks].map(([, code]) => code);
}

/** A page's TypeScript as one program. Unless the page connects by itself, it starts from the set-up in docs/api.md. */
export function programOf(page) {
  const [setUp] = blocksIn('docs/api.md', 'ts');
  const blocks = blocksIn(page, 'ts').filter((code) => code !== setUp);
  const standsAlone = blocks.length === 0 || blocks.some((code) => code.includes('MONGODB_URI'));
  return (standsAlone ? blocks : [setUp, ...blocks, 'await mongoose.disconnect();\n']).join('\n');
}
