/**
 * Saves that start together reach the collection out of order, because some validators take a few more ticks than
 * others. An insert that has overtaken another waits until the end of the event loop's turn, and goes on in order.
 */
import type { AnyDocument } from '../model/internals/index.js';

/** New documents in the order in which their saves began, each with what lets it go on once it is waiting. */
const underWay = new Map<AnyDocument, (() => void) | undefined>();
let isReleaseDue = false;

export async function inSaveOrder<T>(document: AnyDocument, save: () => Promise<T>): Promise<T> {
  if (!underWay.has(document)) underWay.set(document, undefined);
  try {
    return await save();
  } finally {
    if (!underWay.get(document)) underWay.delete(document);
  }
}

function release(): void {
  isReleaseDue = false;
  for (const [document, goOn] of underWay) {
    goOn?.();
    // One that has not arrived by now is delayed by middleware, and is not waited for again.
    underWay.delete(document);
  }
}

export function turnOf(document: AnyDocument): Promise<void> | undefined {
  const [first] = underWay.keys();
  if (first === document || !underWay.has(document)) {
    underWay.delete(document);
    return undefined;
  }
  if (!isReleaseDue) setImmediate(release);
  isReleaseDue = true;
  return new Promise((goOn) => underWay.set(document, goOn));
}
