/** `insertMany` hands the driver plain rows, so their documents are found again by id, before any post hook runs. */
import type { Schema } from 'mongoose';
import { locate } from '../errors.js';
import type { BulkItemError } from '../model/bulk-result.js';
import { withFollowUps } from '../model/context.js';
import { forgetRequest, showPlace } from '../model/document-state.js';
import {
  type AnyDocument,
  type AnyModel,
  isDocument,
  isNew,
  markNew,
  postFirst,
  wrap,
} from '../model/internals/index.js';
import { fieldOf, isNode } from '../model/references.js';
import type { WriteOptions } from '../store/driver.js';
import type { Row } from '../store/place.js';
import { isPlainObject, valueKey } from '../store/values.js';
import type { Call } from './call.js';

export const CALL = Symbol('insertMany');

export type Options = WriteOptions & { [CALL]?: InsertMany };
export type Inserted = (Row | AnyDocument)[];
type Result = Inserted | { mongoose?: { validationErrors: unknown[] } };

/** One `insertMany`, from the call to its result. */
export class InsertMany {
  readonly inserted = new Map<string, Row>();
  /** The ids of the rows that have reached the collection. */
  readonly tried = new Set<string>();
  /** By id, what keeps a row of an unordered call from being tried. */
  readonly refusals = new Map<string, unknown>();
  readonly skipped: BulkItemError[] = [];
  /** The document that Mongoose made of each row, to tell which row a validation error is about. */
  readonly documents: Map<unknown, AnyDocument | undefined>;
  private readonly shown = new WeakSet<object>();

  constructor(
    readonly input: readonly unknown[],
    readonly followUps: Call['followUps'],
  ) {
    this.documents = new Map(input.map((row) => [row, isDocument(row) ? row : undefined]));
  }

  owns(nodes: Inserted): boolean {
    return this.hasTried(nodes[0]);
  }

  private hasTried(node: unknown): boolean {
    return isNode(node) && this.tried.has(valueKey(fieldOf(node, '_id')));
  }

  /** Shows inserted nodes their places, and takes failed ones out of the list. An application's static may list anything. */
  showResults(nodes: Inserted): void {
    let kept = 0;
    for (const node of nodes) {
      const isTried = this.hasTried(node);
      const row = isTried ? this.inserted.get(valueKey(fieldOf(node, '_id'))) : undefined;
      if (row || !isTried) nodes[kept++] = node;
      if (!isTried || this.shown.has(node)) continue;
      this.shown.add(node);
      if (!isDocument(node)) {
        Object.assign(node, row);
      } else if (row) {
        forgetRequest(node, undefined);
        showPlace(node, row, true);
      } else {
        markNew(node);
      }
    }
    nodes.length = kept;
  }
}

const running = new Set<InsertMany>();

/** For a call that did not come through the wrapper. Only the post hook, which is next, sees its documents. */
export function awaitPostHook(batch: InsertMany): void {
  running.add(batch);
  setImmediate(() => running.delete(batch));
}

export function noteConstruction(document: AnyDocument, source: unknown): void {
  for (const { documents } of running) if (documents.has(source)) documents.set(source, document);
}

export function addInsertManyHook(schema: Schema): void {
  postFirst(schema, 'insertMany', (result) => {
    if (!Array.isArray(result)) return;
    for (const batch of running) if (batch.owns(result)) batch.showResults(result);
  });
}

export function wrapInsertMany(model: AnyModel): void {
  wrap(
    model,
    'insertMany',
    (
      self: AnyModel,
      original: (rows: unknown, options: Options, ...rest: unknown[]) => Promise<Result>,
      rows: unknown,
      options: Options,
      ...rest: unknown[]
    ) =>
      withFollowUps(self, async (followUps) => {
        const batch = new InsertMany([rows].flat(), followUps);
        const given = batch.input.filter(isDocument).filter(isNew);
        running.add(batch);
        try {
          const marked =
            options == null || isPlainObject(options) ? { ...(options as Options), [CALL]: batch } : options;
          const result = await original(rows, marked, ...rest);
          if (Array.isArray(result)) batch.showResults(result);
          const errors = batch.skipped.map(({ refusal }) => refusal);
          if (errors[0] && options?.throwOnValidationError) throw errors[0];
          if (!Array.isArray(result)) result?.mongoose?.validationErrors.push(...errors);
          return result;
        } catch (error) {
          const { name, errors = {} } = error as { name: string; errors?: object };
          const isCause = (row: unknown) =>
            Object.values(batch.documents.get(row)?.errors ?? {}).some((own) => Object.values(errors).includes(own));
          const index = name === 'ValidationError' ? batch.input.findIndex(isCause) : -1;
          throw index < 0 ? error : locate(error, `rows[${index}]`);
        } finally {
          running.delete(batch);
          batch.showResults(given);
        }
      }),
  );
}
