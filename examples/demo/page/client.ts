/** Calls the HTTP API. */
import type { Answer, Body, Path } from '../contract.js';

const TIMEOUT_MS = 60_000;

/** The server's messages are for programmers, and name ids. Its codes are stable, so the page chooses its own words. */
export const REASONS = {
  TREE_CYCLE: 'A node cannot go under itself or one of its descendants.',
  TREE_CONFLICT: 'Another window has changed that part of the tree.',
  TREE_NODE_NOT_FOUND: 'A node that this needs was deleted or restored in another window.',
  TREE_HAS_CHILDREN: 'It was given children in another window, so nothing was deleted.',
  TREE_LIMIT: 'The tree cannot be that deep.',
  TREE_BUSY: 'The tree is busy. Try again.',
  NOT_FOUND: 'This node was renamed or deleted in another window.',
  BAD_REQUEST: 'The server could not use this request.',
  SERVER_ERROR: 'The server failed. Its terminal may say why.',
  NO_ANSWER: 'The server does not answer. Is the demo still running?',
};

/** Throws an error that has the words for the user, and the server's code as its `cause`. */
export async function send<P extends Path>(path: P, body: Body<P>): Promise<Answer<P>> {
  let code: keyof typeof REASONS = 'NO_ANSWER';
  try {
    const request = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
    const response = await fetch(`/api/${path}`, { ...request, signal: AbortSignal.timeout(TIMEOUT_MS) });
    const answer = await response.json();
    if (response.ok) return answer;
    code = answer.code;
  } catch {
    // The connection failed, or the answer was cut short. Both are reported as NO_ANSWER.
  }
  throw new Error(REASONS[code] ?? REASONS.SERVER_ERROR, { cause: code });
}
