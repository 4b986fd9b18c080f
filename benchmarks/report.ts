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

interface Target {
  readonly label: string;
  readonly bound: string;
  readonly work: Work;
  readonly unit: string;
  measure(timings: Record<string, Timing>): number;
  isMet(value: number): boolean;
}

const ratio = (over: string, under: string) => (timings: Record<string, Timing>) =>
  (timings[over] as Timing).median / (timings[under] as Timing).median;
const speed = (work: Work, peer: string, least: number): Target => ({
  label: `${WORK[work]}: speed against ${peer}`,
  bound: `${least === 1 ? 'above' : 'at least'} ${least}×`,
  work,
  unit: '×',
  measure: ratio(peer, OURS),
  isMet: (value) => value >= least,
});
const cost = (work: Work, peer: string, most: number): Target => ({
  label: `${WORK[work]}: time against ${peer}`,
  bound: `at most ${most}×`,
  work,
  unit: '×',
  measure: ratio(OURS, peer),
  isMet: (value) => value <= most,
});

const TARGETS: Target[] = [
  speed('load', MPATH, 30),
  speed('firstLoad', MPATH, 30),
  cost('load', PLAIN, 2),
  cost('upserts', PLAIN, 5),
  cost('upsertsAgain', PLAIN, 5),
  cost('append', MPATH, 1.1),
  cost('elsewhere', MPATH, 1.1),
  speed('burst', MPATH, 5),
  speed('burst', PLAIN, 1),
  speed('move', MPATH, 4),
  speed('nested', MPATH, 1),
  speed('nested', GRAPH, 1),
  speed('page', MPATH, 10),
  speed('page', GRAPH, 10),
  {
    ...cost('front', OURS, 3),
    label: '1,000 inserts at the front: time against appends',
    measure: ratio(AT_FRONT, OURS),
  },
  {
    ...cost('shift', OURS, 20),
    label: `${WORK.shift}: commands`,
    bound: 'at most 20',
    unit: '',
    measure: (timings) => (timings[OURS] as Timing).commands as number,
  },
  cost('update', PLAIN, 1.1),
];

/** The results that the targets are set for, or the nearest that were measured. */
export function headline({ trees }: Results): TreeResult[] {
  const onReplicaSet = trees.filter(({ topology }) => topology === 'replica set');
  const real = onReplicaSet.filter(({ isReal }) => isReal);
  return real.length > 0 ? real : onReplicaSet;
}

function ratios(trees: TreeResult[], { areTargets }: { areTargets: boolean }): string {
  const cell = ({ work, measure, isMet, unit }: Target, { comparison }: TreeResult) => {
    const value = comparison[work] && measure(comparison[work]);
    return value === undefined ? '' : `${figure(value)}${unit}${areTargets && !isMet(value) ? ' **missed**' : ''}`;
  };
  return table(
    ['Work', ...trees.map(({ tree }) => tree)],
    TARGETS.map((target) => [
      areTargets ? `${target.label}, ${target.bound}` : target.label,
      ...trees.map((tree) => cell(target, tree)),
    ]),
  );
}

function timings(trees: TreeResult[]): string {
  const cell = (timing: Timing | undefined) => {
    if (!timing) return '';
    const spread = timing.low === timing.high ? '' : ` (${figure(timing.low)}–${figure(timing.high)})`;
    return `${figure(timing.median)}${spread}${timing.commands === undefined ? '' : ` · ${figure(timing.commands)}`}`;
  };
  const rows = Object.entries(WORK).flatMap(([work, label]) =>
    trees.flatMap(({ tree, comparison }) => {
      const all = comparison[work as Work];
      if (!all) return [];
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

const MAX_GROWTH = 13;

function growth(sizes: Growth[]): string {
  const cell = (key: keyof Growth, index: number) => {
    const [value, before] = [sizes[index]?.[key] ?? 0, sizes[index - 1]?.[key]];
    if (!before || key === 'moveMegabytes') return figure(value);
    return `${figure(value)} (${figure(value / before)}×)${value / before > MAX_GROWTH ? ' **missed**' : ''}`;
  };
  return table(
    ['Nodes', ...sizes.map(({ size }) => figure(size))],
    GROWTH_ROWS.map(([key, label]) => [label, ...sizes.map((_, index) => cell(key, index))]),
  );
}

function writers(all: Results['writers']): string {
  const rows = all.map(({ topology, processes, callers, sharesTree, perSecond, slowest }) => [
    topology,
    `${processes}`,
    `${callers}`,
    sharesTree ? 'one' : 'one each',
    figure(perSecond),
    figure(slowest),
  ]);
  return table(['Server', 'Processes', 'Callers in each', 'Trees', 'Writes a second', 'Slowest write, ms'], rows);
}

/** What was measured, as Markdown by heading. The manual leaves out the timings behind all ratios but the targets. */
export function sections(results: Results, { isForManual }: { isForManual: boolean }): Map<string, string> {
  const found = new Map<string, string>();
  const add = <T>(heading: string, items: T[], show: (items: T[]) => string) => {
    if (items.length > 0) found.set(heading, show(items));
  };
  const first = headline(results);
  const others = (topology: Topology) =>
    results.trees.filter((tree) => tree.topology === topology && !first.includes(tree));
  const elsewhere = {
    'Other shapes, on a replica set': others('replica set'),
    'On a standalone server': others('standalone'),
  };
  const legend = 'Median milliseconds (first to third quartile) · commands sent.';
  const note = `Milliseconds on a replica set, with the ratio to the size before, whose target is at most ${MAX_GROWTH}×.\nThe last four ran with the heap capped at ${HEAP_MEGABYTES} MB.`;

  add('Targets, on a one-member replica set', first, (trees) => ratios(trees, { areTargets: true }));
  add('The timings behind the targets', first, (trees) => `${legend}\n\n${timings(trees)}`);
  for (const [heading, some] of Object.entries(elsewhere)) {
    add(heading, some, (trees) =>
      [ratios(trees, { areTargets: false }), ...(isForManual ? [] : [legend, timings(trees)])].join('\n\n'),
    );
  }
  add('Growth', results.growth, (sizes) => `${note}\n\n${growth(sizes)}`);
  add('Writing processes', results.writers, writers);
  return found;
}

export function markdown(machine: string, parts: Map<string, string>): string {
  return [`Measured on ${machine}.`, ...[...parts].map(([heading, body]) => `### ${heading}\n\n${body}`)].join('\n\n');
}
