/** Drags as a person makes them, for the tests that count what they rewrite and for the benchmark that times them. */

const MOST_DRAGGED = 20;

interface Branch {
  readonly children: Branch[];
}

export interface Drag<Node> {
  readonly node: Node;
  readonly before: Node;
  /** The new parent, which is undefined at root level. */
  readonly parent: Node | undefined;
  /** The sibling ahead of the node once it is dropped. */
  readonly after: Node | undefined;
}

const sizeOf = (node: Branch): number => node.children.reduce((sum, child) => sum + sizeOf(child), 1);

/**
 * Walks down from the top, stopping at each level with a chance of one in three. A branch of at most 20 nodes is dropped
 * before one of its siblings, or as often before another node that is picked in the same way. Each drag is applied to
 * `roots` before it is yielded.
 */
export function* drags<Node extends Branch>(roots: Node[], count: number, seed = 1): Generator<Drag<Node>> {
  let state = seed;
  const below = (limit: number) => {
    state = (state * 48_271) % 2_147_483_647;
    return state % limit;
  };
  const pick = (nodes: readonly Branch[]) => nodes[below(nodes.length)] as Node;
  const walk = () => {
    const path = [pick(roots)];
    for (let node = path[0] as Node; node.children.length > 0 && below(3) > 0; path.push(node))
      node = pick(node.children);
    return path;
  };
  const siblingsAt = (path: readonly Node[]) => (path.at(-2)?.children ?? roots) as Node[];
  for (let made = 0; made < count; ) {
    const from = walk();
    const to = below(2) ? [...from.slice(0, -1), pick(siblingsAt(from))] : walk();
    const [node, before] = [from.at(-1) as Node, to.at(-1) as Node];
    const [left, joined] = [siblingsAt(from), siblingsAt(to)];
    if (sizeOf(node) > MOST_DRAGGED || to.includes(node)) continue;
    left.splice(left.indexOf(node), 1);
    const index = joined.indexOf(before);
    joined.splice(index, 0, node);
    made++;
    yield { node, before, parent: to.at(-2), after: joined[index - 1] };
  }
}
