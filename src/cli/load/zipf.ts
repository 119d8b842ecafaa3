/**
 * Returns a function that maps a random number in [0, 1) to one of `items`. The nth item has a
 * weight of 1 / n^skew.
 */
export function zipf<T>(items: readonly T[], skew: number): (random: number) => T {
  let total = 0;
  const cumulativeWeights: number[] = [];
  for (let rank = 1; rank <= items.length; rank++) {
    total += rank ** -skew;
    cumulativeWeights.push(total);
  }
  return (random) => {
    let low = 0;
    let high = items.length - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (random * total < (cumulativeWeights[middle] ?? 0)) high = middle;
      else low = middle + 1;
    }
    return items[low] as T;
  };
}
