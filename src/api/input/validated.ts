import { setImmediate as nextTurn } from 'node:timers/promises';
import { invalidOption, locate } from '../../errors.js';
import { type AnyDocument, setAsLoaded, storedValue, validateDocument } from '../../model/internals/index.js';
import type { Row } from '../../store/place.js';

/** Enough to overlap validators that query, and few enough for their documents to be collected young. */
const AT_ONCE = 250;

export interface Maker {
  readonly parentField: string;
  readonly topParentId: unknown;
  describe(index: number): string;
  build(index: number): AnyDocument | Promise<AnyDocument>;
  toRow(document: AnyDocument, index: number): Row;
}

/** Items with the index of their parent, which comes before them. */
type Items = readonly { parent: number | undefined }[];

/** Runs `work` on an item, and says in an error which one it was. */
export function located<T>(work: () => T, describe: Maker['describe'], index: number): T {
  try {
    return work();
  } catch (error) {
    throw locate(error, describe(index));
  }
}

/** Makes a validated row of each item that has none in `rows` yet, linked to its parent's. */
export async function validatedRows(items: Items, maker: Maker, rows: (Row | undefined)[] = []): Promise<Row[]> {
  const { parentField, topParentId, describe, build, toRow } = maker;
  const documents = new Map<number, AnyDocument>();
  const parentIdOf = (index: number) => {
    const parent = items[index]?.parent;
    if (parent === undefined) return topParentId;
    return rows[parent]?._id ?? storedValue(documents.get(parent) as AnyDocument, '_id');
  };
  const validateAll = async () => {
    const outcomes = await Promise.allSettled([...documents.values()].map((document) => validateDocument(document)));
    for (const [offset, [index, document]] of [...documents].entries()) {
      const outcome = outcomes[offset];
      if (outcome?.status === 'rejected') throw locate(outcome.reason, describe(index));
      const row = located(() => toRow(document, index), describe, index);
      if (row._id == null)
        throw locate(invalidOption('The node needs an _id, as the schema has no default for it.'), describe(index));
      // Once more, because validate middleware may be what gives a parent its id.
      row[parentField] = parentIdOf(index);
      rows[index] = row;
    }
    documents.clear();
  };

  for (const index of items.keys()) {
    if (rows[index]) continue;
    try {
      const built = build(index);
      const document = built instanceof Promise ? await built : built;
      setAsLoaded(document, parentField, parentIdOf(index));
      documents.set(index, document);
    } catch (error) {
      throw locate(error, describe(index));
    }
    if (documents.size < AT_ONCE) continue;
    await validateAll();
    // Timers get their turn, among them those that keep a lock alive.
    await nextTurn();
  }
  await validateAll();
  return rows as Row[];
}

/** Creates each item with a save of its own, so that all middleware runs. Returns the first. */
export async function saveEach(
  items: Items,
  { parentField, topParentId, describe, build }: Maker,
  save: (document: AnyDocument, index: number) => Promise<unknown>,
): Promise<AnyDocument | undefined> {
  const ids: unknown[] = [];
  let first: AnyDocument | undefined;
  for (const [index, { parent }] of items.entries()) {
    try {
      const document = await build(index);
      await save(document.$set(parentField, parent === undefined ? topParentId : ids[parent]), index);
      ids.push(storedValue(document, '_id'));
      first ??= document;
    } catch (error) {
      throw locate(error, describe(index));
    }
  }
  return first;
}
