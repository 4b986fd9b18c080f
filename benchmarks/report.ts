/** The results as Markdown. */
import type { Topology } from '../scripts/server.js';
import { AT_FRONT, type Comparison, WORK, type Work } from './compare.js';
import { GRAPH, MPATH, OURS, PLAIN } from './contenders.js';
import type { Timing } from './measure.js';
import { type Growth, HEAP_MEGABYTES, type Throughput } from './scale.js';

export interface TreeResult {
  readonly topology: Topology;
  readonly tree: string;
  readonly isReal: boolean;
  readonly comparison: Comparison;
}

export interface Results {
  readonly machine: string;
  readonly trees: TreeResult[];
  readonly growth: Growth[];
  readonly writers: (Throughput & { topology: Topology })[];
}

export function figure(value: number): string {
  return value.toLocaleString(
    'en',
    value < 100 ? { maximumSignificantDigits: value < 1 ? 2 : 3 } : { maximumFractionDigits: 0 },
  );
}

function table(head: string[], rows: string[][]): string {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

type Target = [
  label: string,
  measure: (comparison: Comparison) => number,
  isMet: (value: number) => boolean,
  unit?: string,
];

const ratio = (work: Work, over: string, under: string) => (comparison: Comparison) =>
  (comparison[work][over] as Timing).median / (comparison[work][under] as Timing).median;
const speed = (work: Work, peer: string, least: number): Target => [
  `${WORK[work]}: speed against ${peer}, ${least === 1 ? 'above' : 'at least'} ${least}×`,
  ratio(work, peer, OURS),
  (value) => value >= least,
];
const cost = (work: Work, peer: string, most: number): Target => [
  `${WORK[work]}: time against ${peer}, at most ${most}×`,
  ratio(work, OURS, peer),
  (value) => value <= most,
];

const TARGETS: Target[] = [
  speed('load', MPATH, 30),
  cost('load', PLAIN, 3),
  cost('append', MPATH, 1.1),
  cost('elsewhere', MPATH, 1.1),
  speed('burst', MPATH, 5),
  speed('burst', PLAIN, 1),
  speed('move', MPATH, 4),
  speed('nested', MPATH, 1),
  speed('nested', GRAPH, 1),
  speed('page', MPATH, 10),
  speed('page', GRAPH, 10),
  [
    '1,000 inserts at the front: time against appends, at most 3×',
    ratio('front', AT_FRONT, OURS),
    (value) => value <= 3,
  ],
  [`${WORK.shift}: at most 20 commands`, ({ shift }) => (shift[OURS] as Timing).commands, (value) => value <= 20, ''],
  cost('update', PLAIN, 1.1),
];

/** The results that the targets are set for, or the nearest that were measured. */
export function headline({ trees }: Results): TreeResult[] {
  const onReplicaSet = trees.filter(({ topology }) => topology === 'replica set');
  const real = onReplicaSet.filter(({ isReal }) => isReal);
  return real.length > 0 ? real : onReplicaSet;
}

function targets(trees: TreeResult[]): string {
  const cell = ([, measure, isMet, unit = '×']: Target, { comparison }: TreeResult) =>
    `${figure(measure(comparison))}${unit}${isMet(measure(comparison)) ? '' : ' **missed**'}`;
  return table(
    ['Target', ...trees.map(({ tree }) => tree)],
    TARGETS.map((target) => [target[0], ...trees.map((tree) => cell(target, tree))]),
  );
}

function timings(trees: TreeResult[]): string {
  const cell = (timing: Timing | undefined) => {
    if (!timing) return '';
    const spread = timing.low === timing.high ? '' : ` (${figure(timing.low)}–${figure(timing.high)})`;
    return `${figure(timing.median)}${spread} · ${figure(timing.commands)}`;
  };
  const rows = Object.entries(WORK).flatMap(([work, label]) =>
    trees.flatMap(({ tree, comparison }) => {
      const all = comparison[work as Work];
      const row = [label, tree, ...[OURS, MPATH, GRAPH, PLAIN].map((name) => cell(all[name]))];
      return all[AT_FRONT]
        ? [row.with(0, `${label}, appended`), row.with(0, `${label}, at the front`).with(2, cell(all[AT_FRONT]))]
        : [row];
    }),
  );
  return table(['Work', 'Tree', OURS, MPATH, `\`${GRAPH}\``, PLAIN], rows);
}

const GROWTH_ROWS: [keyof Growth, string][] = [
  ['append', 'One append'],
  ['leaf', "A leaf's move"],
  ['page', 'A page of 50'],
  ['load', 'Import'],
  ['move', 'Move nearly all nodes'],
  ['verify', 'Verify'],
  ['rebuild', 'Rebuild every node'],
  ['moveMegabytes', "That move's growth of the heap, in MB"],
];

function growth(sizes: Growth[]): string {
  const cell = (key: keyof Growth, index: number) => {
    const [value, before] = [sizes[index]?.[key] ?? 0, sizes[index - 1]?.[key]];
    return figure(value) + (before && key !== 'moveMegabytes' ? ` (${figure(value / before)}×)` : '');
  };
  return table(
    ['Nodes', ...sizes.map(({ size }) => figure(size))],
    GROWTH_ROWS.map(([key, label]) => [label, ...sizes.map((_, index) => cell(key, index))]),
  );
}

export function markdown(results: Results): string {
  const sections = [`Measured on ${results.machine}.`];
  if (headline(results).length > 0)
    sections.push('### Targets, on a one-member replica set', targets(headline(results)));
  if (results.growth.length > 0) {
    const note = `Milliseconds on a replica set, with the ratio to the size before. The last four ran with the heap capped at ${HEAP_MEGABYTES} MB.`;
    sections.push('### Growth', note, growth(results.growth));
  }
  const writers = results.writers.map(({ topology, processes, sharesTree, perSecond, slowest }) => [
    topology,
    `${processes}`,
    sharesTree ? 'one' : 'one each',
    figure(perSecond),
    figure(slowest),
  ]);
  if (writers.length > 0)
    sections.push(
      '### Writing processes',
      table(['Server', 'Processes', 'Trees', 'Writes a second', 'Slowest write, ms'], writers),
    );
  for (const topology of new Set(results.trees.map((result) => result.topology))) {
    const legend = 'Median milliseconds (first to third quartile) · commands sent.';
    sections.push(
      `### All timings, ${topology}`,
      legend,
      timings(results.trees.filter((result) => result.topology === topology)),
    );
  }
  return sections.join('\n\n');
}
