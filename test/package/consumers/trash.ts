/** Compiled, never run: the trash, undo, and what a browser shares with its server. */
import { model, Schema, type Types } from 'mongoose';
import { type MoveTarget as ServerTarget, withTree } from 'mongoose-rational-tree';
import { applyMoves, type DropTarget, type HistoryEntry, type MoveTarget } from 'mongoose-rational-tree/browser';

type Same<A, B> = (<X>() => X extends A ? 1 : 2) extends <X>() => X extends B ? 1 : 2 ? true : false;
declare function is<Expected>(): <Actual>(
  value: Actual,
  ...proof: Same<Actual, Expected> extends true ? [] : [never]
) => void;

const schema = new Schema({ name: { type: String, required: true } });
const File = model('File', withTree(schema, { trash: true, history: { fields: ['name'] } }));
const { result: file, entries } = await File.collectChanges(() => File.create({ name: 'a' }));
is<string>()(file.name);
is<Types.ObjectId[] | undefined>()((await File.undoChange(entries.map(({ seq }) => seq)))?.edited);

await file.deleteOne({ trash: false });
await File.deleteMany({}, { trash: false });
await file.deleteDescendants({ trash: false });
for (const { node, from, cursor } of await File.getTrash({ filter: { name: 'a' } })) {
  is<Types.ObjectId | null>()(from.afterId);
  is<string>()((await File.restoreFromTrash(node)).name);
  await File.restoreFromTrash(node._id, { parent: null, index: 0 });
  await File.restoreFromTrash(node._id, { session: null });
  await File.getTrash({ before: cursor });
}
await File.emptyTrash({
  deletedBefore: new Date(),
  beforeRemove: (nodes) => nodes.map(({ name }) => is<string>()(name)),
});
// @ts-expect-error
await File.emptyTrash({ deletedBefore: 'yesterday' });
// @ts-expect-error
await File.syncTree({ name: 'a' });
is<string | undefined>()((await File.find().populate('ancestors').lean())[0]?.ancestors?.[0]?.name);

declare const [entry, drop, target]: [HistoryEntry, DropTarget, MoveTarget];
declare const shown: { _id: string; name?: string }[];
is<string | undefined>()(applyMoves(shown, entry.moves).added[0]?.name);
await File.moveMany([file], drop);
await file.moveTo(target);
export const byNumber: [MoveTarget<number>, ServerTarget<number>] = [{ before: 1 }, { before: 1 }];
// @ts-expect-error
export const mixed: MoveTarget<number> = { before: 1, after: 2 };
