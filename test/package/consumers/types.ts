/** Compiled, never run. Each `@ts-expect-error` fails the build if the wrong call below it is accepted. */
import { connection, type InferSchemaType, model, Schema, type SchemaDefinition, type Types } from 'mongoose';
import treePlugin, {
  formatTree,
  type TreeDocument,
  TreeError,
  type TreeModel,
  walkTree,
  withTree,
} from 'mongoose-rational-tree';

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
is<typeof node | Types.ObjectId | null>()(node.parent);
is<string>()((await node.populate<{ parent: typeof node }>('parent')).parent.name);
await node.moveTo({ parent: node.parent }, { withHidden: true });
await node.save({ withHidden: true });
await node.deleteOne({ withHidden: true });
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

// The calls for whole screens.
is<number>()((await Categories.moveMany([node, child.id], { parent: null, index: 0 })).movedCount);
is<string>()((await child.mergeInto(node._id)).shout());
is<number>()((await Categories.syncTree([{ name: 'a', children: [{}] }], { pathField: 'name' })).deletedCount);
is<string | undefined>()((await node.getNext().where({ rank: 1 }))?.shout());
is<string | undefined>()((await node.getPrevious().lean())?.name);
is<string | undefined>()((await node.populate('ancestors')).ancestors?.[0]?.shout());
is<number | undefined>()((await Staff.getSubtreeTotals([1, person], { sum: 'pay' }))[0]?._id);
is<number | undefined>()((await Categories.getSubtreeTotals([node], { from: Staff, via: 'category' }))[0]?.sum);
is<string | undefined>()((await Categories.getTree({ lean: { virtuals: true } }))[0]?.children[0]?.name);
await node.getTree({ order: '-name', match: { name: /a/ }, levels: [{ order: '-nvDivDv', skip: 1 }, { limit: 3 }] });
await Categories.importTree([{ name: 'a' }], { saveEach: true });
await node.copyTo({ parent: null }, { saveEach: true });
await node.copyTo({ parent: null }, { filter: { rank: 1 }, scope: {}, transform: ({ name }) => ({ name }) });
await node.moveTo({ parent: null, before: child });
await Categories.moveMany([node], { parent: child.id, after: child });
is<string | undefined>()((await node.getChildren({ after: child.id, before: null }).limit(2))[0]?.shout());
await Categories.getRoots({ after: node });
await Categories.getDescendantsOf([node], { before: child._id });
await node.getTree({ promote: true, collation: { locale: 'de' }, readPreference: 'secondary', maxTimeMS: 50 });
await Categories.findByPath(['a'], { filter: { rank: 1 } });
await node.sortChildren('name', { collation: { locale: 'de' } });
is<Record<string, 1>[] | undefined>()((await Categories.verifyTree()).missingIndexes);
schema.plugin(treePlugin, { gaps: true, afterMove: ({ mergedInto }) => is<Types.ObjectId | undefined>()(mergedInto) });
await node.addChild(child.id);
await node.deleteOne({ onDelete: 'reparent' });
await Categories.deleteOne({ name: 'a' }, { onDelete: 'reparent' });
await Categories.deleteMany({ name: 'a' }, { onDelete: 'makeRoots' });
await Categories.findOneAndDelete({ name: 'a' }, { onDelete: 'restrict' });
await Categories.findByIdAndDelete(node._id, { onDelete: 'cascade' });
await Categories.bulkWrite([{ deleteOne: { filter: { name: 'a' } } }], { onDelete: 'reparent', ordered: false });
schema.plugin(treePlugin, { afterMove: ({ reparented }) => is<Types.ObjectId[]>()(reparented) });

// @ts-expect-error
await Categories.bulkWrite([], { onDelete: 'reparant' });
// @ts-expect-error
await Categories.moveMany([node], { parent: null, sortedBy: 'name' });
// @ts-expect-error
await Categories.syncTree([], { missing: 'drop' });
// @ts-expect-error
await Categories.syncTree([], { dry: true });
// @ts-expect-error
await Categories.getSubtreeTotals([node], { from: Staff });
// @ts-expect-error
await Categories.getTree({ levels: [{ take: 1 }] });
// @ts-expect-error
await node.mergeInto(5);

// An application's own field, method or static wins over a call of the same name.
type Older = { name: string; ancestors: string[]; getPrevious: number };
type OlderStatics = { moveMany(ids: string[], to: object): Promise<string> };
const Old = model<Older, TreeModel<Older, { getNext(step: number): string }> & OlderStatics>('Old', new Schema({}));
const old = await Old.create({ name: 'a', ancestors: ['b'], getPrevious: 1 });
old.ancestors = ['c'];
is<number>()(old.getPrevious);
is<string>()(old.getNext(1));
is<string>()(await Old.moveMany(JSON.parse('[]'), { parent: null }));
// @ts-expect-error
old.getNext();

interface OlderModel extends TreeModel<Category> {
  syncTree(url: string): Promise<boolean>;
}
interface OlderDocument extends TreeDocument<Category> {
  mergeInto(name: string, keep: boolean): number;
}
declare const [Extended, extended]: [OlderModel, OlderDocument];
is<boolean>()(await Extended.syncTree('url'));
is<number>()((await Extended.moveMany([extended], { parent: null })).movedCount);
is<number>()(extended.mergeInto('a', true));

export async function firstChild<T>(Nodes: TreeModel<T>) {
  await Nodes.moveMany([], { parent: null });
  return (await Nodes.getRoots())[0]?.getChildren().countDocuments();
}

// Inferred by `withTree`. What is exported must have a type that a declaration file can spell.
export const pageSchema = withTree(
  new Schema(
    {
      space: String,
      title: { type: String, required: true },
      owner: Schema.Types.ObjectId,
      notes: [{ text: String }],
      votes: { type: Map, of: Number, required: true },
    },
    {
      timestamps: true,
      methods: {
        shout() {
          return this.title.toUpperCase();
        },
      },
      statics: {
        async total() {
          return (await this.countDocuments()) + 0;
        },
        getSubtreeTotals(titles: string[]) {
          return titles.length;
        },
      },
      virtuals: {
        initial: {
          get() {
            return 'a';
          },
        },
      },
      query: {
        titled(title: string) {
          return this.where({ title });
        },
      },
    },
  ),
  { scope: 'space', canNest: (parent, child) => parent?.shout() !== child.title },
);
pageSchema.pre('save', function () {
  is<boolean>()(this.isRoot());
});
export const Page = model('Page', pageSchema);
export const page = await Page.create({ space: 'a', title: 'b', parent: null });
export const subpages = await page.getChildren().titled('c').limit(1).titled('d');

is<string>()(page.title);
is<Date>()(page.createdAt);
is<string>()(page.initial);
is<number>()(await Page.total());
is<number>()(Page.getSubtreeTotals(['a']));
is<Types.ObjectId | null>()(page.parentId);
is<number>()(page.treeInfo.depth);
is<number | undefined>()(page.votes.get('a'));
is<string | false>()(page.parent != null && 'shout' in page.parent && page.parent.shout());
is<string | undefined>()(subpages[0]?.shout());
is<string | undefined>()((await page.getNext().titled('c'))?.initial);
is<string | undefined>()((await page.getChildren().lean().titled('c'))[0]?.title);
is<string | undefined>()((await Page.find({ parent: page }).titled('c'))[0]?.ancestors?.[0]?.shout());
is<boolean | undefined>()((await Page.getRoots({ scope: { space: 'a' } }).titled('c'))[0]?.isLeaf());
is<number | undefined>()((await Page.getTree({ scope: { space: 'a' }, lean: true }))[0]?.children[0]?.votes.a);
is<number | undefined>()((await Page.findOne().lean())?.treeInfo.depth);
is<string>()((await page.setPosition(3, 2).moveTo({ after: subpages[0] ?? page })).shout());
is<string>()((await page.addChild({ _id: page.id, owner: page.id, notes: [{ text: 'a' }], votes: { a: 1 } })).title);
is<string>()((await connection.model('Page', pageSchema).findOrCreateByPath(['a'], { field: 'title' })).shout());
for (const parent of [page, page._id, 'id', null]) page.parent = parent;

export const Link = Page.discriminator('Link', new Schema({ url: { type: String, required: true } }));
const link = await Link.create({ title: 'a', url: 'b', parent: page });
is<string>()((await link.moveTo({ parent: page })).url);
is<string | undefined>()((await link.getChildren().titled('c'))[0]?.shout());
is<string | undefined>()((await link.getNext())?.title);
is<string | undefined>()((await Link.getRoots({ scope: { space: 'a' } }).titled('c'))[0]?.url);
is<string | undefined>()((await Link.getTree({ lean: true }))[0]?.children[0]?.url);
is<string>()((await Link.findOrCreateByPath(['a'], { field: 'title', defaults: { url: 'b' } })).url);
await Link.syncTree([{ title: 'a', url: 'b' }]);
// @ts-expect-error
await Page.importTree([{ title: 'a', url: 'b' }]);
is<number>()((await Link.moveMany([link], { before: page })).movedCount);

// @ts-expect-error
withTree(new Schema({ space: String }), { scope: 'spcae' });
// @ts-expect-error
withTree(new Schema({ space: String, site: String }), { scope: ['space', 'stie'] });
// @ts-expect-error
withTree(new Schema({ space: String }), { onDelet: 'cascade' });
// @ts-expect-error
Page.getRoots({ scope: { spcae: 'a' } });
// @ts-expect-error
page.getChildren().titled(5);
// @ts-expect-error
page.getChildren().untitled();
// @ts-expect-error
page.url;

withTree(new Schema({ org: { site: String } }), { scope: ['org.site', '__t'] });
withTree(new Schema({ name: String }, { discriminatorKey: 'kind' }), { scope: 'kind' });
export const Employee = model(
  'Employee',
  withTree(new Schema({ _id: { type: Number, required: true }, ancestors: [String] }), {
    parentField: 'boss',
    childrenField: 'reports',
    canNest: (_, child) => is<number | null>()(child.boss) === undefined,
  }),
);
const employee = await Employee.create({ _id: 1, parent: 2 });
is<number | null>()(employee.boss);
is<string[]>()(employee.ancestors);
is<number | undefined>()((await Employee.getTree())[0]?.reports[0]?._id);
// @ts-expect-error
employee.parentId;
// @ts-expect-error
Employee.getRoots({ scope: { space: 'a' } });

export const Declared = model('Declared', withTree(new Schema<Category>({ name: String })));
is<string | undefined>()((await (await Declared.findOne())?.getParent())?.name);
export const Named = model('Named', withTree(new Schema({ name: String }), { parentField: 'parent' }));
is<Types.ObjectId | undefined>()((await Named.create({ parent: page._id })).parent?._id);
await Named.create([{ parent: page._id }], { withHidden: true });
await Named.insertMany([{ parent: page._id }], { withHidden: true });
await Named.updateOne({}, { parent: page._id }, { withHidden: true });
await Named.deleteMany({}, { withHidden: true });
export const Loose = model('Loose', withTree(new Schema({} as SchemaDefinition), { scope: 'shop' }));
is<boolean | undefined>()((await Loose.findOne())?.isRoot());

/** A document of an inferred model is a `TreeDocument`. */
export const depthOf = (each: TreeDocument<{ name?: string | null }>) => each.treeInfo.depth;
const Plain = model('Plain', withTree(new Schema({ name: String })));
depthOf(await Plain.create({}));

export const menus = async () => [await Page.getTree({ lean: true }), await Page.syncTree([])] as const;
