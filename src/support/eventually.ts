/** A value that is at hand, or a promise of it. A warm verdict is made of these alone, and needs no promise or timer. */
export type Eventually<T> = T | Promise<T>;

export function andThen<T, U>(value: Eventually<T>, next: (value: T) => Eventually<U>): Eventually<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

export function orElse<T>(work: () => Eventually<T>, recover: (error: unknown) => T): Eventually<T> {
  try {
    const value = work();
    return value instanceof Promise ? value.catch(recover) : value;
  } catch (error) {
    return recover(error);
  }
}

function allAtHand<T>(values: readonly Eventually<T>[]): values is readonly T[] {
  return !values.some((value) => value instanceof Promise);
}

export function gather<T>(values: readonly Eventually<T>[]): Eventually<readonly T[]> {
  return allAtHand(values) ? values : Promise.all(values.map(async (value) => value));
}
