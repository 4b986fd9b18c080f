/** The shape of one tree by its parent ids. A node is a number here, so that a million of them fit a small heap. */

import { type Row, SORT_KEY, type Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { type Sort, sameValue, valueKey } from '../store/values.js';
import { MAX_PROBLEMS, type ProblemKind, problem, survivingPositions, type TreeProblem } from './problems.js';

export const NO_PARENT = -1;
const UNKNOWN = -2;
const NO_POSITION = Number.MAX_VALUE;
/** In place of a hash, for a node whose path ends in its parent id. */
const SURELY_UNDER_PARENT = -0x40000000;

/** Good enough to tell whether a node's stored place lies under its parent's; a collision costs only its order. */
function hashOf(positions: readonly bigint[]): number {
  return positions.reduce((hash, position) => (Math.imul(hash, 1_000_003) + Number(position % 999_983n)) >> 1, 7);
}

export function readingOrder(order: Sort): { sort: Sort; allowDiskUse: true } {
  const sort: Sort = Object.keys(order).length > 0 ? { ...order, [SORT_KEY]: 1, _id: order._id ?? 1 } : { _id: 1 };
  return { sort, allowDiskUse: true };
}

/** A node and its ancestors, nearest first, up to a root or to the first node that `isNew` turns down. */
export function lineOf(parents: readonly number[], start: number, isNew: (node: number) => boolean): number[] {
  const line: number[] = [];
  for (let node = start; node >= 0 && isNew(node); node = parents[node] as number) line.push(node);
  return line;
}

/** The members of each cycle. */
export function* cyclesOf(parents: readonly number[]): Generator<number[]> {
  const isSeen = new Uint8Array(parents.length);
  const isNew = (node: number) => {
    const wasSeen = isSeen[node];
    isSeen[node] = 1;
    return !wasSeen;
  };
  for (const start of parents.keys()) {
    const line = lineOf(parents, start, isNew);
    const closing = line.indexOf(parents[line.at(-1) as number] as number);
    if (closing >= 0) yield line.slice(closing);
  }
}

export class ParentLinks {
  readonly problems: TreeProblem[] = [];
  /** Nodes that lost their parent or closed a cycle, and are treated as roots. */
  readonly orphans: number[] = [];
  readonly parents: number[] = [];
  /** Orders siblings, together with their numbers. */
  readonly ranks: number[] = [];
  /** The positions of nodes that an interrupted run of this rebuild has written. */
  readonly settled = new Map<number, number>();
  /** Nodes whose parent id is stored as a hex string or as the empty one. */
  private readonly misspelt: number[] = [];
  private hasPlaces = false;
  private readonly numbers = new Map<string, number>();
  private readonly keys: string[] = [];
  /** Ids of a kind that cannot be made again from their keys. */
  private readonly oddIds = new Map<number, unknown>();

  private constructor(private readonly reader: Reader) {}

  static async read(
    reader: Reader,
    tree: Tree,
    order: Sort,
    known: { stamp?: number; rows?: readonly Row[] },
  ): Promise<ParentLinks> {
    const links = new ParentLinks(reader);
    const rows = known.rows ?? (await reader.cursor(reader.store.layout.inTree(tree), readingOrder(order)));
    await links.scan(tree, rows, Object.keys(order).length > 0, known.stamp);
    links.breakCycles();
    return links;
  }

  get size(): number {
    return this.parents.length;
  }

  /** The nodes that get another value for a parent id. In a tree that has yet to be built, only the orphans are listed. */
  get reparented(): number[] {
    return [...new Set([...this.orphans, ...(this.hasPlaces ? this.misspelt : [])])];
  }

  numberOf(id: unknown): number | undefined {
    return this.numbers.get(valueKey(id));
  }

  idOf(node: number): unknown {
    if (this.oddIds.has(node)) return this.oddIds.get(node);
    return this.idFromKey(this.keys[node] as string);
  }

  private idFromKey(key: string): unknown {
    const { ObjectId, UUID } = this.reader.store.driver;
    const text = key.slice(1);
    if (key[0] === 'o') return new ObjectId(text);
    if (key[0] === 'b' && text.length === 32) return new UUID(text);
    return key[0] === 'n' ? Number(text) : text;
  }

  private async scan(
    tree: Tree,
    rows: Iterable<Row> | AsyncIterable<Row>,
    isOrdered: boolean,
    stamp?: number,
  ): Promise<void> {
    const { layout } = this.reader.store;
    const laterParents = new Map<string, number[]>();
    const [ownHashes, parentHashes]: [number[], number[]] = [[], []];

    for await (const row of rows) {
      const node = this.add(row);
      const parentId = layout.parentIdOf(row);
      const parent = parentId === null ? NO_PARENT : (this.numberOf(parentId) ?? UNKNOWN);
      this.parents.push(parent);
      if (parent === UNKNOWN) {
        const key = valueKey(parentId);
        if (!laterParents.get(key)?.push(node)) laterParents.set(key, [node]);
      }
      const positions = survivingPositions(row.treeInfo);
      if (positions) this.hasPlaces = true;
      if (row[layout.parentField] === '') this.misspelt.push(node);
      const pathAgrees = Array.isArray(row.treeInfo?.path) && sameValue(row.treeInfo.path.at(-1), parentId);
      this.ranks.push(positions && !isOrdered ? Number(positions.at(-1)) : NO_POSITION);
      ownHashes.push(hashOf(positions ?? []));
      parentHashes.push(pathAgrees ? SURELY_UNDER_PARENT : hashOf(positions?.slice(0, -1) ?? []));
      if (stamp !== undefined && row.treeInfo?.stamp === stamp) this.settled.set(node, Number(positions?.at(-1)));
    }

    for (const [key, children] of laterParents) {
      // Older data often holds an ObjectId as its hex string.
      const parent = this.numbers.get(key) ?? this.numbers.get(key.replace(/^s/, 'o')) ?? UNKNOWN;
      for (const child of children) this.parents[child] = parent;
      if (!this.numbers.has(key)) for (const child of children) this.misspelt.push(child);
    }
    for (const [node, parent] of this.parents.entries()) {
      // A position counts only among the siblings that it was taken among. A node whose parent id was changed goes last.
      const hash = parent === NO_PARENT ? hashOf([]) : ownHashes[parent];
      if (parentHashes[node] !== SURELY_UNDER_PARENT && parentHashes[node] !== hash) this.ranks[node] = NO_POSITION;
    }
    await this.adoptOrphans(tree);
  }

  private add(row: Row): number {
    // A copy, because a key that was joined from pieces would keep them all alive.
    const key = Buffer.from(valueKey(row._id)).toString();
    const node = this.keys.push(key) - 1;
    this.numbers.set(key, node);
    const { _bsontype, sub_type } = Object(row._id);
    const isPlain = typeof row._id !== 'object' || _bsontype === 'ObjectId' || sub_type === 4;
    if (!isPlain) this.oddIds.set(node, row._id);
    return node;
  }

  private async adoptOrphans(tree: Tree): Promise<void> {
    const { layout } = this.reader.store;
    const lost = [...this.parents.keys()].filter((node) => this.parents[node] === UNKNOWN);
    const listed = await this.reader.byIds(lost.slice(0, MAX_PROBLEMS).map((node) => this.idOf(node)));
    const elsewhere = await this.reader.byIds([...listed.values()].map((row) => layout.parentIdOf(row)));
    for (const node of lost) {
      const row = listed.get(this.keys[node] as string);
      const parent = row && elsewhere.get(valueKey(layout.parentIdOf(row)));
      this.report(parent && layout.treeOf(parent).key !== tree.key ? 'parent-in-other-scope' : 'missing-parent', node);
      this.makeRoot(node);
    }
  }

  private breakCycles(): void {
    for (const members of cyclesOf(this.parents)) {
      for (const member of members) this.report('cycle', member);
      // The member whose stored place does not fit its parent is the one whose parent id went wrong.
      this.makeRoot(members.find((member) => this.ranks[member] === NO_POSITION) ?? (members[0] as number));
    }
  }

  private report(kind: ProblemKind, node: number): void {
    if (this.problems.length < MAX_PROBLEMS) this.problems.push(problem(kind, this.idOf(node)));
  }

  private makeRoot(node: number): void {
    this.parents[node] = NO_PARENT;
    this.ranks[node] = Number.POSITIVE_INFINITY;
    this.orphans.push(node);
  }
}
