/** Loads nodes with all their ancestors, in a number of commands that does not grow with their depth. */

import { uniqueBy } from '../store/lists.js';
import type { Row, Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { valueKey } from '../store/values.js';
import { lineOf, NO_PARENT, ParentLinks } from './parent-links.js';

/** After so many levels with a query each, one read of all the tree's parent ids is the cheaper way. */
const LEVELS_ONE_BY_ONE = 16;

/** By `valueKey` of the id. */
export type Rows = Map<string, Row>;

export class Ancestry {
  private links: ParentLinks | undefined;

  constructor(
    private readonly reader: Reader,
    readonly tree: Tree,
  ) {}

  /** The rows as they are now. Stored paths and `links` only suggest which to ask for, as either may be out of date. */
  async load(ids: readonly unknown[]): Promise<Rows> {
    const { reader } = this;
    const rows: Rows = new Map();
    const asked = new Set<string>();
    for (let [wanted, levels] = [ids, 0]; wanted.length > 0; levels++) {
      if (levels === LEVELS_ONE_BY_ONE) this.links ??= await ParentLinks.read(reader, this.tree, {}, {});
      const all = [...wanted, ...this.linkedAbove(wanted)].filter((id) => !asked.has(valueKey(id)));
      for (const id of all) asked.add(valueKey(id));
      const found = [...(await reader.byIds(all)).values()];
      for (const row of found) rows.set(valueKey(row._id), row);
      const pathOf = ({ treeInfo }: Row) => (levels === 0 && Array.isArray(treeInfo?.path) ? treeInfo.path : []);
      const above = found.flatMap((row) => [reader.store.layout.parentIdOf(row), ...pathOf(row)]);
      wanted = uniqueBy(above, valueKey).filter((id) => id != null && !asked.has(valueKey(id)));
    }
    return rows;
  }

  private linkedAbove(ids: readonly unknown[]): unknown[] {
    const { links } = this;
    if (!links) return [];
    const above = new Set<number>();
    const isNew = (node: number) => above.size < above.add(node).size;
    const lines = ids.flatMap((id) =>
      lineOf(links.parents, links.parents[links.numberOf(id) ?? NO_PARENT] ?? NO_PARENT, isNew),
    );
    return lines.map((node) => links.idOf(node));
  }
}
