import type { Connection, Model, mongo, Schema, Types } from 'mongoose';
import { mongoose, mpathPlugin, treeModel } from './setup.js';
import { type Item, inOrder } from './trees.js';

type Id = Types.ObjectId;
type Row = mongo.Document;

export interface Named {
  name: string;
  children: Named[];
}

/** What an application does with each library. Calls on a node start from a loaded document. */
export interface Contender {
  readonly Model: Model<Row>;
  readonly parentField: string;
  load(roots: Item[]): Promise<unknown>;
  /** Left out where there is no tree. */
  readonly tree?: {
    nested(root: Row): Promise<Named[]>;
    firstPage(root: Row): Promise<{ name: string }[]>;
    countBelow(root: Row): Promise<number>;
  };
}

export const OURS = 'rational-tree';
export const MPATH = 'mpath';
export const GRAPH = '$graphLookup';
export const PLAIN = 'plain';
export const PAGE = 50;

/** Rising strings for so many siblings, in place of the numbers from 0. */
type KeysFor = (count: number) => string[];

/** The peers have no sibling order of their own, so they get a position column. */
function flatRows(nodes: Item[], parentField: string, keysFor?: KeysFor, parent: Id | null = null): Row[] {
  const keys = keysFor?.(nodes.length);
  return nodes.flatMap(({ _id, name, children }, index) => [
    { _id, name, position: keys?.[index] ?? index, [parentField]: parent },
    ...flatRows(children, parentField, keysFor, _id),
  ]);
}

export async function ours(connection: Connection, name: string, options?: { gaps: boolean }): Promise<Contender> {
  const Model = await treeModel(connection, name, options);
  return {
    Model: Model as unknown as Model<Row>,
    parentField: 'parentId',
    load: (roots) => Model.importTree(roots),
    tree: {
      nested: async (root) => (await root.getTree({ lean: true, select: 'name' })).children,
      firstPage: (root) => root.getDescendants().select('name').limit(PAGE).lean(),
      countBelow: (root) => root.getDescendants().countDocuments(),
    },
  };
}

async function compile(connection: Connection, name: string, schema: object) {
  const Model = connection.model(name, schema as Schema, name) as unknown as Model<Row>;
  await Model.init();
  return Model;
}

async function mpath(connection: Connection, name: string): Promise<Contender> {
  const schema = new mongoose.Schema({ name: String, position: Number });
  const Model = await compile(
    connection,
    name,
    schema.plugin(mpathPlugin, { modelName: name, idType: mongoose.Schema.Types.ObjectId }),
  );
  const nested = (root: Row) =>
    root.getChildrenTree({ fields: 'name position', options: { sort: { position: 1 }, lean: true } });
  return {
    Model,
    parentField: 'parent',
    // Its path is set in a save hook, from the stored parent.
    async load(roots) {
      for (const row of flatRows(roots, 'parent')) await new Model(row).save();
    },
    tree: {
      nested,
      firstPage: async (root) => inOrder<Named>(await nested(root)).slice(0, PAGE),
      countBelow: (root) => root.getAllChildren().countDocuments(),
    },
  };
}

export async function parentColumn(
  connection: Connection,
  name: string,
  isTree: boolean,
  keysFor?: KeysFor,
): Promise<Contender> {
  const parentId = { type: mongoose.Schema.Types.ObjectId, index: isTree };
  const Model = await compile(
    connection,
    name,
    new mongoose.Schema({ name: String, position: keysFor ? String : Number, parentId }),
  );
  const below = (root: Row) =>
    Model.aggregate([
      { $match: { _id: root._id } },
      {
        $graphLookup: { from: name, startWith: '$_id', connectFromField: '_id', connectToField: 'parentId', as: 'all' },
      },
      { $unwind: '$all' },
      { $project: { _id: '$all._id', name: '$all.name', position: '$all.position', parentId: '$all.parentId' } },
    ]);
  const nested = async (root: Row) => {
    const rows = (await below(root)).sort((a, b) => (a.position < b.position ? -1 : Number(a.position > b.position)));
    const families = new Map<string, Named[]>([[`${root._id}`, []]]);
    for (const row of rows) families.set(`${row._id}`, Object.assign(row, { children: [] }).children);
    for (const row of rows) families.get(`${row.parentId}`)?.push(row);
    return families.get(`${root._id}`) as Named[];
  };
  const tree = {
    nested,
    firstPage: async (root: Row) => inOrder(await nested(root)).slice(0, PAGE),
    countBelow: async (root: Row) => (await below(root)).length,
  };
  return {
    Model,
    parentField: 'parentId',
    load: (roots) => Model.insertMany(flatRows(roots, 'parentId', keysFor)),
    tree: isTree ? tree : undefined,
  };
}

export type Create = (connection: Connection, prefix?: string) => Promise<Contender>;

let count = 0;

/** Each call makes an empty collection. */
export const CONTENDERS: Record<string, Create> = {
  [OURS]: (connection, prefix = '') => ours(connection, `${prefix}ours${++count}`),
  [MPATH]: (connection, prefix = '') => mpath(connection, `${prefix}mpath${++count}`),
  [GRAPH]: (connection) => parentColumn(connection, `graph${++count}`, true),
  [PLAIN]: (connection) => parentColumn(connection, `plain${++count}`, false),
};
