/** Replays the entries of a history as the manual describes it, and checks each on the way. The replica shares no code with src/. */
import { applyMoves } from '../../src/index.js';
import { spell } from './checker.js';

const byId = ({ id }) => `${id}`;

export class Replica {
  top = { id: null, children: [] };
  nodes = new Map([['null', this.top]]);

  /** `roots` are nested nodes with an `id`, as `db.tree` gives them. */
  constructor(roots = []) {
    const add = (parent, children) => {
      for (const { id, children: below } of children) add(this.put(id, parent, parent.children.length), below);
    };
    add(this.top, roots);
  }

  put(id, parent, index) {
    const node = this.nodes.get(`${id}`) ?? { id, children: [] };
    for (let above = parent; above; above = above.parent) if (above === node) throw new Error(`${id} closes a cycle`);
    this.nodes.set(`${id}`, Object.assign(node, { parent }));
    parent.children.splice(index, 0, node);
    return node;
  }

  forget(node) {
    this.nodes.delete(byId(node));
    for (const child of node.children) this.forget(child);
  }

  move({ id, from, to }) {
    const node = this.nodes.get(`${id}`);
    const index = node?.parent.children.indexOf(node);
    const actual = node ? `${node.parent.id} ${node.parent.children[index - 1]?.id ?? null}` : 'nowhere';
    const [claimed, goal] = [from, to].map((place) => (place ? `${place.parentId} ${place.afterId}` : 'nowhere'));
    if (actual !== claimed) throw new Error(`${id} is said to come from ${claimed}, but is at ${actual}`);
    if (claimed === goal) throw new Error(`${id} is listed, but stays at ${goal}`);
    node?.parent.children.splice(index, 1);
    if (!to) return this.forget(node);
    const parent = this.nodes.get(`${to.parentId}`);
    const after = to.afterId === null ? -1 : parent?.children.findIndex((child) => byId(child) === `${to.afterId}`);
    if (!parent || (after < 0 && to.afterId !== null)) throw new Error(`${id} goes to ${goal}, which is no place`);
    this.put(id, parent, after + 1);
  }

  /** The entries come oldest first, and all have moves. */
  replay(entries) {
    for (const { seq, moves, edited } of entries) {
      if (!moves?.length && !edited?.length) throw new Error(`entry ${seq} has no moves`);
      for (const move of moves) this.move(move);
    }
    return this;
  }

  toString() {
    return spell(this.top.children, byId);
  }
}

/** A tree's entries after a `seq`, oldest first. */
export async function entriesSince(Model, after = 0, scope = undefined) {
  return (await Model.getHistory({ scope, filter: { seq: { $gt: after } }, limit: 1e6 })).reverse();
}

const asJson = (nodes) =>
  nodes.map(({ id, children }) => ({ _id: JSON.parse(JSON.stringify(id)), children: asJson(children) }));

/**
 * Follows one tree, with a replica and with `applyMoves`. Each call of the result replays the entries since the last, throws unless that gives the stored tree,
 * and returns them. `mayReload` allows an entry without moves, after which the rest cannot be checked.
 */
export async function follow(db, Model, scope = undefined) {
  const load = async () => new Replica(await db.tree(Model, scope));
  let [replica, seq] = [await load(), (await Model.getHistory({ scope, limit: 1 }))[0]?.seq];
  let copy = asJson(replica.top.children);
  return async ({ mayReload = false } = {}) => {
    const [entries, stored] = [await entriesSince(Model, seq, scope), await load()];
    const before = replica;
    [replica, seq] = [stored, entries.at(-1)?.seq ?? seq];
    if (mayReload && entries.some(({ moves }) => !moves)) {
      copy = asJson(stored.top.children);
      return entries;
    }
    if (`${before.replay(entries)}` !== `${stored}`) throw new Error(`The history gives ${before}, not ${stored}.`);
    for (const { moves } of JSON.parse(JSON.stringify(entries))) copy = applyMoves(copy, moves).roots;
    if (JSON.stringify(copy) !== JSON.stringify(asJson(stored.top.children)))
      throw new Error(`applyMoves gives ${spell(copy, ({ _id }) => _id)}, not ${stored}.`);
    return entries;
  };
}
