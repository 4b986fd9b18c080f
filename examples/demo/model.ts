import { model, Schema } from 'mongoose';
import { withTree } from '../../src/index.js';

const schema = withTree(new Schema({ name: { type: String, required: true } }));

export const Category = model('Category', schema);
