import { findAs } from './dom.js';

const THEME_KEY = 'leasehold.theme';

export function startTheme() {
  const choice = findAs(HTMLSelectElement, '#theme');
  const saved = localStorage.getItem(THEME_KEY) ?? '';
  choice.value = saved;
  document.documentElement.dataset.theme = saved;
  choice.addEventListener('change', () => {
    document.documentElement.dataset.theme = choice.value;
    localStorage.setItem(THEME_KEY, choice.value);
  });
}
