/** Compiled, never run: what applications need of the types beyond the calls themselves. */
import mongoose, { type Model, model, Schema } from 'mongoose';
import {
  type BlockTarget,
  type HistoryEntry,
  type MoveEvent,
  type MoveTarget,
  type RebuildResult,
  type SyncOptions,
  type SyncResult,
  type TreeDocument,
  type TreeErrorCode,
  type TreeModel,
  type TreeOptions,
  type VerifyResult,
  withTree,
} from 'mongoose-rational-tree';
import { formatTree, nestPaths, positionFromNvDv, walkTree } from 'mongoose-rational-tree/browser';

type Same<A, B> = (<X>() => X extends A ? 1 : 2) extends <X>() => X extends B ? 1 : 2 ? true : false;
declare function is<Expected>(): <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;

const definition = {
  title: { type: String, required: true },
  names: { type: Map, of: String, required: true },
  owner: { type: Schema.Types.ObjectId, ref: 'User' },
} as const;
export const schema = withTree(new Schema(definition));

schema.methods.depth = function () {
  return this.isRoot() ? this.moveTo({ index: 0 }) : this.getAncestors().countDocuments();
};
schema.methods.toJSON = function () {
  return { title: this.title };
};
schema.method('height', function () {
  is<boolean>()(this.isLeaf());
});
schema.static('firstRoot', async function () {
  const title: string | undefined = (await this.getRoots())[0]?.title;
  return (await this.findOne({ title }))?.isLeaf();
});
schema.statics.lastRoot = async function () {
  return (await this.getRoots()).at(-1)?.title;
};
// Programs from before `this` had a type here.
schema.methods.older = function (this: { title: string }, times: number) {
  return this.title.repeat(times);
};
schema.static('older', function (this: Model<{ title: string }>) {
  return this.countDocuments();
});
schema.static('loose', function () {
  return this.find({ anything: 1 });
});

export const Page = model('Page', schema);
const Plain = model('Plain', new Schema(definition));
export const page = await Page.create({ title: 'a', names: { de: 'b' } });

// A lean node's Map is a plain object.
(await Plain.findOne().lean().orFail()).names.de;
is<string | undefined>()((await Page.findOne().lean().orFail()).names.de);
is<string | undefined>()((await Page.find().lean())[0]?.names.de);
is<string | undefined>()((await page.getChildren().lean())[0]?.names.de);
is<string | undefined>()((await Page.getTree({ lean: true }))[0]?.children[0]?.names.de);
is<mongoose.Types.ObjectId>()((await Page.findOne().lean().orFail())._id);
is<string | undefined>()(page.names.get('de'));
await Page.create({ title: 'a', names: new Map([['de', 'b']]) });
await Page.updateOne({}, { names: new Map([['de', 'b']]) });

// Whatever a call returns or takes can be named in a declaration file.
export const check = () => Page.verifyTree();
export const repair = () => Page.rebuildTree();
export const preview = () => Page.syncTree([], { details: true });
export const keys = [page.treeKeys(), Page.ancestorTreeKeys(3, 2), positionFromNvDv(3, 2)] as const;
export const stops = [...walkTree(nestPaths([['a']]))];
export const { problems } = await check();
export const argumentsOf = {
  rebuild: (...given: Parameters<typeof Page.rebuildTree>) => given[0],
  roots: (...given: Parameters<typeof Page.getRoots>) => given[0],
  imported: (...given: Parameters<typeof Page.importTree>) => given[1],
  children: (...given: Parameters<typeof page.getDescendants>) => given[0],
};
export const results: [VerifyResult, RebuildResult, SyncResult] = [await check(), await repair(), await preview()];
const afterMove = ({ to }: MoveEvent) => to?.index;
const options: TreeOptions = { onDelete: 'reparent', afterMove };
withTree(new Schema({ name: String }), { onDelete: options.onDelete, afterMove });
const [target, block]: [MoveTarget, BlockTarget] = [{ index: 0 }, { before: page }];
await page.moveTo(target);
await Page.moveMany([page], block);
export const retried: TreeErrorCode[] = ['TREE_BUSY'];
formatTree(await Page.getTree(), { label: (node) => node.title });

const syncOptions: SyncOptions = { missing: 'keep' };
const counts: Record<string, number> = await Page.syncTree([], { missing: syncOptions.missing });
await Page.syncTree([], { details: counts.movedCount === 0 });
is<mongoose.Types.ObjectId[]>()((await preview()).ids.reordered);
// @ts-expect-error
(await Page.syncTree([])).ids;

declare const usual: Awaited<ReturnType<typeof Page.getTree>>;
is<boolean | undefined>()(usual[0]?.isLeaf());
declare const lean: boolean;
is<string | undefined>()((await Page.getTree({ lean }))[0]?.children[0]?.title);
is<string | undefined>()((await page.getTree({ lean }))?.children[0]?.title);
// @ts-expect-error
(await Page.getTree({ lean }))[0]?.save();

type Owned = { owner: { email: string } };
is<string | undefined>()((await Page.getTree<Owned>({ populate: 'owner' }))[0]?.children[0]?.owner.email);
is<boolean | undefined>()((await Page.getTree<Owned>({ populate: 'owner' }))[0]?.children[0]?.isLeaf());
is<string | undefined>()((await Page.getTree<Owned>({ populate: 'owner', lean: true }))[0]?.owner.email);
is<string | undefined>()((await page.getTree<Owned>({ populate: 'owner' }))?.children[0]?.owner.email);
is<string | undefined>()((await page.getChildren().populate<Owned>('owner'))[0]?.owner.email);

declare const body: { ids: string[]; before?: string; after?: string; parent?: string | null };
const { ids, ...drop } = body;
await Page.moveMany(ids, drop);
await Page.moveMany(ids, { before: body.before, after: body.after, parent: body.parent });
// @ts-expect-error
await Page.moveMany(ids, { befor: body.before });
// @ts-expect-error
await Page.moveMany(ids, { before: 5 });

export const documentOf = (node: TreeDocument<{ title: string }>) => node.title;
export const modelOf = (Nodes: TreeModel<{ title: string }>) => Nodes.getRoots();

// The history has the model's ids, and gives way to an application's own static.
const Logged = model('Logged', withTree(new Schema({ _id: String }), { history: { meta: () => ({ user: 'u7' }) } }));
is<HistoryEntry<string>[]>()(await Logged.getHistory({ node: 'a', filter: { 'meta.user': 'u7' }, before: 5 }));
is<HistoryEntry | null>()(await Page.undoChange(5));
for await (const entry of Logged.watchHistory({ after: 0 })) is<string | undefined>()(entry.moves?.[0]?.id);
await Logged.arrangeTree([], { unchangedSince: 0 });
// @ts-expect-error
Logged.watchHistory({ after: '5' });
const Audited = model('Audited', withTree(new Schema({ name: String }, { statics: { getHistory: () => 'own' } })));
is<string>()(Audited.getHistory());
