import mongoose = require('mongoose');
import tree = require('mongoose-rational-tree');

type Named = { name: string };

async function main() {
  await mongoose.connect(process.env.MONGODB_URI as string);
  const schema = new mongoose.Schema({ name: String }).plugin(tree.treePlugin);
  const node = await mongoose.model<Named, tree.TreeModel<Named>>('Node', schema).findOrCreateByPath(['a', 'b']);
  console.log(node.toFraction().toFraction(), tree.default === tree.treePlugin); // → 3/2 true
  await mongoose.disconnect();
}

main();
