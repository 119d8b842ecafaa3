const whole = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat('en', { maximumSignificantDigits: 2 });

/** @param {number} value */
export const formatNumber = (value) => (value < 10 ? short : whole).format(value);

/** @param {number} ms */
export function formatDuration(ms) {
  if (ms < 1000) return `${formatNumber(Math.round(ms * 100) / 100)} ms`;
  return `${formatNumber(ms / 1000)} s`;
}

/** @param {string} iso */
export const formatTime = (iso) =>
  new Date(iso).toLocaleString(undefined, {
    month: 'short',
    day: 'numeric',
    hour: '2-digit',
    minute: '2-digit',
  });

/** @param {string} word */
export const capitalize = (word) => word.charAt(0).toUpperCase() + word.slice(1);

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
