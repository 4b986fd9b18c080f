import { invalidOption, locate } from '../errors.js';
import { type AnyDocument, setAsLoaded, storedValue } from '../model/internals.js';
import type { Fields } from '../store/values.js';

/** Enough to overlap validators that query, and few enough for their documents to be collected young. */
const AT_ONCE = 250;

interface Maker<Item> {
  readonly parentField: string;
  build(item: Item): AnyDocument | Promise<AnyDocument>;
  toRow(document: AnyDocument, item: Item): Fields;
}

/** Makes a validated row of each item, linked to its parent's. Parents must come before their children. */
export async function validatedRows<Item extends { parent: number | undefined }>(
  items: readonly Item[],
  topParentId: unknown,
  describe: (index: number) => string,
  { parentField, build, toRow }: Maker<Item>,
): Promise<Fields[]> {
  const rows: Fields[] = [];
  for (let start = 0; start < items.length; start += AT_ONCE) {
    const batch = items.slice(start, start + AT_ONCE);
    const documents: AnyDocument[] = [];
    const parentIdOf = ({ parent }: Item) => {
      if (parent === undefined) return topParentId;
      return parent < start ? rows[parent]?._id : storedValue(documents[parent - start] as AnyDocument, '_id');
    };
    const failAt = (offset: number, error: unknown): never => {
      throw locate(error, describe(start + offset));
    };

    for (const [offset, item] of batch.entries()) {
      try {
        const built = build(item);
        const document = built instanceof Promise ? await built : built;
        setAsLoaded(document, parentField, parentIdOf(item));
        documents.push(document);
      } catch (error) {
        failAt(offset, error);
      }
    }
    const outcomes = await Promise.allSettled(documents.map((document) => document.validate()));
    for (const [offset, outcome] of outcomes.entries()) {
      if (outcome.status === 'rejected') failAt(offset, outcome.reason);
      const item = batch[offset] as Item;
      const row = toRow(documents[offset] as AnyDocument, item);
      if (row._id == null) failAt(offset, invalidOption('The node needs an _id, as the schema has no default for it.'));
      // Once more, because validate middleware may be what gives a parent its id.
      row[parentField] = parentIdOf(item);
      rows.push(row);
    }
  }
  return rows;
}
