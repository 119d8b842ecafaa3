/** Maps a number in [0, 1) to one of `items`, the nth with a weight of 1 / n^skew. */
export function zipf<T>(items: readonly T[], skew: number): (random: number) => T {
  let total = 0;
  const bounds = items.map((_, at) => (total += (at + 1) ** -skew));
  return (random) => {
    let [low, high] = [0, items.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (random * total < (bounds[middle] ?? 0)) high = middle;
      else low = middle + 1;
    }
    return items[low] as T;
  };
}
