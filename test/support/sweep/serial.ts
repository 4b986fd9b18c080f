/** Decides whether an outcome is that of some serial order of two callers' calls. */
import { Refusal, Shops } from './calls.js';

/** After any other error, a call was made once or not at all. */
const isRefusal = (code) => code === '11000' || (code.startsWith('TREE_') && code !== 'TREE_OUTCOME_UNKNOWN');

const copyOf = ({ top, copied, trash }) => Object.assign(new Shops(''), structuredClone({ top, copied, trash }));

/** The tree after a call and its answer, or the same tree and a refusal. */
export function applied(before, { apply }) {
  const tree = copyOf(before);
  try {
    const value = apply(tree);
    tree.checkUnique();
    tree.trashWhatIsGoneFrom(before);
    return { tree, value };
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return { tree: before, code: error.message };
  }
}

/** The trees that can follow if this call comes next, given what its caller was told. */
function successors(before, call) {
  const { tree, value, code } = applied(before, call);
  const { answer } = call;
  if (call.isOptional) return [before, tree];
  // The first part of a call. If it is refused, then so is the call.
  if (!call.send) return [tree];
  if (!answer.code) return code === undefined && value === answer.value ? [tree] : [];
  if (answer.code === 'TREE_BUSY') return [before];
  return isRefusal(answer.code) ? (code === answer.code ? [before] : []) : [before, tree];
}

/** Every tree that the calls, each list in its order, can have left with the answers that they got. */
export function serialOutcomes(first, rival, tree) {
  if (first.length + rival.length === 0) return [`${tree}`];
  const [own, other] = [first[0], rival[0]];
  const ownNext = own ? successors(tree, own).flatMap((next) => serialOutcomes(first.slice(1), rival, next)) : [];
  // A call that had resolved before the rival began cannot come after it.
  const mayWait = other && !first.some(({ answer }) => answer?.isEarly && !answer.code);
  const otherNext = mayWait
    ? successors(tree, other).flatMap((next) => serialOutcomes(first, rival.slice(1), next))
    : [];
  return [...new Set([...ownNext, ...otherNext])];
}
