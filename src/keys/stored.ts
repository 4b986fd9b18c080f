import { ancestorKeys, type Keys, keysAt, parseKey, type StoredTerm, storeTerm } from './keys.js';

/** A key `nv/dv` and the next sibling's slot `snv/sdv`. Each term is a number up to 2^53 − 1, and a string beyond. */
export interface TreeKeys {
  nv: StoredTerm;
  dv: StoredTerm;
  snv: StoredTerm;
  sdv: StoredTerm;
}

/** A term of a key. Beyond 2^53 − 1 it must be a bigint or a string. */
export type KeyTerm = number | bigint | string;

export function storeKeys({ nv, dv, snv, sdv }: Keys): TreeKeys {
  return { nv: storeTerm(nv), dv: storeTerm(dv), snv: storeTerm(snv), sdv: storeTerm(sdv) };
}

/** The position among its siblings that a key stands for, from 1: 14/5 gives 4. Throws `TREE_INVALID_KEY`. No query. */
export function positionFromNvDv(nv: KeyTerm, dv: KeyTerm): StoredTerm {
  return storeTerm(parseKey(nv, dv).at(-1) as bigint);
}

/** The keys of a key's parent; for a root, the imaginary top `(0, 1, 1, 0)`. Throws `TREE_INVALID_KEY`. No query. */
export function ancestorTreeKeys(nv: KeyTerm, dv: KeyTerm): TreeKeys {
  return storeKeys(keysAt(parseKey(nv, dv).slice(0, -1)));
}

/** The keys of all of a key's ancestors, root first; none for a root. Throws `TREE_INVALID_KEY`. No query. */
export function ancestorKeyChain(nv: KeyTerm, dv: KeyTerm): TreeKeys[] {
  return ancestorKeys(parseKey(nv, dv)).map(storeKeys);
}
