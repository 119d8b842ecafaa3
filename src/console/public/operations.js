import { find, h, keyedList, setBadge, setText } from './dom.js';
import { moment } from './format.js';
import { notify, notifyFailure } from './notify.js';
import { poll } from './poll.js';
import { isOpen, progressOf } from './progress.js';

const SHOWN = 20;
const BUSY_MS = 500;
const IDLE_MS = 5000;
const TONES = { queued: 'grey', running: 'blue', succeeded: 'green', failed: 'red' };

function titleOf({ kind, tenant, input }) {
  if (kind === 'move') return `Move of ${tenant} to ${input.mode} on ${input.server}`;
  return kind[0].toUpperCase() + kind.slice(1) + ` of ${tenant ?? 'the fleet'}`;
}

/**
 * Lists the latest operations. `onOpen` hears of those under way, and `onStage` of each new phase.
 * Gives the function that follows an operation begun on this page, and announces how it ends.
 */
export function startOperations(api, { onOpen, onStage }) {
  const panel = find('#operations');
  const show = keyedList(find('ul', panel), createRow);
  const followed = new Set();
  let stages;

  async function refresh() {
    const ids = [...followed];
    const { items } = await api('GET', `operations?limit=${SHOWN}`);
    const pushedOff = ids.filter((id) => !items.some((item) => item.id === id));
    items.push(...(await Promise.all(pushedOff.map((id) => api('GET', `operations/${id}`)))));
    const [open, over] = [items.filter(isOpen), items.filter((item) => !isOpen(item))];
    for (const operation of over) if (followed.delete(operation.id)) announce(operation);
    const now = items.map(({ id, status, progress }) => id + status + progress?.phase).join();
    if (stages !== undefined && stages !== now) onStage();
    stages = now;
    onOpen(open);
    show([...open, ...over]);
    find('ul', panel).hidden = items.length === 0;
    find('.state', panel).hidden = items.length > 0;
    setText(find('.state', panel), 'No moves or migrations yet.');
    return open.length > 0 ? BUSY_MS : IDLE_MS;
  }

  const refreshNow = poll(async () => {
    const problem = find(':scope > .error', panel);
    try {
      const waitMs = await refresh();
      setText(problem, '');
      return waitMs;
    } catch (error) {
      setText(problem, error.message);
      find('.state', panel).hidden = true;
      return IDLE_MS;
    }
  });

  return ({ id }) => {
    followed.add(id);
    refreshNow();
  };
}

function announce(operation) {
  if (operation.error) notifyFailure(`${titleOf(operation)} failed. ${operation.error.message}`);
  else notify(`${titleOf(operation)} succeeded.`);
}

function createRow({ kind, tenant, input }) {
  const [badge, detail] = [h('span'), h('span', { class: 'muted' })];
  const [bar, problem] = [h('progress', { 'aria-label': 'Progress' }), h('p', { class: 'error' })];
  const name = h('b', { class: 'clip', title: tenant ?? false }, tenant ?? 'All tenants');
  const what =
    kind === 'move'
      ? `Move to ${input.mode} on ${input.server}`
      : kind[0].toUpperCase() + kind.slice(1);
  return {
    element: h('li', {}, name, badge, h('span', {}, what), detail, bar, problem),
    update(operation) {
      const { status, finishedAt, error } = operation;
      const { text, fraction } = progressOf(operation);
      setBadge(badge, TONES[status], status);
      setText(detail, isOpen(operation) ? text : moment(finishedAt));
      setText(problem, error?.message ?? '');
      bar.hidden = !isOpen(operation);
      bar.value = fraction;
    },
  };
}
