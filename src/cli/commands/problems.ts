import { toText } from '../database/types.js';

export interface Problem {
  readonly kind: string;
  readonly id: unknown;
  readonly message: string;
}

/** The plugin's advice names its methods. Here it names the commands. */
export function inCommandWords(message: string): string {
  return message
    .replace("rebuildTree({ orphans: 'makeRoots' })", '"rebuild --orphans makeRoots"')
    .replace(/(Model\.)?rebuildTree\(\)/, '"rebuild"')
    .replace(/, or raise the lockTimeoutMs option/, '');
}

export function problemLine({ kind, id, message }: Problem): string {
  return `${toText(id)}  ${kind}  ${inCommandWords(message)}`;
}
