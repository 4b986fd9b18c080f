/** Reads what a plan wants to know of siblings: small families whole and together, large ones by index seeks. */
import { childSortKey, lastPosition, parentSortKey } from '../../keys/sort-key.js';
import { NEARBY } from '../plan/siblings.js';
import { intervalKey, type SiblingsWant, type Slice } from '../plan/slice.js';
import { anyOf, type Filter } from '../store/driver.js';
import type { Layout } from '../store/layout.js';
import { chunks, groupBy } from '../store/lists.js';
import { idAt, type Place, placeKey, type Row, SORT_KEY } from '../store/place.js';
import { RANGES_PER_QUERY, type Reader } from '../store/reader.js';

/** A query takes about as long as reading this many index keys. */
const KEYS_PER_QUERY = 200;
const EVERY_POSITION = { first: 1n, last: undefined };

const sortKeyOf = (row: Row) => row.treeInfo?.sortKey as string;

/** The index alone answers a query without the `_id`, which only a history and a trash need. */
const idField = ({ store }: Reader) => ({ _id: store.history || store.usesTrash ? 1 : 0 });

function learn({ positions, ids }: ReturnType<Slice['familyOf']>, row: Row): bigint {
  const position = lastPosition(sortKeyOf(row));
  positions.add(position);
  if (row._id !== undefined) ids.set(position, row._id);
  return position;
}

function* childrenOfAny(layout: Layout, parents: readonly Place[]): Generator<Filter> {
  const tops = parents.flatMap(({ tree, ids }) => (ids.length === 0 && layout.isScoped ? tree : []));
  for (const some of chunks(tops, RANGES_PER_QUERY))
    yield layout.inEachOf(some, { [layout.parentField]: null, [SORT_KEY]: { $gt: '' } });
  const others = tops.length > 0 ? parents.filter(({ ids }) => ids.length > 0) : parents;
  const byTree = [...groupBy(others, (parent) => parent.tree.key).values()].map((some) => ({
    ...layout.inTree((some[0] as Place).tree),
    [layout.parentField]: { $in: some.map(idAt) },
    [SORT_KEY]: { $gt: '' },
  }));
  for (const some of chunks(byTree, RANGES_PER_QUERY)) yield anyOf(some);
}

/** Says whether the families had no more than `limit` children between them. If they had, nothing is learnt. */
async function readWhole(reader: Reader, slice: Slice, parents: readonly Place[], limit?: number): Promise<boolean> {
  const { layout } = reader.store;
  const keysOnly = {
    ...idField(reader),
    ...Object.fromEntries([...layout.scopeFields, SORT_KEY].map((field) => [field, 1])),
  };
  let rows: Row[] = [];
  for (const filter of childrenOfAny(layout, parents)) {
    rows = rows.concat(await reader.rows(filter, limit ? { projection: keysOnly, limit: limit + 1 } : {}));
    if (limit && rows.length > limit) return false;
  }
  if (!limit) slice.add(rows);
  const byParent = groupBy(rows, (row) =>
    placeKey({ tree: layout.treeOf(row), sortKey: parentSortKey(sortKeyOf(row)) }),
  );
  for (const parent of parents) {
    const known = slice.familyOf(parent);
    known.read.push(EVERY_POSITION);
    for (const row of byParent.get(placeKey(parent)) ?? []) learn(known, row);
  }
  return true;
}

async function seek(reader: Reader, slice: Slice, want: SiblingsWant): Promise<void> {
  const { parent, first, last, need, limit = 1, skip } = want;
  const known = slice.familyOf(parent);
  const bounds = {
    $gte: childSortKey(parent.sortKey, first),
    ...(last !== undefined && { $lte: childSortKey(parent.sortKey, last) }),
  };
  const filter = { ...reader.store.layout.childrenOf(parent), [SORT_KEY]: bounds };
  if (need === 'count') {
    const [counted] = await reader.aggregate<{ size: number }>([{ $match: filter }, { $count: 'size' }]);
    known.counts.set(intervalKey(want), counted?.size ?? 0);
    return;
  }
  const sort = { [SORT_KEY]: need === 'first' ? 1 : -1 } as const;
  const projection = { ...idField(reader), [SORT_KEY]: 1 };
  const rows = await reader.rows(filter, { projection, sort, limit, ...(skip && { skip }) });
  const positions = rows.map((row) => learn(known, row));
  const [from, to] = [skip ? positions[0] : undefined, positions.length === limit ? positions.at(-1) : undefined];
  known.read.push(
    need === 'first' ? { first: from ?? first, last: to ?? last } : { first: to ?? first, last: from ?? last },
  );
}

export async function loadSiblings(reader: Reader, slice: Slice, wants: readonly SiblingsWant[]): Promise<void> {
  const families = [...groupBy(wants, (want) => placeKey(want.parent)).values()] as [SiblingsWant, ...SiblingsWant[]][];
  const parentsOf = (some: typeof families) => some.map(([{ parent }]) => parent);
  const withRows = families.filter((own) => own.some(({ need }) => need === 'rows'));
  await readWhole(reader, slice, parentsOf(withRows));

  const rest = families.filter((own) => !own.some(({ need }) => need === 'rows'));
  const isSmall = (own: (typeof families)[0]) =>
    wants.length > 2 && (own[0].childCount ?? 0) <= KEYS_PER_QUERY * own.length;
  const areRead = await readWhole(reader, slice, parentsOf(rest.filter(isSmall)), KEYS_PER_QUERY * wants.length);
  for (const own of rest.filter((each) => !areRead || !isSmall(each))) {
    const [{ parent, need, last, limit = 1 }] = own;
    const wantsBothSides = need === 'last' && last !== undefined && limit > NEARBY && own.length <= 2;
    if (wantsBothSides && slice.familyOf(parent).read.length === 0) {
      // Positions are nearly dense, so one seek from a little ahead usually shows the siblings on both sides.
      const ahead = limit >> 1;
      const first = last > ahead ? last - BigInt(ahead) : 1n;
      await seek(reader, slice, { ...own[0], need: 'first', first, last: undefined, limit: limit + ahead, skip: 0 });
    } else {
      for (const want of own) await seek(reader, slice, want);
    }
  }
}

/** Takes in a parent's last child, which is the only one of `rows` if it has any. */
export function learnLast(slice: Slice, parent: Place, rows: readonly Row[]): void {
  const known = slice.familyOf(parent);
  const [first = 1n] = rows.map((row) => learn(known, row));
  known.read.push({ first, last: undefined });
}
