const whole = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat('en', { maximumSignificantDigits: 2 });

export const count = (value) => (value < 10 ? short : whole).format(value);

export function duration(ms) {
  return ms < 1000 ? `${count(Math.round(ms * 100) / 100)} ms` : `${count(ms / 1000)} s`;
}

export const moment = (iso) =>
  new Date(iso).toLocaleString(undefined, {
    month: 'short',
    day: 'numeric',
    hour: '2-digit',
    minute: '2-digit',
  });
