/** `npm run bench [-- --million] [--rounds=N] [--only=WORD,…] [--row=WORD] [--write-docs]`; docs/performance.md describes the method. */
import { cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { exitIfNoServer } from '../scripts/binaries.js';
import { startServer } from '../scripts/server.js';
import { everyCall } from './calls.js';
import { onCluster } from './cluster.js';
import { compare } from './compare.js';
import { dragging } from './drags.js';
import { floors } from './floors.js';
import { historyCosts, pairTable } from './history.js';
import { writeManual } from './manual.js';
import { markdown, type Results } from './report.js';
import { chains, growth, throughput, WRITERS } from './scale.js';
import { connect, mongoose } from './setup.js';
import { trashCosts } from './trash.js';
import { bushy, generatedTrees, realTrees, uneven, wide } from './trees.js';

const flag = { type: 'boolean' } as const;
const { values: flags } = parseArgs({
  options: {
    million: flag,
    'write-docs': flag,
    rounds: { type: 'string', default: '1' },
    only: { type: 'string', multiple: true },
    row: { type: 'string', multiple: true },
  },
});
const isWanted = (...words: string[]) =>
  flags.only?.some((part) => part.split(',').every((word) => words.join(' ').includes(word))) ?? true;

const real = await realTrees(process.env.TREE_DATA_DIR);
const results: Results = { trees: [], drags: [], chains: [], growth: [], writers: [] };
const [history, trash]: [string[], string[]] = [[], []];
const others: Record<string, string | undefined> = {};
let serverVersion = '';

for (const topology of ['replica set', 'standalone'] as const) {
  const server = await startServer(topology).catch(exitIfNoServer);
  const connection = await connect(server.uri);
  serverVersion = (await connection.db?.admin().serverInfo())?.version;
  for (const forest of [...generatedTrees(), ...real]) {
    const isReal = real.includes(forest);
    if (!isWanted(topology, forest.name, isReal ? 'real' : 'generated')) continue;
    results.trees.push({
      topology,
      tree: forest.name,
      isReal,
      comparison: await compare(connection, server.uri, forest, topology),
    });
  }
  if (topology === 'replica set' && isWanted(topology, 'drags'))
    for (const forest of real.length > 0 ? real : [bushy(10_000)])
      results.drags.push(...(await dragging(connection, forest)));
  if (topology === 'replica set' && isWanted(topology, 'chains')) results.chains.push(...(await chains(connection)));
  for (const writers of isWanted(topology, 'writers') ? WRITERS : [])
    results.writers.push({ topology, ...(await throughput(connection, server.uri, writers)) });
  if (topology === 'replica set' && isWanted(topology, 'growth')) {
    const sizes = [10_000, 100_000, ...(flags.million ? [1_000_000] : [])];
    results.growth.push(...(await growth(connection, server.uri, sizes, Number(flags.rounds))));
  }
  if (isWanted(topology, 'history')) history.push(...(await historyCosts(connection, topology, flags.million)));
  if (topology === 'replica set' && isWanted(topology, 'calls')) {
    const large = real.length > 0 ? { name: 'real', roots: real.flatMap(({ roots }) => roots) } : uneven(50_000);
    others.calls = await everyCall(connection, server.uri, [bushy(100), large, wide(10_000)], flags.row);
  }
  if (topology === 'replica set' && isWanted(topology, 'floors')) {
    const { rows, sentences } = await floors(connection, server.uri, topology, flags.row);
    others.floors = [pairTable(rows), sentences].join('\n\n');
  }
  if (isWanted(topology, 'trash')) trash.push(...(await trashCosts(connection, server.uri, topology, flags.million)));
  if (topology === 'replica set' && isWanted('sharded'))
    results.cluster = await onCluster(connection).catch(exitIfNoServer);
  await connection.close();
  await server.stop();
}

const hardware = `${cpus().length} cores (${cpus()[0]?.model.trim()}) and ${Math.round(totalmem() / 2 ** 30)} GB shared by client and server`;
const machine = `${hardware}, with MongoDB ${serverVersion}, Mongoose ${mongoose.version} and Node ${process.versions.node}`;
console.log(markdown(machine, results));
Object.assign(others, { history: pairTable(history), trash: pairTable(trash) });
console.log(Object.values(others).filter(Boolean).join('\n\n'));
if (flags['write-docs']) writeManual(machine, results, others);
