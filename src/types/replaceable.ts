type IsSame<A, B> = (<X>() => X extends A ? 1 : 2) extends <X>() => X extends B ? 1 : 2 ? true : false;

/** When it compares overloads, TypeScript erases their type parameters to a type that fits everything. */
type UnlessErased<Parameter, Type> = 0 extends 1 & Parameter ? Parameter & Type : Type;

/**
 * `(...args: Args) => Result`, giving way to an application's own call of the same name, as it does at run time.
 * Joined to that call with `&`, it accepts no `this`. An interface may override it with a call of another type, because
 * it is written as two overloads. The first of them may be a narrower form of the call, with a result of its own.
 */
export interface Replaceable<
  Args extends unknown[],
  Result,
  NarrowArgs extends unknown[] = Args,
  NarrowResult = Result,
> {
  <X>(
    this: Alone<this, Replaceable<Args, Result, NarrowArgs, NarrowResult>>,
    ...args: UnlessErased<X, NarrowArgs>
  ): UnlessErased<X, NarrowResult>;
  <X>(
    this: Alone<this, Replaceable<Args, Result, NarrowArgs, NarrowResult>>,
    ...args: UnlessErased<X, Args>
  ): UnlessErased<X, Result>;
}

type Alone<Call, Declared> = IsSame<Call, Declared> extends true ? unknown : never;
