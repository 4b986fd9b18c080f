import { readFileSync, writeFileSync } from 'node:fs';
import { chart } from './chart.js';
import { headline, markdown, type Results, sections, type TreeResult } from './report.js';

const PAGE = new URL('../docs/performance.md', import.meta.url);
const CHART = new URL('../docs/performance.svg', import.meta.url);
const START = '## Results\n\n';

/** Replaces the tables that were measured, and keeps the others. */
export function writeManual(machine: string, results: Results): void {
  const [introduction, old = ''] = readFileSync(PAGE, 'utf8').split(START);
  const kept = [...old.matchAll(/^### (.*)\n\n((?:(?!###).*\n)*)/gm)].map(
    ([, heading = '', body = '']) => [heading, body.trim()] as const,
  );
  const all = new Map([...kept, ...sections(results, { isForManual: true })]);
  writeFileSync(PAGE, `${introduction}${START}${markdown(machine, all)}\n`);

  const size = ({ comparison }: TreeResult) => comparison.load?.mpath?.commands ?? 0;
  const [largest] = headline(results).toSorted((a, b) => size(b) - size(a));
  if (largest) writeFileSync(CHART, chart(largest));
}
