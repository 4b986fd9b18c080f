import { model, Schema } from 'mongoose';
import { withTree } from '../../src/index.js';
import { fold } from './names.js';

// A regular expression ignores collations, so a search looks at a copy of the name without case or accents.
const schema = new Schema({ name: { type: String, required: true }, foldedName: String });
schema.pre('validate', function () {
  this.foldedName = fold(this.name ?? '');
});

// The demo leaves `gaps` off, so that the keys stay small and a drag shows siblings making room.
export const Category = model('Category', withTree(schema, { trash: true, history: { fields: ['name'] } }));

export const latestSeq = async () => (await Category.getHistory({ limit: 1 }))[0]?.seq ?? 0;
