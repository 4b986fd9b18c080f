import { getOrAdd } from './lists.js';

/** What the plugin remembers about one store, client or session. Each part is a class, and is made when first used. */
export class State {
  private readonly parts = new Map<object, unknown>();

  of<Part>(Class: new () => Part): Part {
    return getOrAdd(this.parts, Class, () => new Class()) as Part;
  }
}

const states = new WeakMap<object, State>();

/** The state of an object that is not the plugin's own, such as a client or a session. It goes when the object does. */
export function stateFor(owner: object): State {
  return getOrAdd(states, owner, () => new State());
}
