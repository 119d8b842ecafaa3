import { find, isEnabled, keyedList, setEnabled, setText } from './dom.js';
import { count } from './format.js';
import { createTenantRow } from './tenant-row.js';

const PAGE = 25;
const TYPING_MS = 150;

/** One page of tenants at a time. The server searches and pages, so the fleet's size is no matter. */
export function startTenantList(api, actions) {
  const panel = find('#tenants');
  const [field, table, state, problem] = ['input', 'table', '.state', '.error'].map((s) =>
    find(s, panel),
  );
  const [previous, next, retry] = ['#previous', '#next', '#retry'].map((s) => find(s));
  const showRows = keyedList(find('tbody', panel), (tenant) => createTenantRow(tenant, actions));
  /** `cursors` lead to the page, one for each page before it. */
  let wanted;
  let page = { items: [] };
  let operations = [];
  let typing;

  const draw = () =>
    showRows(
      page.items.map((t) => ({
        ...t,
        operation: operations.find(({ tenant }) => tenant === t.id),
      })),
    );

  async function load({ search, cursors }) {
    const mine = (wanted = { search, cursors });
    const query = new URLSearchParams({ limit: PAGE, search });
    if (cursors.length > 0) query.set('cursor', cursors.at(-1));
    table.ariaBusy = true;
    const { error, ...result } = await api('GET', `tenants?${query}`).catch((error) => ({ error }));
    // A slow answer to an earlier search must not replace a later one.
    if (wanted !== mine) return;
    page = { ...mine, items: [], ...result };
    const [shown, before] = [page.items.length, cursors.length * PAGE];
    draw();
    table.ariaBusy = false;
    table.hidden = shown === 0;
    state.hidden = shown > 0 || Boolean(error);
    setText(
      state,
      search ? `No tenant matches “${search}”.` : 'No tenants here yet. Register one to begin.',
    );
    setText(problem, error ? `The tenants could not be loaded. ${error.message}` : '');
    setText(find('#range'), shown > 0 ? `${count(before + 1)} to ${count(before + shown)}` : '');
    retry.hidden = !error;
    setEnabled(previous, cursors.length > 0);
    setEnabled(next, Boolean(page.nextCursor));
  }

  const reload = () => load(wanted);
  const search = () => load({ search: field.value.trim(), cursors: [] });
  const turn = (button, cursorsOf) =>
    button.addEventListener(
      'click',
      () => isEnabled(button) && load({ ...page, cursors: cursorsOf(page) }),
    );
  turn(previous, ({ cursors }) => cursors.slice(0, -1));
  turn(next, ({ cursors, nextCursor }) => [...cursors, nextCursor]);
  for (const button of [previous, next]) setEnabled(button, false);
  retry.addEventListener('click', reload);
  field.addEventListener('input', () => {
    clearTimeout(typing);
    typing = setTimeout(search, TYPING_MS);
  });
  document.addEventListener('keydown', (event) => {
    if (
      event.key !== '/' ||
      event.ctrlKey ||
      event.metaKey ||
      event.target.closest('input, dialog')
    )
      return;
    event.preventDefault();
    field.focus();
    field.select();
  });
  document.addEventListener('visibilitychange', () => document.hidden || reload());
  search();

  return {
    reload,
    find(id) {
      field.value = id;
      field.focus();
      search();
    },
    showOperations(open) {
      operations = open;
      draw();
    },
  };
}
