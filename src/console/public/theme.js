import { find } from './dom.js';

const KEY = 'leasehold.theme';

export function startTheme() {
  const choice = find('#theme');
  choice.value = document.documentElement.dataset.theme = localStorage.getItem(KEY) ?? '';
  choice.addEventListener('change', () => {
    document.documentElement.dataset.theme = choice.value;
    localStorage.setItem(KEY, choice.value);
  });
}
