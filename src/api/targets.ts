import { invalidOption } from '../errors.js';
import {
  type CallOption,
  type CallOptions,
  OF_WRITES,
  parseSort,
  readOptions,
  VISIBILITY,
  visibilityIn,
} from '../model/arguments.js';
import { assertKnownNames } from '../model/guards.js';
import type { AnyDocument, AnyModel } from '../model/internals/index.js';
import { fieldOf, idOf, parentIdFrom } from '../model/references.js';
import { settingsOf } from '../model/settings.js';
import { translateSort } from '../model/translate.js';
import { trustLoaded } from '../model/visibility.js';
import type { Target } from '../plan/operations.js';
import { isPlainObject, pick, type Sort } from '../store/values.js';

export interface Destination {
  readonly target: Target;
  /** The stored node that the target names, if it names one. */
  readonly anchor?: { id: unknown; given: unknown; role: 'parent' | 'target' };
  /** The call's options, with a session that was given in the target. */
  readonly options: CallOptions;
}

export function readSort(model: AnyModel, call: string, given: unknown): Sort {
  const sort = parseSort(given);
  if (!sort) throw invalidOption(`${call}() needs a sort, such as 'name' or { name: -1 }.`);
  return translateSort(settingsOf(model), sort);
}

/** A sort decides where nodes are stored, so a misspelt name in it must not pass. */
export async function assertSortable(
  model: AnyModel,
  call: string,
  { target, options }: Destination,
  node?: AnyDocument,
) {
  const names = target.kind === 'sorted' ? Object.keys(target.sort) : [];
  await assertKnownNames(
    model,
    call,
    names.filter((name) => !node || fieldOf(node, name) === undefined),
    options,
  );
}

/** Reads `{ before | after, parent? }` or `{ parent, index | sortedBy }`, and the options that follow it. */
export function readDestination(
  model: AnyModel,
  call: string,
  given: unknown,
  more: unknown,
  ...allowed: CallOption[]
): Destination {
  const {
    session,
    signal,
    maxTimeMS,
    withHidden,
    [VISIBILITY]: _,
    ...place
  } = readOptions(call, given ?? {}, 'before', 'after', 'parent', 'index', 'sortedBy', ...OF_WRITES);
  const inTarget = pick({ session, signal, maxTimeMS, withHidden }, OF_WRITES);
  const options = readOptions(
    call,
    isPlainObject(more ?? {}) ? { ...inTarget, ...Object(more) } : more,
    ...OF_WRITES,
    ...allowed,
  );
  trustLoaded(visibilityIn(options), [place.parent, place.before, place.after]);
  const named = Object.entries(place).flatMap(([name, value]) => (value === undefined ? [] : name));
  const side = (['before', 'after'] as const).find((name) => named.includes(name));
  if (
    named.length === 0 ||
    (side && named.some((name) => name !== side && name !== 'parent')) ||
    (named.includes('index') && named.includes('sortedBy'))
  ) {
    throw invalidOption(`${call}() takes one of { before }, { after }, { parent, index } and { parent, sortedBy }.`);
  }
  if (side) {
    const id = idOf(model, place[side]);
    const under = place.parent === undefined ? undefined : parentIdFrom(model, place.parent);
    return { target: { kind: side, id, under }, anchor: { id, given: place[side], role: 'target' }, options };
  }
  const parentId = 'parent' in place ? parentIdFrom(model, place.parent) : undefined;
  const target: Target = place.sortedBy
    ? { kind: 'sorted', parentId, sort: readSort(model, call, place.sortedBy) }
    : { kind: 'index', parentId, index: place.index ?? -1 };
  return {
    target,
    anchor: parentId == null ? undefined : { id: parentId, given: place.parent, role: 'parent' },
    options,
  };
}
