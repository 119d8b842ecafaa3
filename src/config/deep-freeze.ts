/** Freezes JSON data and everything in it, so that requests can share it. */
export function deepFreeze<T extends object>(root: T): T {
  // A loop instead of recursion, so that deep nesting cannot overflow the stack.
  const values: unknown[] = [root];
  for (const value of values) {
    if (typeof value !== 'object' || value === null) continue;
    for (const inner of Object.values(Object.freeze(value))) values.push(inner);
  }
  return root;
}
