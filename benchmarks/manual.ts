import { readFileSync, writeFileSync } from 'node:fs';
import { chart } from './chart.js';
import { headline, type Results, type TreeResult, tables } from './report.js';

const PAGES = ['performance.md', 'scaling.md'].map((name) => new URL(`../docs/${name}`, import.meta.url));
const CHART = new URL('../docs/performance.svg', import.meta.url);

/** Replaces what stands between `<!-- name -->` and `<!-- end -->` with the table of that name, if it was measured. */
export function writeManual(machine: string, results: Results, others: Record<string, string | undefined>): void {
  const parts: Record<string, string | undefined> = {
    ...tables(results),
    ...others,
    machine: `Measured on ${machine}.`,
  };
  const replace = (old: string, name: string) => (parts[name] ? `<!-- ${name} -->\n${parts[name]}\n<!-- end -->` : old);
  for (const page of PAGES)
    writeFileSync(page, readFileSync(page, 'utf8').replace(/<!-- (\w+) -->.*?<!-- end -->/gs, replace));

  const size = ({ comparison }: TreeResult) => comparison.load?.mpath?.commands ?? 0;
  const [largest] = headline(results).toSorted((a, b) => size(b) - size(a));
  if (largest) writeFileSync(CHART, chart(largest));
}
