/** Reads the trash's collection as the manual describes it, and checks it on the way. It shares no code with src/. */

/** The tops of all items, nested as `db.tree` gives nodes. */
export async function storedItems(db, Model) {
  const items = new Map();
  for (const { _id, node, size } of await db.trash(Model).find().sort('_id').toArray()) {
    const key = _id.toString('hex').slice(2, -8);
    const own = { id: node._id, name: node.name, doc: node, children: [] };
    if (size) items.set(key, { top: own, size, nodes: new Map() });
    const nodes = items.get(key)?.nodes;
    if (!size && !nodes?.get(`${node.parentId}`)?.children.push(own))
      throw new Error(`${node._id} is in the trash without its parent.`);
    nodes.set(`${node._id}`, own);
  }
  for (const { top, size, nodes } of items.values())
    if (size !== nodes.size) throw new Error(`The item ${top.id} has ${nodes.size} of its ${size} nodes.`);
  return [...items.values()].map(({ top }) => top);
}
