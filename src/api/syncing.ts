/** The fields of the nodes that `syncTree` inserts or edits. Each is validated once, however often the change is tried. */
import { isDeepStrictEqual } from 'node:util';
import { type AnyDocument, bookkeepingPaths, toRow } from '../model/internals.js';
import { baseModelOf } from '../model/open.js';
import type { Entry } from '../plan/operations.js';
import type { Operators } from '../store/driver.js';
import type { Row } from '../store/place.js';
import { type Fields, getPath, isPlainObject, valueKey } from '../store/values.js';
import { assertInTree, newNodeMaker, ownFieldsReader } from './input-nodes.js';
import type { Reshaping } from './matching.js';
import { type Maker, validatedRows } from './validated.js';

/** Whether a cast value is what is stored. A subdocument that was given no `_id` has got a new one, which is no edit. */
function isAsStored(value: unknown, stored: unknown, given: unknown): boolean {
  if (Array.isArray(value) && Array.isArray(stored))
    return (
      value.length === stored.length &&
      value.every((each, index) => isAsStored(each, stored[index], Object(given)[index]))
    );
  if (!isPlainObject(value) || !isPlainObject(stored)) return isDeepStrictEqual(value, stored);
  const names = Object.keys({ ...value, ...stored }).filter(
    (name) => name !== '_id' || Object(given)._id !== undefined,
  );
  return names.every((name) => isAsStored(value[name], stored[name], Object(given)[name]));
}

function updateOf(document: AnyDocument, stored: Row, given: Fields): Operators | undefined {
  const row = toRow(document);
  let update: Operators | undefined;
  for (const path of new Set(document.directModifiedPaths().map((modified) => modified.split('.')[0] as string))) {
    if (isAsStored(row[path], stored[path], given[path])) continue;
    const operator = row[path] === undefined ? '$unset' : '$set';
    update = { ...update, [operator]: { ...update?.[operator], [path]: row[path] ?? null } };
  }
  return update;
}

/** What was made of an input node, and for which stored node and fields. */
interface Made {
  readonly basis: string;
  readonly row: Row;
  readonly update?: Operators;
}

export class SyncedFields {
  private readonly made = new Map<number, Made>();
  private readonly maker: Maker;
  private readonly ownFieldsOf: (node: Fields) => Fields;

  constructor(private readonly reshaping: Reshaping) {
    const { model, tree, parentId } = reshaping;
    this.maker = newNodeMaker(model, reshaping, tree, parentId);
    this.ownFieldsOf = ownFieldsReader(model, '_id', 'id', ...bookkeepingPaths(model.schema));
  }

  /** The given fields that may differ from the stored ones. Comparing before casting spares most nodes a document. */
  private differences(index: number, stored: Row): Fields | undefined {
    const given = this.ownFieldsOf(this.reshaping.items[index]?.node as Fields);
    let differing: Fields | undefined;
    for (const [name, value] of Object.entries(given)) {
      const isSame = value === undefined || value === stored[name] || isDeepStrictEqual(value, getPath(stored, name));
      if (!isSame) differing = { ...differing, [name]: value };
    }
    return differing;
  }

  async entries(matched: readonly (Row | undefined)[]): Promise<Entry[]> {
    const { made, maker, reshaping } = this;
    const { model, items, tree } = reshaping;
    const edits = Array.from(matched, (row, index) => row && this.differences(index, row));
    const basisOf = (index: number) => `${valueKey(matched[index]?._id)} ${Object.keys(edits[index] ?? {})}`;
    const known = edits.map((edit, index) => {
      if (matched[index] && !edit) return matched[index];
      return made.get(index)?.basis === basisOf(index) ? made.get(index)?.row : undefined;
    });

    const build = (index: number) => {
      const stored = matched[index];
      if (!stored) return maker.build(index);
      const { BSON } = model.base.mongo;
      return (baseModelOf(model).hydrate(BSON.deserialize(BSON.serialize(stored))) as AnyDocument).$set(
        edits[index] as Fields,
      );
    };
    const finish = (document: AnyDocument, index: number) => {
      const stored = matched[index];
      assertInTree(model, document, tree);
      const row = stored ? { _id: stored._id } : maker.toRow(document, index);
      made.set(index, {
        basis: basisOf(index),
        row,
        update: stored && updateOf(document, stored, edits[index] as Fields),
      });
      return row;
    };
    const rows = await validatedRows(items, { ...maker, build, toRow: finish }, known);
    return items.map(({ parent }, index) => ({
      row: matched[index] ?? (rows[index] as Row),
      parent,
      update: edits[index] && made.get(index)?.update,
    }));
  }
}
