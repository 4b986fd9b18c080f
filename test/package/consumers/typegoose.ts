import { buildSchema, type DocumentType, plugin, prop } from '@typegoose/typegoose';
import mongoose from 'mongoose';
import { type TreeModel, treePlugin } from 'mongoose-rational-tree';

@plugin(treePlugin)
class Category {
  @prop()
  name!: string;

  shout() {
    return this.name.toUpperCase();
  }
}

await mongoose.connect(process.env.MONGODB_URI as string);
const Categories = mongoose.model<DocumentType<Category>, TreeModel<Category>>('Category', buildSchema(Category));
const poetry = await Categories.findOrCreateByPath(['Books', 'Poetry']);
console.log((await poetry.getParent())?.shout()); // → BOOKS
await mongoose.disconnect();
