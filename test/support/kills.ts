/** Changes of two small trees, and a way to kill their writer at each step. */
import { parse, spell } from './checker.js';
import { expireLocks, startWriter } from './processes.js';
import { follow } from './replay.js';
import { storedItems } from './trash.js';

export const options = { scope: 'shop' };
export const START = 'R(a(x(y),z),b(w),c),S|T(z2)';

export async function plant(db, Node) {
  await db.clear(Node);
  const withIds = ({ name, children }) => ({ _id: name, name, children: children.map(withIds) });
  for (const [index, text] of START.split('|').entries())
    await Node.importTree(parse(text).map(withIds), { scope: { shop: 'AB'[index] } });
}

export const shapes = async (db, Node) =>
  `${await db.shape(Node, { shop: 'A' })}|${await db.shape(Node, { shop: 'B' })}`;

/** A write to each tree that changes nothing. */
export async function nextWrites(Node) {
  for (const shop of ['B', 'A']) await Node.updateOne({ _id: { A: 'R', B: 'T' }[shop] }, { parent: null });
}

export const calls = (...call) => ({ job: 'calls', calls: [call] });
export const row = (name, parentId) => ({ _id: name, name, parentId, shop: 'A' });
export const MOVE = [
  'a move',
  calls('updateOne', { _id: 'a' }, { parent: 'S', name: 'A' }),
  'R(b(w),c),S(A(x(y),z))|T(z2)',
];
export const SHIFT = ['a shift', { job: 'setPosition', id: 'b', key: [3, 2] }, 'R(b(w),a(x(y),z),c),S|T(z2)'];
export const DELETE = ['a cascade delete', calls('deleteOne', { _id: 'a' }), 'R(b(w),c),S|T(z2)'];
export const CARRY = [
  'a move to another scope',
  calls('updateOne', { _id: 'a' }, { parent: 'T', shop: 'B' }),
  'R(b(w),c),S|T(z2,a(x(y),z))',
];
export const MANY = [
  'an update of several nodes',
  calls('updateMany', { _id: ['x', 'b', 'c'] }, { parent: 'a', name: 'n' }),
  'R(a(n(y),z,n(w),n)),S|T(z2)',
];
export const SYNC = [
  'a sync',
  calls(
    'syncTree',
    [
      { _id: 'c', name: 'C' },
      { _id: 'n', name: 'n', children: [{ _id: 'x', children: [{ _id: 'y' }] }] },
    ],
    { parent: 'R', missing: 'delete' },
  ),
  'R(C,n(x(y))),S|T(z2)',
];

export const NEWER = [
  ['a move of a block', calls('moveMany', ['c', 'a'], { parent: 'S' }), 'R(b(w)),S(c,a(x(y),z))|T(z2)'],
  ['a merge', { job: 'mergeInto', id: 'a', target: 'b' }, 'R(b(w,x(y),z),c),S|T(z2)'],
  SYNC,
  [
    'a delete with its own onDelete',
    calls('deleteOne', { _id: 'a' }, { onDelete: 'makeRoots' }),
    'R(b(w),c),S,x(y),z|T(z2)',
  ],
];
export const MORE = [
  CARRY,
  MANY,
  [
    'an insert of several rows',
    calls('insertMany', [row('q', 'p'), row('p', 'b'), row('r', 'S')]),
    'R(a(x(y),z),b(w,p(q)),c),S(r)|T(z2)',
  ],
  [
    'a delete that reparents',
    { ...calls('deleteMany', { _id: ['a', 'x'] }), options: { ...options, onDelete: 'reparent' } },
    'R(y,z,b(w),c),S|T(z2)',
  ],
  ['a sort', calls('sortRoots', '-name', { scope: { shop: 'A' } }), 'S,R(a(x(y),z),b(w),c)|T(z2)'],
  ['a rebuild', calls('rebuildTree', { scope: { shop: 'A' }, order: '-name' }), 'S,R(c,b(w),a(z,x(y)))|T(z2)'],
];

const DELETE_A = ['deleteOne', { _id: 'a' }];
const [WITHOUT_A, A] = [DELETE[2], 'a(x(y),z)'];
/** With a trash, whose items follow the trees. Each has the outcomes in the order in which they can first come. */
export const TRASH = [
  [
    'a delete and a restore',
    { job: 'calls', calls: [DELETE_A, ['restoreFromTrash', 'a']] },
    [START, `${WITHOUT_A}|${A}`, START],
  ],
  [
    'a delete and an emptying',
    { job: 'calls', calls: [DELETE_A, ['emptyTrash', { ids: ['a'] }]] },
    [START, `${WITHOUT_A}|${A}`, WITHOUT_A],
  ],
  [
    'a sync and its undo',
    { ...SYNC[1], job: 'undone' },
    [START, `${SYNC[2]}|a(z)|b(w)`, `${START.replace('c', 'C')}|n`],
  ],
];

/**
 * Kills a writer after its first command, then its second, and so on until one gets through. `meanwhile` starts along
 * with each writer. If the model has a history, that must replay to the stored trees each time.
 */
export async function killAtEachStep(db, Node, task, afterKill, meanwhile) {
  const outcomes = [];
  for (let afterCommand = 1; ; afterCommand++) {
    await plant(db, Node);
    const { history, trash } = Node.$treeSettings();
    if (trash) await db.trash(Node).deleteMany({});
    const replays = history ? [await follow(db, Node, { shop: 'A' }), await follow(db, Node, { shop: 'B' })] : [];
    const disturbance = meanwhile?.();
    const { signal, error, sent } = await startWriter(db, Node, {
      options,
      ...task,
      ...(history && { options: { ...options, ...task.options, history: true, trash } }),
      signal: 'SIGKILL',
      afterCommand,
    }).done;
    await expireLocks(db, Node);
    await afterKill?.();
    await nextWrites(Node);
    // An emptying that was cut off is finished by the next.
    if (trash) await Node.emptyTrash({ scope: { shop: 'A' }, ids: [] });
    const items = trash ? (await storedItems(db, Node)).map((top) => spell([top])).sort() : [];
    outcomes.push([await shapes(db, Node), ...items].join('|'));
    for (const replay of replays) await replay({ mayReload: task.calls?.[0][0] === 'rebuildTree' });
    await disturbance;
    if (!signal) return { outcomes, error, sent };
  }
}
