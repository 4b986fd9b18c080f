/**
 * The nodes that a read starts from. A sort key is an address that any drag may change, so this is the one place that
 * turns them into places, and it makes sure that those were their places at the moment of the read.
 */

import { isDeepStrictEqual } from 'node:util';
import { withLock } from '../../engine/changes/change.js';
import { causeOf } from '../../engine/lock/failure.js';
import { withKeys } from '../../engine/lock/record.js';
import { Deadline } from '../../engine/lock/waiting.js';
import { projectionFor } from '../../engine/plan/needs.js';
import type { Hiding } from '../../engine/plan/operations.js';
import { idChunks } from '../../engine/store/command-size.js';
import { oneOf, PLAIN_TYPES, type Session } from '../../engine/store/driver.js';
import { uniqueBy } from '../../engine/store/lists.js';
import { CHILD_COUNT, type Node, PATH, type Row, SORT_KEY, STAMP, type Tree } from '../../engine/store/place.js';
import { FULL_BATCH } from '../../engine/store/reader.js';
import { unlessNotAllowed } from '../../engine/store/server-errors.js';
import { type Fields, getPath, pick, valueKey } from '../../engine/store/values.js';
import { TreeError } from '../../errors.js';
import { isSortKey } from '../../keys/sort-key.js';
import { type AnyModel, isDocument, modelOf } from '../../mongoose/internals/index.js';
import { baseModelOf, layoutOf, openStore } from '../../mongoose/open.js';
import { fieldOf, idOf, treeNamedBy, treeOfDocument } from '../../mongoose/references.js';
import { hasPlugin } from '../../mongoose/settings.js';
import { isLoaded, visibilityFor } from '../../mongoose/visibility.js';
import { inMoment, type Moment, type Reading, readOptionsIn, withoutSnapshot } from './moment.js';

/** A read that writers have come between so many times takes the lock. */
const TRIES_WITHOUT_LOCK = 4;

export interface Start extends Omit<Reading, 'scope'> {
  /** As the caller gave them. */
  readonly nodes: readonly unknown[];
  /** The tree that they were loaded in, or that the call names. */
  readonly tree: Tree | undefined;
  /** Whether a node outside that tree is not found. */
  readonly isTreeNamed?: boolean;
  /** What hides a node that is given by id. */
  readonly hiding?: Hiding | null | undefined;
  /** The fields that the read needs of the nodes, besides their places. A document cannot vouch for those. */
  readonly fields?: readonly string[];
  /** Whether the read has more than one command besides its look-ups. */
  readonly isLong?: boolean;
  /** Whether a write is to act on the answer, which must then not come from a leased change that is half done. */
  readonly isForWrite?: boolean;
}

/** Each node as it is stored, or undefined if it is gone or hidden. */
export type Anchors = readonly (Node | undefined)[];

export const found = (anchors: Anchors) => anchors.filter((node) => node !== undefined);

export const treesOf = (anchors: Anchors) =>
  uniqueBy(
    found(anchors).map(({ tree }) => tree),
    ({ key }) => key,
  );

/** The tree that all the nodes are in, if that can be told without a query. */
export function commonTree(model: AnyModel, call: string, nodes: readonly unknown[], scope: Fields | undefined) {
  const isTreeNamed = scope !== undefined || !layoutOf(model).isScoped;
  if (isTreeNamed) return { tree: treeNamedBy(model, call, scope), isTreeNamed };
  const trees = nodes.map((node) => (isDocument(node) ? treeOfDocument(node) : undefined));
  return { tree: trees.every((tree) => tree?.key === trees[0]?.key) ? trees[0] : undefined, isTreeNamed };
}

/** What hides those of the nodes that are no loaded documents. `queryOptions` are what middleware sees. */
export async function hidingFor(
  model: AnyModel,
  { nodes, tree }: Pick<Start, 'nodes' | 'tree'>,
  options: unknown,
  queryOptions: Fields,
) {
  const visibility = nodes.every(isLoaded) ? undefined : visibilityFor(baseModelOf(model), options, queryOptions);
  return visibility?.take(async () => (tree ? [tree] : []));
}

/** Where a document says that it is. It is no more than a guess. */
export function loadedPlace(model: AnyModel, node: unknown): Node | undefined {
  if (!isLoaded(node) || !hasPlugin(modelOf(node))) return undefined;
  const [tree, sortKey, path] = [treeOfDocument(node), fieldOf(node, SORT_KEY), fieldOf(node, PATH)];
  if (!tree || !isSortKey(sortKey) || !Array.isArray(path)) return undefined;
  const [id, childCount] = [idOf(model, node), fieldOf(node, CHILD_COUNT) as number];
  const row = { treeInfo: { stamp: fieldOf(node, STAMP) } } as Row;
  return { id, tree, ids: [...path.map((above) => idOf(model, above)), id], sortKey, childCount, row };
}

function guessOf({ model, nodes, tree, isTreeNamed, fields }: Start): Anchors | undefined {
  const places = nodes.map((node) => loadedPlace(model, node));
  const isUsable = (place?: Node) => place && (!isTreeNamed || place.tree.key === tree?.key);
  return places.every(isUsable) && !fields ? places : undefined;
}

/** One command, so that the places are of one moment on any server. */
export async function lookUpAnchors(start: Start, moment: Moment): Promise<Anchors> {
  const { model, nodes, tree, isTreeNamed, hiding, fields = [] } = start;
  const layout = layoutOf(model);
  const ids = nodes.map((node) => idOf(model, node));
  const trusted = new Set(nodes.flatMap((node, index) => (isLoaded(node) ? valueKey(ids[index]) : [])));
  const projection = projectionFor(layout, [], [...fields]);
  const collation = hiding && model.schema.get('collation');
  const options = {
    ...readOptionsIn(start.options),
    ...PLAIN_TYPES,
    projection,
    batchSize: FULL_BATCH,
    ...(collation && { collation }),
  };

  for (const within of tree && !isTreeNamed && layout.isScoped ? [tree, undefined] : [tree]) {
    const rows = new Map<string, Row>();
    for (const some of idChunks(ids)) {
      const vouched = some.filter((id) => trusted.has(valueKey(id)));
      const visible = hiding && { $or: [hiding.conditions, { _id: { $in: vouched } }] };
      const filter = { ...(within && layout.inTree(within)), _id: oneOf(some), ...visible };
      // A collation may let in a node whose scope only compares as equal.
      for (const row of await moment.send(options, async (all) =>
        (await model.collection.find(filter as never, all)).toArray(),
      ))
        if (!within || layout.treeOf(row as Row).key === within.key) rows.set(valueKey(row._id), row as Row);
    }
    const anchors = ids.map((id) => rows.get(valueKey(id))).map((row) => row && layout.nodeOf(row));
    if (isTreeNamed || !within || !layout.isScoped || !anchors.includes(undefined)) return anchors;
  }
  return [];
}

/** Outside a snapshot a node may have left and come back between two commands, which its stamp shows. */
function areSame({ fields = [] }: Start, { isFixed }: Moment, before: Anchors, after: Anchors): boolean {
  const signOf = (node: Node | undefined) =>
    node && [
      node.tree.key,
      node.sortKey,
      node.ids.map(valueKey),
      isFixed || [STAMP, ...fields].map((path) => getPath(node.row, path)),
    ];
  return isDeepStrictEqual(before.map(signOf), after.map(signOf));
}

/** Every change raises the stamp of its tree's record, and a lease shows there for as long as it is held. */
async function recordsOf({ model, options, tree }: Start, moment: Moment, anchors: Anchors): Promise<Fields[]> {
  const { records } = await openStore(model);
  const keys = (anchors.length === 0 && tree ? [tree] : treesOf(anchors)).map(({ key }) => key);
  const all = {
    ...readOptionsIn(options),
    ...PLAIN_TYPES,
    projection: { stamp: 1, owner: 1, 'note.id': 1, isHeld: { $toBool: '$until' } },
    sort: { _id: 1 },
  };
  return moment.send(all, async (sent) => (await records.find(withKeys(keys), sent)).toArray());
}

/**
 * Runs `read` with the places that the nodes had at its moment, and again if those turn out to be wrong. Given
 * `confirms`, it first tries the places that documents were loaded with. That function says whether a result shows by
 * itself that the places were right. Otherwise a look-up does.
 */
export function readAtOneMoment<Result>(
  start: Start,
  read: (anchors: Anchors, moment: Moment) => Promise<Result>,
  confirms?: (result: Result) => boolean,
): Promise<Result> {
  const { model, nodes, tree, isLong, isForWrite } = start;
  const scope = tree && layoutOf(model).inTree(tree);
  return inMoment({ ...start, scope }, async (moment) => {
    let guess = confirms && nodes.length > 0 ? guessOf(start) : undefined;
    let anchors = guess ?? (await lookUpAnchors(start, moment));

    let isHalfDone = false;

    /** Undefined if it has to be tried again. An error counts only if it is of one moment too. */
    const attempt = async (watchesRecords: boolean) => {
      const before = watchesRecords ? await recordsOf(start, moment, anchors) : [];
      isHalfDone = isForWrite === true && before.some(({ note }) => note);
      if (isHalfDone) return undefined;
      const [outcome] = await Promise.allSettled([read(anchors, moment)]);
      if (outcome.status === 'rejected' && !(outcome.reason instanceof TreeError)) throw outcome.reason;
      const isQuiet =
        !watchesRecords || moment.isFixed || isDeepStrictEqual(before, await recordsOf(start, moment, anchors));
      const isSure =
        nodes.length === 0 ||
        (moment.isFixed && !guess) ||
        (outcome.status === 'fulfilled' && confirms?.(outcome.value));
      const used = anchors;
      if (!isQuiet || !isSure) [anchors, guess] = [await lookUpAnchors(start, moment), undefined];
      if (!isQuiet || !(isSure || areSame(start, moment, used, anchors))) return undefined;
      if (outcome.status === 'rejected') throw outcome.reason;
      return outcome;
    };

    let deadline: Deadline | undefined;
    for (let tries = 1; ; tries++) {
      const outcome = await attempt(isForWrite || (isLong === true && !moment.isFixed));
      if (outcome) return outcome.value;
      // A snapshot would go on showing the half of that change.
      if (isHalfDone) moment = withoutSnapshot(false, true);
      else if (tries < TRIES_WITHOUT_LOCK) continue;

      const store = await openStore(model);
      const limits = pick(start.options, ['signal', 'maxTimeMS']);
      const trees = nodes.length === 0 && tree ? [tree] : treesOf(anchors);
      const underLock = async () => {
        anchors = await lookUpAnchors(start, moment);
        return treesOf(anchors).every(({ key }) => trees.some((held) => held.key === key)) ? attempt(false) : undefined;
      };
      const session = [start.options.session as Session | undefined].find((given) => given?.inTransaction());
      // A user who may only read cannot take the lock, and tries on.
      const locked =
        moment.mayLock && (await withLock({ store, session, limits }, trees, underLock).catch(unlessNotAllowed));
      if (locked) return locked.value;
      deadline ??= new Deadline(store, limits);
      await deadline.pauseOrGiveUp().catch((error) => Promise.reject(causeOf(error)));
    }
  });
}
