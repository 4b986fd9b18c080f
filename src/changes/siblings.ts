/** Finds a position among the children of a parent, and makes room there. */
import { childSortKey, lastPosition } from '../keys/sort-key.js';
import type { Draft } from '../plan/draft.js';
import { isChildOf, type Node, type Place, SORT_KEY, type Tree } from '../store/place.js';
import type { Reader } from '../store/reader.js';
import { getPath, type Row, type Sort } from '../store/values.js';

export interface Slot {
  readonly parent: Place | Node;
  readonly position: bigint;
  /** The first old position that ends up behind the node, where that is not the slot's own. */
  readonly ahead?: bigint;
}

/** The node to be placed: what it will hold, which tree it will be in, and where it is now unless it is new. */
export interface Subject {
  readonly row: Row;
  readonly tree: Tree;
  readonly node?: Node;
}

/** Up to this many siblings are shifted by one. Beyond, it pays to leave room for the next insert. */
const SHORT_RUN = 4n;

/** The children of one parent, apart from the subject, whose own slot counts as a gap. */
export class Siblings {
  private readonly own: bigint | undefined;

  constructor(
    private readonly reader: Reader,
    private readonly draft: Draft,
    private readonly subject: Subject,
    private readonly parent: Place | Node,
  ) {
    const { node } = subject;
    this.own = node && isChildOf(node, parent) ? lastPosition(node.sortKey) : undefined;
  }

  private keyAt(position: bigint): string {
    return childSortKey(this.parent.sortKey, position);
  }

  private others(bounds: Row = {}): Row {
    return this.own === undefined ? { $gt: '', ...bounds } : { $gt: '', ...bounds, $ne: this.keyAt(this.own) };
  }

  private async scan(direction: 1 | -1, limit: number, bounds?: Row, skip?: number): Promise<bigint[]> {
    if ('childCount' in this.parent && this.parent.childCount === 0) return [];
    return this.reader.positions(this.parent, { sortKey: this.others(bounds), direction, skip, limit });
  }

  private async nextTo(position: bigint, direction: 1 | -1): Promise<bigint | undefined> {
    return (await this.scan(direction, 1, { [direction === 1 ? '$gt' : '$lt']: this.keyAt(position) }))[0];
  }

  /** How many siblings follow each other without a gap from this position on. */
  private async runFrom(first: bigint): Promise<bigint> {
    let length = 0n;
    for (let limit = 50; ; limit *= 40) {
      const positions = await this.scan(1, limit, { $gte: this.keyAt(first + length) });
      for (const position of positions) {
        if (position !== first + length) return length;
        length++;
      }
      if (positions.length < limit) return length;
    }
  }

  async exactly(position: bigint): Promise<Slot | undefined> {
    if (position === this.own) return undefined;
    const run = await this.runFrom(position);
    if (run > 0n) this.draft.shift(this.parent, position, position + run - 1n, 1n);
    return { parent: this.parent, position };
  }

  async atIndex(index: number): Promise<Slot | undefined> {
    // Counting from the end is counting from the front with the order turned round.
    const [direction, passed] = index < 0 ? ([-1, -index - 1] as const) : ([1, index] as const);
    const found = await this.scan(direction, passed === 0 ? 1 : 2, {}, Math.max(0, passed - 1));
    if (passed > 0 && found.length === 0) return this.atIndex(index < 0 ? 0 : -1);
    const [near, far] = passed === 0 ? [undefined, found[0]] : found;
    return index < 0 ? this.between(far, near, 'middle') : this.between(near, far, 'middle');
  }

  async beside(side: 'before' | 'after', position: bigint): Promise<Slot | undefined> {
    // The free positions are kept on the side of the named node, where the next such call will want one.
    if (side === 'before') return this.between(await this.nextTo(position, -1), position, 'low');
    return this.between(position, await this.nextTo(position, 1), 'high');
  }

  private async between(
    previous = 0n,
    next: bigint | undefined,
    lean: 'low' | 'middle' | 'high',
  ): Promise<Slot | undefined> {
    const { own, parent } = this;
    if (own !== undefined && previous < own && (next === undefined || own < next)) return undefined;
    const low = previous + 1n;
    if (next === undefined) return { parent, position: low };
    const high = next > low ? next - 1n : previous + (await this.makeRoom(next));
    const choices = { low, middle: previous === 0n ? high : (low + high) / 2n, high };
    return { parent, position: choices[lean], ahead: next };
  }

  /** Shifts siblings right from this position, and returns by how much. */
  private async makeRoom(first: bigint): Promise<bigint> {
    const run = await this.runFrom(first);
    if (run <= SHORT_RUN || first + run === this.own) {
      this.draft.shift(this.parent, first, first + run - 1n, 1n);
      return 1n;
    }
    // As much room as there were siblings in the way, so that the cost of repeated inserts evens out to a constant.
    const [last = first] = await this.scan(-1, 1);
    this.draft.shift(this.parent, first, last, run);
    return run;
  }

  async swap(node: Node, direction: 1 | -1): Promise<Slot | undefined> {
    const { reader, parent } = this;
    const beyond = { [direction === 1 ? '$gt' : '$lt']: node.sortKey };
    const filter = { ...reader.store.layout.childrenOf(parent), [SORT_KEY]: beyond };
    const [neighbour] = await reader.nodes(filter, { sort: { [SORT_KEY]: direction }, limit: 1 });
    if (!neighbour) return undefined;
    this.draft.move(neighbour, parent, lastPosition(node.sortKey));
    const position = lastPosition(neighbour.sortKey);
    return { parent, position, ahead: direction === 1 ? position + 1n : position };
  }

  /** The subject's index if all were sorted. The server sorts, as only it knows the order of types and collations. */
  async rankBy(sort: Sort): Promise<number> {
    const { reader, subject, own } = this;
    const fields = Object.keys(sort);
    const columns = (value: (field: string) => unknown) =>
      Object.fromEntries(fields.map((field, i) => [`c${i}`, value(field)]));
    // An empty object sorts after every sort key, which puts a newcomer behind its equals.
    const self = {
      ...columns((field) => getPath(subject.row, field) ?? null),
      key: own === undefined ? {} : this.keyAt(own),
    };
    const [result] = await reader.aggregate([
      { $match: { ...reader.store.layout.childrenOf(this.parent), [SORT_KEY]: this.others() } },
      { $group: { _id: null, all: { $push: { ...columns((field) => `$${field}`), key: `$${SORT_KEY}` } } } },
      { $project: { all: { $concatArrays: ['$all', { $literal: [{ ...self, isSelf: true }] }] } } },
      { $unwind: '$all' },
      { $replaceWith: '$all' },
      { $sort: { ...columns((field) => sort[field]), key: 1 } },
      { $group: { _id: null, flags: { $push: { $ifNull: ['$isSelf', false] } } } },
      { $project: { rank: { $indexOfArray: ['$flags', true] } } },
    ]);
    return result?.rank ?? 0;
  }
}

/** The index that the subject will have in its slot. */
export async function indexIn(
  reader: Reader,
  { parent, position, ahead = position }: Slot,
  node?: Node,
): Promise<number> {
  const isMovingRight = node && isChildOf(node, parent) && lastPosition(node.sortKey) < ahead;
  return (await reader.countBefore(parent, ahead)) - (isMovingRight ? 1 : 0);
}
