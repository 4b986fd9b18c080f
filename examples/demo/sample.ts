import { nestPaths } from '../../src/index.js';

export const sample = nestPaths([
  ['Books', 'Fiction', 'Crime'],
  ['Books', 'Fiction', 'Fantasy'],
  ['Books', 'Poetry'],
  ['Books', 'Travel'],
  ['Music', 'Jazz', 'Bebop'],
  ['Music', 'Jazz', 'Swing'],
  ['Music', 'Folk'],
  ['Maps', 'Atlases'],
  ['Maps', 'Sea charts'],
  ['Games'],
]);
