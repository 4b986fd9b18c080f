/** The fields of the nodes that `syncTree` inserts or edits. Each is validated once, however often the change is tried. */
import { isDeepStrictEqual } from 'node:util';
import { type AnyDocument, bookkeepingPaths } from '../../model/internals/index.js';
import type { Entry } from '../../plan/operations.js';
import type { Row } from '../../store/place.js';
import { type Fields, getPath, valueKey } from '../../store/values.js';
import { assertInTree, newNodeMaker, ownFieldsReader } from '../input/new-nodes.js';
import { type Maker, validatedRows } from '../input/validated.js';
import { editedDocument, editOf } from './field-edits.js';
import type { Reshaping } from './matching.js';

/** What was made of an input node, and for which stored node and fields. */
interface Made {
  readonly basis: string;
  readonly row: Row;
  readonly edit: Entry['edit'];
}

export class SyncedFields {
  private readonly made = new Map<number, Made>();
  private readonly maker: Maker;
  private readonly ownFieldsOf: (node: Fields) => Fields;

  constructor(private readonly reshaping: Reshaping) {
    const { model, tree, parentId } = reshaping;
    this.maker = newNodeMaker(model, reshaping, tree, parentId);
    const idVirtual = model.schema.pathType('id') === 'virtual' ? ['id'] : [];
    this.ownFieldsOf = ownFieldsReader(model, '_id', ...idVirtual, ...bookkeepingPaths(model.schema));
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
      return stored ? editedDocument(model, stored, edits[index] as Fields) : maker.build(index);
    };
    const finish = (document: AnyDocument, index: number) => {
      const stored = matched[index];
      assertInTree(model, document, tree);
      const row = stored ? { _id: stored._id } : maker.toRow(document, index);
      made.set(index, {
        basis: basisOf(index),
        row,
        edit: stored && editOf(document, stored, edits[index] as Fields),
      });
      return row;
    };
    const rows = await validatedRows(items, { ...maker, build, toRow: finish }, known);
    return items.map(({ parent }, index) => ({
      row: matched[index] ?? (rows[index] as Row),
      parent,
      edit: edits[index] && made.get(index)?.edit,
    }));
  }
}
