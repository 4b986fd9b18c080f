/** Tells each window, as server-sent events, when to read the tree again. */
import { EventEmitter } from 'node:events';
import type { RequestHandler } from 'express';
import { Category } from './model.js';

/** History records places and no names, so the server announces its renames itself. */
export const renames = new EventEmitter<{ rename: [] }>().setMaxListeners(0);

export const streamChanges: RequestHandler = async (_request, response) => {
  const watching = new AbortController();
  const announce = () => response.write('data: changed\n\n');
  response.on('close', () => watching.abort());
  try {
    const [latest] = await Category.getHistory({ limit: 1 });
    // The first event makes the page read what it missed before this entry, such as during a lost connection.
    response.type('text/event-stream').write('retry: 1000\n');
    announce();
    renames.on('rename', announce);
    for await (const _entry of Category.watchHistory({ after: latest?.seq ?? 0, signal: watching.signal })) announce();
  } catch (error) {
    if (!watching.signal.aborted) console.error(error);
  } finally {
    renames.off('rename', announce);
    // A browser connects again after the end of a stream, but not after an error status.
    if (!response.headersSent) response.type('text/event-stream');
    response.end();
  }
};
