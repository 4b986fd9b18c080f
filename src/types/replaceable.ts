type IsSame<A, B> = (<X>() => X extends A ? 1 : 2) extends <X>() => X extends B ? 1 : 2 ? true : false;

/** When it compares overloads, TypeScript erases their type parameters to a type that fits everything. */
type UnlessErased<Parameter, Type> = 0 extends 1 & Parameter ? Parameter & Type : Type;

/**
 * `(...args: Args) => Result`, giving way to an application's own call of the same name, as it does at run time.
 * Joined to that call with `&`, it accepts no `this`. An interface may override it with a call of another type, because
 * it is written as two overloads.
 */
export interface Replaceable<Args extends unknown[], Result> {
  <X>(this: Alone<this, Args, Result>, ...args: UnlessErased<X, Args>): UnlessErased<X, Result>;
  <X>(this: Alone<this, Args, Result>, ...args: UnlessErased<X, Args>): UnlessErased<X, Result>;
}

type Alone<Call, Args extends unknown[], Result> =
  IsSame<Call, Replaceable<Args, Result>> extends true ? unknown : never;
