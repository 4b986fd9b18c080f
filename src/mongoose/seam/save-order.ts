/**
 * Saves that start together reach the collection out of order, because some validators take a few more ticks than
 * others. An insert that has overtaken another waits until the end of the event loop's turn, and goes on in order.
 */

import { perOwner } from '../../engine/store/lists.js';
import { type AnyDocument, type AnyModel, modelOf } from '../internals/index.js';
import { baseModelOf } from '../open.js';

class SaveOrder {
  /** New documents in the order in which their saves began, each with what lets it go on once it is waiting. */
  readonly underWay = new Map<AnyDocument, (() => void) | undefined>();
  private isReleaseDue = false;

  waitForOvertaken(document: AnyDocument): Promise<void> | undefined {
    const { underWay } = this;
    const [first] = underWay.keys();
    if (first === document || !underWay.has(document)) {
      underWay.delete(document);
      return undefined;
    }
    if (!this.isReleaseDue) setImmediate(() => this.release());
    this.isReleaseDue = true;
    return new Promise((goOn) => underWay.set(document, goOn));
  }

  private release(): void {
    this.isReleaseDue = false;
    for (const [document, goOn] of this.underWay) {
      goOn?.();
      // One that has not arrived by now is delayed by middleware, and is not waited for again.
      this.underWay.delete(document);
    }
  }
}

const orderOn = perOwner(() => new SaveOrder());
const orderAround = (document: AnyDocument) => orderOn(modelOf(document).db);

export async function inSaveOrder<T>(document: AnyDocument, save: () => Promise<T>): Promise<T> {
  const { underWay } = orderAround(document);
  if (!underWay.has(document)) underWay.set(document, undefined);
  try {
    return await save();
  } finally {
    if (!underWay.get(document)) underWay.delete(document);
  }
}

export function waitForOvertaken(document: AnyDocument): Promise<void> | undefined {
  return orderAround(document).waitForOvertaken(document);
}

/** By model, what the saves that have reached the collection in this turn of the event loop still wait for. */
const pending = new WeakMap<AnyModel, Promise<unknown>>();

/** Waits for `work` and for that of the saves ahead, as middleware that takes its time must not reorder them. */
export async function afterEarlierSaves(model: AnyModel, work: Promise<void>): Promise<void> {
  const base = baseModelOf(model);
  if (!pending.has(base)) setImmediate(() => pending.delete(base));
  const all = Promise.allSettled([pending.get(base), work]).then(() => {});
  pending.set(base, all);
  await all;
  return work;
}
