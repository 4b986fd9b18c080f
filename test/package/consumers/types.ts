/** Compiled, never run. Each `@ts-expect-error` fails the build if the wrong call below it is accepted. */
import { type InferSchemaType, model, Schema, type Types } from 'mongoose';
import treePlugin, { formatTree, type TreeDocument, TreeError, type TreeModel, walkTree } from 'mongoose-rational-tree';

type Same<A, B> = (<X>() => X extends A ? 1 : 2) extends <X>() => X extends B ? 1 : 2 ? true : false;
/** Compiles only for a value of exactly this type, which rules out `any`. */
declare function is<Expected>(): <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;

interface Category {
  name: string;
  rank?: number;
}

const schema = new Schema({ name: { type: String, required: true }, rank: Number });
schema.plugin(treePlugin, {
  onDelete: 'reparent',
  order: { name: 1 },
  beforeMove: ({ to }) => is<number | undefined>()(to?.index),
});
schema.plugin(treePlugin<Category>, { canNest: (parent, child) => parent?.name !== child.name });
// @ts-expect-error
schema.plugin(treePlugin, { onDelete: 'nothing' });

const Categories = model<Category, TreeModel<Category, { shout(): string }> & { busiest(): Promise<number> }>(
  'Category',
  schema,
);
const Inferred = model<InferSchemaType<typeof schema>, TreeModel<InferSchemaType<typeof schema>>>('Inferred', schema);
is<string | undefined>()((await Inferred.getRoots())[0]?.name);

const node = await Categories.create({ name: 'a' });
const typed: TreeDocument<Category, { shout(): string }> = node;
is<number>()(typed.nvDivDv);
const child = await Categories.create({ name: 'b', parent: node });
await Categories.insertMany([{ name: 'c', parentId: node._id }]);
await Categories.find({ parent: node, 'treeInfo.depth': 1 });
await Categories.updateOne({ parent: null }, { parent: node.id });
for (const parent of [node, node._id, 'id', null]) child.parent = parent;

is<string>()((await child.setPosition(3, '2').save()).shout());
is<string>()((await child.setPosition(node.toFraction()).moveTo({ parent: node, index: -1 })).name);
is<string>()((await node.addChild({ name: 'd' }, { index: 0 })).shout());
is<string>()((await node.copyTo({ after: child._id }, { transform: ({ name }) => ({ name }) })).name);
is<string | undefined>()((await node.getChildren().where({ rank: 1 }).limit(1))[0]?.shout());
is<string | undefined>()((await node.getParent())?.parent?.name);
is<string | undefined>()((await node.getParent().lean())?.name);
is<number | undefined>()((await node.getDescendants({ maxDepth: 2 }).lean())[0]?.treeInfo.depth);
is<string | undefined>()((await Categories.getTree())[0]?.children[0]?.children[0]?.shout());
is<string | undefined>()((await node.getTree({ lean: true }))?.children[0]?.name);
is<string | undefined>()((await Categories.findById(node._id))?.children?.[0]?.shout());
is<Types.ObjectId | null>()(node.parentId);
is<Types.ObjectId | undefined>()((await Categories.verifyTree()).problems[0]?.id);
is<number | string>()(node.treeKeys().nv);
is<number>()(await Categories.busiest());
for await (const each of node.getLeaves().cursor()) is<boolean>()(each.isDescendantOf(node));
for (const stop of walkTree(await Categories.getTree({ lean: true }))) is<string>()(stop.node.name);
formatTree(await node.getTree(), { label: (each) => each.shout(), format: 'mermaid' });
await Categories.arrangeTree([{ _id: node.id, children: [{ _id: child._id }] }]);

// @ts-expect-error
await node.moveTo({ before: child, index: 1 });
// @ts-expect-error
await node.moveTo({});
// @ts-expect-error
await node.moveTo({ parent: 5 });
// @ts-expect-error
node.setPosition(3);
// @ts-expect-error
node.isAncestorOf(child._id);
// @ts-expect-error
node.getChildren({ maxDepth: 1 });
// @ts-expect-error
await node.addChild({ name: 5 });
// @ts-expect-error
await Categories.getTree({ name: 'a' });
// @ts-expect-error
await Categories.importTree([{ name: 'a', children: [{ title: 'b' }] }]);
// @ts-expect-error
(await Categories.getTree({ lean: true }))[0]?.save();
// @ts-expect-error
(await node.getChildren().lean())[0]?.isLeaf();
// @ts-expect-error
new TreeError('TREE_CYCLE', '').code === 'TREE_TYPO';

type Person = { _id: number; name: string };
const Staff = model<Person, TreeModel<Person, object, { parentField: 'boss'; childrenField: 'reports' }>>(
  'Person',
  new Schema({ _id: Number }),
);
const person = await Staff.create({ _id: 1, name: 'a', parent: 2 });
is<number | null>()(person.boss);
is<number | undefined>()(person.treeInfo.path[0]);
is<string | undefined>()((await Staff.getTree({ lean: true }))[0]?.reports[0]?.name);
await person.moveTo({ before: 3 });
await Staff.importTree({ _id: 4, reports: [{ _id: 5 }] });
// @ts-expect-error
person.parentId;
// @ts-expect-error
await person.moveTo({ before: node });

const Legacy = model<Category, TreeModel<Category, object, { parentField: 'parent' }>>('Legacy', schema);
const legacy = await Legacy.create({ name: 'a', parent: node._id });
is<Types.ObjectId | undefined>()(legacy.parent?._id);
