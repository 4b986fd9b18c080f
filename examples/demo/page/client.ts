/** The calls of the HTTP API. */
import type * as contract from '../contract.js';

/** The plugin's messages are for programmers, and name ids. Its codes are stable, so the page can choose its own words. */
export const REASONS: Record<string, string> = {
  TREE_CYCLE: 'A node cannot go under itself or one of its descendants.',
  TREE_NODE_NOT_FOUND: 'One of these nodes was deleted in another window.',
  TREE_HAS_CHILDREN: 'It was given children in another window, so nothing was deleted.',
  NOT_FOUND: 'This node was deleted in another window.',
};

async function send<Result = void>(method: string, path: string, body?: object): Promise<Result> {
  const request = { method, headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
  const response = await fetch(`/api${path}`, request).catch(() => {
    throw new Error('The server does not answer. Is the demo still running?');
  });
  const result = response.status === 204 ? undefined : await response.json();
  if (response.ok) return result;
  const { code, message }: contract.Refusal = result;
  throw new Error(REASONS[code] ?? message);
}

export const client = {
  tree: (body: contract.TreeRequest) => send<contract.Branch[]>('POST', '/tree', body),
  search: (text: string) => send<contract.SearchResult>('GET', `/search?${new URLSearchParams({ text })}`),
  details: (id: string) => send<contract.Details>('GET', `/nodes/${id}`),
  add: (body: contract.AddRequest) => send<contract.Item>('POST', '/nodes', body),
  rename: (id: string, body: contract.RenameRequest) => send('PATCH', `/nodes/${id}`, body),
  move: (body: contract.MoveRequest) => send('POST', '/move', body),
  delete: (body: contract.DeleteRequest) => send('POST', '/delete', body),
};
