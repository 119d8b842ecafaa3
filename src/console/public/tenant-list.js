/** @import { Operation, Page, Tenant } from '../replies.js' */
/** @import { Actions } from './actions.js' */
/** @import { AdminApi } from './admin-api.js' */
/** @import { TenantItem } from './tenant-row.js' */
import { find, findAs, isEnabled, setEnabled, setText } from './dom.js';
import { formatNumber, messageOf } from './format.js';
import { keyedList } from './keyed-list.js';
import { createTenantRow } from './tenant-row.js';

/**
 * @typedef {object} PageQuery
 * @property {string} search
 * @property {string[]} cursors The `nextCursor` of each earlier page, so Previous can go back.
 */

const PAGE_SIZE = 25;
const SEARCH_DELAY_MS = 150;
/** @type {Page<Tenant>} */
const EMPTY_PAGE = { items: [], nextCursor: null };

/**
 * Shows one page of tenants at a time. The server does the searching and the paging, so the list
 * works for any number of tenants.
 * @param {AdminApi} api
 * @param {Actions} actions
 */
export function startTenantList(api, actions) {
  const panel = find('#tenants');
  const searchField = findAs(HTMLInputElement, 'input', panel);
  const table = find('table', panel);
  const emptyState = find('.state', panel);
  const problem = find('.error', panel);
  const previous = find('#previous');
  const next = find('#next');
  const retry = find('#retry');
  const showRows = keyedList(find('tbody', panel), (/** @type {TenantItem} */ tenant) =>
    createTenantRow(tenant, actions),
  );
  /** @type {PageQuery} */
  let latestQuery = { search: '', cursors: [] };
  /** The query that `page` answers. It differs from `latestQuery` while a request is under way. */
  let shownQuery = latestQuery;
  let page = EMPTY_PAGE;
  /** @type {Operation[]} */
  let openOperations = [];
  /** @type {number | undefined} */
  let searchTimer;

  function drawRows() {
    showRows(
      page.items.map((tenant) => ({
        ...tenant,
        operation: openOperations.find((operation) => operation.tenant === tenant.id),
      })),
    );
  }

  /** @param {PageQuery} query */
  async function load({ search, cursors }) {
    const query = { search, cursors };
    latestQuery = query;
    table.ariaBusy = 'true';
    let loaded = EMPTY_PAGE;
    let failure = '';
    try {
      loaded = await api.listTenants({ limit: PAGE_SIZE, search, cursor: cursors.at(-1) });
    } catch (error) {
      failure = `The tenants could not be loaded. ${messageOf(error)}`;
    }
    // A slow answer to an earlier search must not replace a later one.
    if (latestQuery !== query) return;
    shownQuery = query;
    page = loaded;
    drawPage(failure);
  }

  /** @param {string} failure Empty if the page was loaded. */
  function drawPage(failure) {
    const { search, cursors } = shownQuery;
    const shown = page.items.length;
    const skipped = cursors.length * PAGE_SIZE;
    drawRows();
    table.ariaBusy = 'false';
    table.hidden = shown === 0;
    emptyState.hidden = shown > 0 || Boolean(failure);
    setText(
      emptyState,
      search ? `No tenant matches “${search}”.` : 'No tenants here yet. Register one to begin.',
    );
    setText(problem, failure);
    const range = `${formatNumber(skipped + 1)} to ${formatNumber(skipped + shown)}`;
    setText(find('#range'), shown > 0 ? range : '');
    retry.hidden = !failure;
    setEnabled(previous, cursors.length > 0);
    setEnabled(next, Boolean(page.nextCursor));
  }

  const reload = () => load(latestQuery);
  const search = () => load({ search: searchField.value.trim(), cursors: [] });

  for (const button of [previous, next]) setEnabled(button, false);
  previous.addEventListener('click', () => {
    if (isEnabled(previous)) load({ ...shownQuery, cursors: shownQuery.cursors.slice(0, -1) });
  });
  next.addEventListener('click', () => {
    if (page.nextCursor) load({ ...shownQuery, cursors: [...shownQuery.cursors, page.nextCursor] });
  });
  retry.addEventListener('click', reload);
  searchField.addEventListener('input', () => {
    clearTimeout(searchTimer);
    searchTimer = setTimeout(search, SEARCH_DELAY_MS);
  });
  document.addEventListener('keydown', (event) => {
    if (!isSearchShortcut(event)) return;
    event.preventDefault();
    searchField.focus();
    searchField.select();
  });
  document.addEventListener('visibilitychange', () => {
    if (!document.hidden) reload();
  });
  search();

  return {
    reload,
    /** @param {string} id */
    searchFor(id) {
      searchField.value = id;
      searchField.focus();
      search();
    },
    /** @param {Operation[]} open */
    showOperations(open) {
      openOperations = open;
      drawRows();
    },
  };
}

/** @param {KeyboardEvent} event */
function isSearchShortcut({ key, ctrlKey, metaKey, target }) {
  const isTyping = target instanceof Element && target.closest('input, dialog') !== null;
  return key === '/' && !ctrlKey && !metaKey && !isTyping;
}
