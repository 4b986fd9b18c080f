import type { NestedNode, TreeFile } from '../../src/cli/files/index.js';
import { type DemoModel, keyOf, type Listed, loadInOrder, print, rekeyed } from './print.js';

export async function tourOfSample(Node: DemoModel): Promise<void> {
  const books = await Node.create({ name: 'Books' });
  const poetry = await Node.create({ name: 'Poetry', parent: books });
  const fiction = await Node.create({ name: 'Fiction', parent: books });
  await Node.create({ name: 'Crime', parent: fiction });
  const maps = await Node.create({ name: 'Maps' });
  const atlases = await Node.create({ name: 'Atlases', parent: maps });
  await Node.create({ name: 'Historical', parent: atlases });

  let before: Listed[] = [];
  const show = async (title: string) => {
    console.log(`${title}\n`);
    const nodes = await loadInOrder(Node);
    print(nodes, { before });
    before = nodes;
  };
  await show("Node.find().sort('treeInfo.nvDivDv') gives display order:");
  await atlases.setPosition(5, 3).save();
  await show("atlases.setPosition(5, 3) takes Fiction's key. Fiction shifts right, and both subtrees follow:");
  maps.parent = poetry;
  await maps.save();
  fiction.parent = maps;
  await fiction.save();
  await show('maps.parent = poetry, then fiction.parent = maps. Each becomes the last child, with its subtree:');
}

async function timed<T>(work: () => PromiseLike<T>): Promise<[T, string]> {
  const start = performance.now();
  const result = await work();
  return [result, `${Math.round(performance.now() - start)} ms`];
}

interface Named {
  name: string;
  children: Named[];
}

const namesOnly = ({ name, children }: NestedNode): Named => ({ name, children: children.map(namesOnly) });

export async function tourOfFile(Node: DemoModel, { file, ...input }: TreeFile & { file: string }): Promise<void> {
  const widths = [4, 3];
  const count = (number: number) => number.toLocaleString('en');
  const [, importTime] = await timed(() => Node.importTree(input.nodes.map(namesOnly)));
  let [nodes, readTime] = await timed(() => loadInOrder(Node));
  const roots = nodes.filter((node) => node.parentId === null);
  const levels = nodes.reduce((deepest, node) => Math.max(deepest, node.treeInfo.depth + 1), 0);
  for (const note of input.notes) console.log(note);
  console.log(`${file}: ${count(nodes.length)} nodes, ${count(roots.length)} roots, ${levels} levels.`);
  console.log(`Imported in ${importTime}. Read back in ${readTime}, from one query sorted by nvDivDv:\n`);
  print(nodes, { widths });

  const move = async (title: string, work: () => Promise<unknown>) => {
    const [, time] = await timed(work);
    const before = nodes;
    nodes = await loadInOrder(Node);
    console.log(`${title}: ${count(rekeyed(nodes, before).size)} nodes rekeyed in ${time}.\n`);
    print(nodes, { before, widths });
  };
  // The top level that has two siblings to play with.
  const first = nodes.find((node) => node.treeInfo.childCount > 1);
  const siblings = roots.length > 1 ? roots : nodes.filter((node) => first && node.parentId === first._id);
  const [one, other] = [siblings[0], siblings[2] ?? siblings[1]];
  if (!one || !other) return console.log('No node has a sibling, so there is nothing to reorder.');
  const mover = await Node.findById(other._id).orFail();
  await move(`setPosition gives ${other.name} the key ${keyOf(one)}, and siblings shift right`, () =>
    mover.setPosition(one.treeInfo.nv, one.treeInfo.dv).save(),
  );
  await move(`${one.name} gets the parent ${other.name}`, () => Node.updateOne({ _id: one._id }, { parent: mover }));
}
