import { WORK, type Work } from './compare.js';
import { GRAPH, MPATH, OURS, PLAIN } from './contenders.js';
import { figure, type TreeResult } from './report.js';

const COLOURS = { [OURS]: '#0b7a55', [MPATH]: '#c4662b', [GRAPH]: '#5573b8', [PLAIN]: '#8c8c8c' };
const SHOWN: Work[] = ['load', 'append', 'burst', 'move', 'nested', 'page'];
const [WIDTH, LABELS, BARS, ROW] = [760, 290, 380, 20];

/** One group of bars per kind of work, each scaled to its slowest contender. */
export function chart({ tree, topology, comparison }: TreeResult): string {
  const shapes = [
    `<text x="16" y="28" font-weight="bold">Median time on the ${tree} tree, ${topology}. Shorter is better.</text>`,
  ];
  let y = 46;
  for (const work of SHOWN) {
    const bars = Object.entries(COLOURS).flatMap(([name, colour]) => {
      const timing = comparison[work]?.[name];
      return timing ? [{ name, colour, median: timing.median }] : [];
    });
    const slowest = Math.max(...bars.map(({ median }) => median));
    shapes.push(`<text x="16" y="${y + 13}">${WORK[work]}</text>`);
    for (const { name, colour, median } of bars) {
      const width = Math.max(1, Math.round((median / slowest) * BARS));
      shapes.push(
        `<text x="${LABELS - 8}" y="${y + 13}" text-anchor="end" fill="${colour}">${name}</text>`,
        `<rect x="${LABELS}" y="${y + 2}" width="${width}" height="${ROW - 5}" fill="${colour}"/>`,
        `<text x="${LABELS + width + 6}" y="${y + 13}">${figure(median)} ms</text>`,
      );
      y += ROW;
    }
    y += 14;
  }
  const open = `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" font-family="sans-serif" font-size="13">`;
  return [open, '<rect width="100%" height="100%" fill="#fff"/>', ...shapes, '</svg>\n'].join('\n');
}
