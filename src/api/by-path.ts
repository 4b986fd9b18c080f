/** Finds or creates the node that a list of names leads to. */

import { AlreadyThere } from '../engine/plan/operations.js';
import { anyOf, type Filter } from '../engine/store/driver.js';
import type { Layout } from '../engine/store/layout.js';
import type { Tree } from '../engine/store/place.js';
import { type Fields, withPaths } from '../engine/store/values.js';
import { invalidOption, notBuilt } from '../errors.js';
import { type CallOptions, OF_WRITES, passedOn, readOptions } from '../mongoose/arguments.js';
import { followAssignedParent } from '../mongoose/assignment.js';
import { stateOf } from '../mongoose/document-state.js';
import {
  type AnyDocument,
  type AnyModel,
  discriminatorValueOf,
  isNew,
  modelOf,
  saveDocument,
  validateDocument,
} from '../mongoose/internals/index.js';
import { baseModelOf, layoutOf } from '../mongoose/open.js';
import {
  castField,
  freshQueryOptions,
  idOf,
  isPathOfAnyType,
  sessionOption,
  treeNamedBy,
  treeOfDocument,
} from '../mongoose/references.js';
import { visibleTree } from '../mongoose/visibility.js';
import { type Anchors, loadedPlace, readAtOneMoment } from './reads/anchors.js';
import { buildQuery, KEY_ORDER } from './reads/build-query.js';
import { isUnbuilt } from './reads/loaded.js';
import { type Moment, optionsOfCall } from './reads/moment.js';
import { amongIds, childrenOf, matching, type Where } from './reads/read.js';
import { storedRow } from './targets.js';

export function nameFieldOf(model: AnyModel, field = 'name'): string {
  if (isPathOfAnyType(model, field)) return field;
  throw invalidOption(
    `${model.modelName} has no path "${field}". Pass the field that holds a node's name as { field }.`,
  );
}

/** A walk along names, from a node or from the top of a tree. */
class Walk {
  private readonly field: string;
  private readonly names: unknown[];
  private readonly session: CallOptions;
  /** Nodes of the right name that the model's own hooks hide, such as soft-deleted ones. */
  private readonly hidden: unknown[] = [];
  private queryOptions: Fields = {};
  private within: Where['within'];

  constructor(
    private readonly model: AnyModel,
    private readonly start: AnyDocument | undefined,
    private tree: Tree | undefined,
    names: unknown,
    private readonly options: CallOptions,
  ) {
    if (!Array.isArray(names)) throw invalidOption("A path is an array of names, such as ['Books', 'Poetry'].");
    this.field = nameFieldOf(model, options.field);
    this.names = Array.from(names, (name) => castField(model, this.field, name, 'A name'));
    this.session = sessionOption(options, start);
  }

  private async fetch(select: (layout: Layout) => Filter, fields: Fields = {}): Promise<AnyDocument[]> {
    const where = { tree: this.tree, checksBuilt: !this.start, within: this.within };
    const query = buildQuery(
      this.model,
      where,
      { ...this.session, ...this.queryOptions },
      matching(select, { sort: KEY_ORDER }),
    );
    return (await query.and([fields, this.options.filter ?? {}] as never[])) as AnyDocument[];
  }

  /** The node that the most names lead to. Siblings may share a name, so every one of them is followed. */
  private async deepest(
    from: AnyDocument | undefined,
    level: number,
  ): Promise<{ node: AnyDocument | undefined; level: number }> {
    let nodes = [from];
    for (; level < this.names.length; level++) {
      const parentIds = nodes.map((node) => (node ? idOf(this.model, node) : null));
      const named = await this.fetch((layout) => anyOf(parentIds.map((id) => childrenOf(layout, id))), {
        [this.field]: this.names[level],
      });
      if (named.length === 0) break;
      nodes = named;
    }
    return { node: nodes[0], level };
  }

  async find(): Promise<AnyDocument | null> {
    const { model, start, tree, names } = this;
    // Children are found by their parent's id, so only the tree of a node that is built can be in doubt.
    const nodes = start && !isNew(start) && (layoutOf(model).isScoped || !loadedPlace(model, start)) ? [start] : [];
    const options = optionsOfCall(model, this.options, start);
    const walk = async (anchors: Anchors, moment: Moment) => {
      if (anchors.includes(undefined)) return null;
      [this.tree, this.within] = [anchors[0]?.tree ?? tree, { moment, anchors: [] }];
      const { node, level } = await this.deepest(start, 0);
      return (level === names.length && node) || null;
    };
    return readAtOneMoment({ model, options, nodes, tree, isLong: names.length > 1 }, walk, (node) => node !== null);
  }

  async findOrCreate(creator: AnyModel): Promise<AnyDocument> {
    if (this.names.length === 0 && !this.start) throw invalidOption('findOrCreateByPath() needs at least one name.');
    this.queryOptions = freshQueryOptions(this.model, this.session);
    const { start } = this;
    if (start && layoutOf(this.model).isScoped)
      this.tree = layoutOf(this.model).treeOf(await storedRow(this.model, start, this.options));
    if (start && isUnbuilt(start)) throw notBuilt([start._id]);
    let { node, level } = await this.deepest(start, 0);
    while (level < this.names.length) {
      const tree = this.tree as Tree;
      let documents: AnyDocument[];
      try {
        documents = await this.prepare(creator, tree, node, level);
      } catch (error) {
        // A validator of uniqueness fails on the very node that a racing caller has just made.
        const further = Object(error).name === 'ValidationError' && (await this.deepest(node, level));
        if (!further || further.level === level) throw error;
        ({ node, level } = further);
        continue;
      }
      try {
        for (const missing of documents) {
          node = await this.save(missing, tree, node, level);
          level++;
        }
      } catch (error) {
        if (!(error instanceof AlreadyThere)) throw error;
        const [rival] = await this.fetch((layout) => amongIds(layout, [error.id]));
        if (rival) ({ node, level } = await this.deepest(rival, level + 1));
        else this.hidden.push(error.id);
      }
    }
    return node as AnyDocument;
  }

  /** The missing nodes, all validated before any is saved. */
  private async prepare(
    creator: AnyModel,
    tree: Tree,
    under: AnyDocument | undefined,
    level: number,
  ): Promise<AnyDocument[]> {
    const scope = Object.entries(layoutOf(this.model).scopeOf(tree)).filter(([, value]) => value !== null);
    const documents: AnyDocument[] = [];
    for (const name of this.names.slice(level)) {
      const document: AnyDocument = new creator(
        withPaths(this.options.defaults ?? {}, { ...Object.fromEntries(scope), [this.field]: name }),
      );
      document.$set('parent', documents.at(-1) ?? under ?? null);
      await validateDocument(document);
      documents.push(document);
    }
    return documents;
  }

  /** Saves a node unless a rival is there. Only now is its parent's id sure, as a save hook may be what gives it. */
  private async save(
    document: AnyDocument,
    tree: Tree,
    parent: AnyDocument | undefined,
    level: number,
  ): Promise<AnyDocument> {
    const layout = layoutOf(this.model);
    const ownType = discriminatorValueOf(this.model);
    followAssignedParent(document);
    stateOf(document).unless = {
      ...layout.inTree(tree),
      [layout.parentField]: layout.exactly(parent ? idOf(this.model, parent) : null),
      [this.field]: this.names[level],
      _id: { $nin: this.hidden },
      ...(ownType !== undefined && { [this.model.schema.get('discriminatorKey') as string]: ownType }),
    };
    await saveDocument(document, { ...this.session, ...passedOn(this.options), validateBeforeSave: false });
    stateOf(document).unless = undefined;
    return document;
  }
}

export const byPathStatics = {
  async findByPath(this: AnyModel, names: unknown, given?: unknown) {
    const options = readOptions('findByPath', given, 'field', 'filter', 'scope', 'session');
    return new Walk(this, undefined, treeNamedBy(this, 'findByPath', options.scope), names, options).find();
  },

  async findOrCreateByPath(this: AnyModel, names: unknown, given?: unknown) {
    const options = readOptions('findOrCreateByPath', given, 'field', 'defaults', 'scope', ...OF_WRITES);
    return new Walk(
      this,
      undefined,
      await visibleTree(this, 'findOrCreateByPath', options),
      names,
      options,
    ).findOrCreate(this);
  },
};

export const byPathMethods = {
  async findByPath(this: AnyDocument, names: unknown, given?: unknown) {
    const options = readOptions('findByPath', given, 'field', 'filter', 'session');
    return new Walk(baseModelOf(modelOf(this)), this, treeOfDocument(this), names, options).find();
  },

  async findOrCreateByPath(this: AnyDocument, names: unknown, given?: unknown) {
    const options = readOptions('findOrCreateByPath', given, 'field', 'defaults', ...OF_WRITES);
    const base = baseModelOf(modelOf(this));
    const namesType = options.defaults?.[base.schema.get('discriminatorKey') as string] !== undefined;
    return new Walk(base, this, treeOfDocument(this), names, options).findOrCreate(namesType ? base : modelOf(this));
  },
};
