/** The results as Markdown. */
import type { Topology } from '../scripts/server.js';
import type { ClusterResult } from './cluster.js';
import { AT_FRONT, type Comparison, IMPORT, LEAN_READ, WORK, type Work } from './compare.js';
import { GRAPH, MPATH, OURS, PLAIN } from './contenders.js';
import type { DragResult } from './drags.js';
import type { Timing } from './measure.js';
import type { Chain, Growth, Throughput } from './scale.js';

export interface TreeResult {
  readonly topology: Topology;
  readonly tree: string;
  readonly isReal: boolean;
  readonly comparison: Comparison;
}

export interface Results {
  readonly trees: TreeResult[];
  readonly drags: DragResult[];
  readonly chains: Chain[];
  readonly growth: Growth[];
  readonly writers: (Throughput & { topology: Topology })[];
  cluster?: ClusterResult;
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

/** A row of the comparison: the time that some work takes, as a multiple of another's. */
const RATIOS: [work: Work, against: string, ours?: string][] = [
  ['load', MPATH],
  ['firstLoad', MPATH],
  ['load', PLAIN],
  ['upserts', PLAIN],
  ['upsertsAgain', PLAIN],
  ['sync', LEAN_READ],
  ['syncEdited', IMPORT],
  ['append', MPATH],
  ['elsewhere', MPATH],
  ['burst', MPATH],
  ['burst', PLAIN],
  ['front', OURS, AT_FRONT],
  ['move', MPATH],
  ['nested', MPATH],
  ['nested', GRAPH],
  ['page', MPATH],
  ['page', GRAPH],
  ['update', PLAIN],
];

const PEERS: Record<string, string> = { [PLAIN]: 'plain Mongoose', [GRAPH]: `\`${GRAPH}\``, [OURS]: 'as many appends' };

/** Several trees in one column give a range. */
function ratioOf(values: number[]): string {
  if (values.length === 0) return '';
  const isFaster = Math.max(...values) < 1;
  const shown = values.map((value) => (isFaster ? 1 / value : value)).sort((a, b) => a - b);
  return `${[...new Set([shown[0], shown.at(-1)].map((value) => figure(value as number)))].join('–')}× as ${isFaster ? 'fast' : 'long'}`;
}

function ratios(columns: [heading: string, trees: TreeResult[]][]): string {
  const rows = RATIOS.map(([work, against, ours = OURS]) => {
    const ratioIn = ({ comparison: { [work]: timings } }: TreeResult) =>
      timings ? (timings[ours] as Timing).median / (timings[against] as Timing).median : [];
    const label = ours === AT_FRONT ? `${WORK[work]} at the front` : WORK[work];
    return [label, PEERS[against] ?? against, ...columns.map(([, trees]) => ratioOf(trees.flatMap(ratioIn)))];
  });
  return table(['Work', 'Against', ...columns.map(([heading]) => heading)], rows);
}

/** The real trees on a replica set, or the nearest that were measured. */
export function headline({ trees }: Results): TreeResult[] {
  const onReplicaSet = trees.filter(({ topology }) => topology === 'replica set');
  const real = onReplicaSet.filter(({ isReal }) => isReal);
  return real.length > 0 ? real : onReplicaSet;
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
  ['sync', 'syncTree, unchanged'],
  ['syncEdited', 'syncTree, 1% edited'],
  ['verify', 'Verify'],
  ['rebuild', 'Rebuild every node'],
  ['moveMegabytes', "That move's growth of the heap, in MB"],
];

function growth(sizes: Growth[]): string {
  const cell = (key: keyof Growth, index: number) => {
    const [value, before] = [sizes[index]?.[key] ?? 0, sizes[index - 1]?.[key]];
    if (!before || key === 'moveMegabytes') return figure(value);
    return value === 0 ? '' : `${figure(value)} (${figure(value / before)}×)`;
  };
  return table(
    ['Nodes', ...sizes.map(({ size }) => figure(size))],
    GROWTH_ROWS.map(([key, label]) => [label, ...sizes.map((_, index) => cell(key, index))]),
  );
}

function drags(all: DragResult[]): string {
  const rows = all.map(({ tree, contender, beyondSafe, median, slowest, bystanders, page, indexMegabytes }) => [
    tree,
    contender,
    ...[median, slowest, bystanders, page, indexMegabytes].map(figure),
    beyondSafe === undefined ? '' : `${(100 * beyondSafe).toFixed(1)}%`,
  ]);
  const times = ['A drag, ms', 'Its 99th percentile', 'Bystanders', 'A page, ms'];
  return table(['Tree', 'Contender', ...times, 'Indexes, MB', 'Terms past 2^53'], rows);
}

function chains(all: Chain[]): string {
  const rows = all.map(({ levels, milliseconds, megabytes }) =>
    [levels, megabytes, milliseconds, milliseconds / megabytes].map(figure),
  );
  return table(['Levels', 'MB stored', 'Time, ms', 'For each MB'], rows);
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

function cluster({ append, move, requests }: ClusterResult): string {
  const times = Object.keys(append).map((place) => [
    place,
    ...[append, move].map((work) => figure((work[place] as Timing).median)),
  ]);
  const perShard = Object.entries(requests).map(([spread, counts]) => [
    spread,
    ...counts.map((count) => count.toFixed(1)),
  ]);
  return [
    table(['Where', 'An append, ms', 'A move of 11 nodes, ms'], times),
    table(['Eight tenants', 'Requests a write, first shard', 'Second shard'], perShard),
  ].join('\n\n');
}

const columnEach = (trees: TreeResult[]) => trees.map((tree): [string, TreeResult[]] => [tree.tree, [tree]]);

/** The manual's tables, by name, as far as they were measured. */
export function tables(results: Results): Record<string, string | undefined> {
  const first = headline(results);
  const standalone = results.trees.filter(
    ({ topology, tree }) => topology === 'standalone' && first.some((each) => each.tree === tree),
  );
  return {
    ratios: first.length > 0 ? ratios([...columnEach(first), ['On a standalone server', standalone]]) : undefined,
    drags: results.drags.length > 0 ? drags(results.drags) : undefined,
    chains: results.chains.length > 0 ? chains(results.chains) : undefined,
    growth: results.growth.length > 0 ? growth(results.growth) : undefined,
    writers: results.writers.length > 0 ? writers(results.writers) : undefined,
    cluster: results.cluster && cluster(results.cluster),
  };
}

/** All that was measured, with the timings behind the ratios. */
export function markdown(machine: string, results: Results): string {
  const legend = 'Median milliseconds (first to third quartile) · commands sent.';
  const byServer = ['replica set', 'standalone'].flatMap((topology) => {
    const trees = results.trees.filter((tree) => tree.topology === topology);
    return trees.length > 0 ? [`### ${topology}`, ratios(columnEach(trees)), legend, timings(trees)] : [];
  });
  const others = Object.entries(tables(results)).flatMap(([name, body]) =>
    body && name !== 'ratios' ? [`### ${name}`, body] : [],
  );
  return [`Measured on ${machine}.`, ...byServer, ...others].join('\n\n');
}
