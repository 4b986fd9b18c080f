/** The calls of the HTTP API. */
import type * as contract from '../contract.js';

/** The server's messages are for programmers, and name ids. Its codes are stable, so the page chooses its own words. */
export const REASONS = {
  TREE_CYCLE: 'A node cannot go under itself or one of its descendants.',
  TREE_CONFLICT: 'Another window has changed that part of the tree, so nothing was moved.',
  TREE_NODE_NOT_FOUND: 'One of these nodes was deleted in another window.',
  TREE_HAS_CHILDREN: 'It was given children in another window, so nothing was deleted.',
  TREE_LIMIT: 'The tree cannot be that deep.',
  TREE_BUSY: 'The tree is busy. Try again.',
  NOT_FOUND: 'This node was deleted in another window.',
  BAD_REQUEST: 'The server could not use this request.',
  SERVER_ERROR: 'The server failed. Its terminal may say why.',
  NO_ANSWER: 'The server does not answer. Is the demo still running?',
};

async function send<Result = undefined>(method: string, path: string, body?: object): Promise<Result> {
  const request = { method, headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
  let code = 'NO_ANSWER';
  try {
    const response = await fetch(`/api${path}`, request);
    const result = response.status === 204 ? undefined : await response.json();
    if (response.ok) return result;
    code = (result as contract.Refusal).code;
  } catch {
    // The connection failed, or the answer was cut short. Both are reported as NO_ANSWER.
  }
  throw new Error(REASONS[code as keyof typeof REASONS] ?? REASONS.SERVER_ERROR, { cause: code });
}

export const client = {
  tree: (body: contract.TreeRequest) => send<contract.Branch[]>('POST', '/tree', body),
  search: (text: string, limit: number) =>
    send<contract.SearchResult>('GET', `/search?${new URLSearchParams({ text, limit: `${limit}` })}`),
  countBelow: (ids: string[]) => send<number>('POST', '/count-below', { ids }),
  add: (body: contract.AddRequest) => send<contract.Item>('POST', '/nodes', body),
  rename: (id: string, body: contract.RenameRequest) => send('PATCH', `/nodes/${id}`, body),
  move: (body: contract.MoveRequest) => send<contract.Moved>('POST', '/move', body),
  undo: (body: contract.UndoRequest) => send<contract.Moved>('POST', '/undo', body),
  delete: (body: contract.DeleteRequest) => send('POST', '/delete', body),
};
