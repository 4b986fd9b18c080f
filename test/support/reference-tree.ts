/** An ordered tree in memory that does what the contract says. It shares no code with src/. */
import { flat } from './checker.js';

export class ReferenceTree {
  top = { name: null, children: [] };

  constructor({ hasGaps = false } = {}) {
    this.hasGaps = hasGaps;
  }

  /** `position` is known only where the contract fixes it. */
  static node(name) {
    return { name, children: [], position: undefined };
  }

  get all() {
    return flat(this.top.children);
  }

  parentOf(node) {
    return [this.top, ...this.all].find((other) => other.children.includes(node));
  }

  isWithin(node, ancestor) {
    return flat([ancestor]).includes(node);
  }

  placeOf(node) {
    return node === this.top ? [] : [...this.placeOf(this.parentOf(node)), node.position];
  }

  detach(node) {
    const siblings = this.parentOf(node)?.children;
    siblings?.splice(siblings.indexOf(node), 1);
  }

  append(node, parent) {
    if (parent.children.includes(node)) return;
    this.detach(node);
    node.position = this.hasGaps ? undefined : (parent.children.at(-1)?.position ?? 0) + 1;
    parent.children.push(node);
  }

  takePosition(node, parent, position) {
    this.detach(node);
    const run = [];
    for (const sibling of parent.children) if (sibling.position === position + run.length) run.push(sibling);
    for (const sibling of run) sibling.position++;
    node.position = position;
    parent.children = [...parent.children, node].sort((a, b) => a.position - b.position);
  }

  /** `where` gets the siblings without the node, and returns its index. */
  insert(node, parent, where) {
    this.detach(node);
    this.reorder(parent, parent.children.toSpliced(where(parent.children), 0, node));
  }

  reorder(parent, children) {
    parent.children = children;
    for (const child of children) child.position = undefined;
  }

  remove(nodes, strategy) {
    const heirs = (node) => (nodes.includes(node) ? node.children.flatMap(heirs) : [node]);
    const orphans = this.all.filter((node) => !nodes.includes(node) && nodes.includes(this.parentOf(node)));
    for (const parent of [this.top, ...this.all].filter((node) => !nodes.includes(node))) {
      if (!parent.children.some((child) => nodes.includes(child))) continue;
      if (strategy === 'reparent') this.reorder(parent, parent.children.flatMap(heirs));
      else parent.children = parent.children.filter((child) => !nodes.includes(child));
    }
    if (strategy === 'makeRoots') this.reorder(this.top, [...this.top.children, ...orphans]);
  }

  /** Takes over the positions that the plugin was free to choose. */
  adoptPositions(storedRoots) {
    const positions = new Map(flat(storedRoots).map(({ name, place }) => [name, Number(place.at(-1))]));
    for (const node of this.all) node.position ??= positions.get(node.name);
  }
}

/** A parent's children after a sync: the kept ones in their slots, and each newcomer ahead of the next listed old one. */
export function fillSlots(old, listed, kept) {
  const stayers = listed.filter((node) => old.includes(node));
  const children = old.flatMap((node) =>
    kept.includes(node) ? [node] : listed.includes(node) ? [stayers.shift()] : [],
  );
  for (const [index, node] of listed.entries()) {
    if (old.includes(node)) continue;
    const next = listed.slice(index).find((other) => old.includes(other));
    children.splice(next ? children.indexOf(next) : children.length, 0, node);
  }
  return children;
}
