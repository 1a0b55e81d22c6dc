/**
 * `{ ...base, ...more }`, for objects that every request reads. V8 gives each result of such a spread a hidden class of
 * its own, and with thousands of Routes or rules, each read of a field then takes its slowest path.
 */
export function combined<Base extends object, More extends object>(
  base: Base,
  more: More,
): Omit<Base, keyof More> & More {
  return Object.assign({}, base, more);
}

/** `a + b`, for text that every request reads. V8 keeps a sum as a tree of its parts, and walks that at each use. */
export function joined(...parts: readonly string[]): string {
  return parts.join('');
}

/** `a === b`, for objects that the request does not otherwise read. V8 would fetch one from memory to check its type. */
export const isSameObject: (a: object | undefined, b: object) => boolean = Object.is;

/** `list` with `item` pushed, for lists that mostly hold one. A first `push` would make room for seventeen. */
export function appended<T>(list: T[] | undefined, item: T): T[] {
  if (!list) return [item];
  list.push(item);
  return list;
}

/** `[...some, ...more]`, with no new list if either is empty. */
export function together<T>(some: readonly T[], more: readonly T[] | undefined): readonly T[] {
  if (!more?.length) return some;
  return some.length === 0 ? more : some.concat(more);
}

/** `text`, for what outlives its request. V8 keeps a piece of a URL, header or log as a view, which holds all of it. */
export function copied(text: string): string {
  return joined(text.slice(0, 1), text.slice(1));
}
