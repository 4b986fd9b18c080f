/** Trees that are valid, but probably not what the file's author meant. */
import type { Entry } from './entries.js';
import { placeInWords, quoted } from './errors.js';
import type { Columns, Flags } from './flags.js';
import { USUAL_SEPARATOR } from './paths.js';
import type { Tree } from './shapes.js';

/** A wrong column or separator gives nothing but roots, and no error. */
function onlyRoots({ roots, entries }: Tree, { path }: Columns, { separator = USUAL_SEPARATOR }: Flags): string[] {
  const isFlat = path !== undefined && roots.length === entries.length;
  return isFlat ? [`No path has a ${quoted(separator)}, so every node is a root.`] : [];
}

/** Where rows imply their ancestors, a name that is typed in another case makes a second branch. */
function namesInTwoCases({ roots, entries }: Tree, columns: Columns): string[] {
  if (columns.path === undefined && !columns.levels) return [];
  const inWords = ({ fields, line }: Entry) => `${quoted(`${fields.name}`)} on ${placeInWords(line)}`;
  for (const siblings of [roots, ...entries.map(({ children }) => children)]) {
    const seen = new Map<string, Entry>();
    for (const entry of siblings) {
      const name = `${entry.fields.name}`.toLowerCase();
      const twin = seen.get(name);
      if (twin) return [`${inWords(twin)} and ${inWords(entry)} differ only in case, and are two nodes.`];
      seen.set(name, entry);
    }
  }
  return [];
}

export const warningsFor = (tree: Tree, columns: Columns, flags: Flags) => [
  ...onlyRoots(tree, columns, flags),
  ...namesInTwoCases(tree, columns),
];
