import { h, isEnabled, setBadge, setEnabled, setText } from './dom.js';
import { progressOf } from './progress.js';

/** One line of the tenant list. Its `update` takes a tenant with the `operation` open on it. */
export function createTenantRow(tenant, actions) {
  const { id } = tenant;
  const name = h('bdi', { class: 'clip hint' });
  const [mode, server, status, version, behind] = [
    h('td'),
    h('td'),
    h('span'),
    h('span'),
    h('span'),
  ];
  const bar = h('progress', { 'aria-label': `Progress of ${id}` });
  const toggle = h('button', {
    onclick: () => actions[tenant.status === 'active' ? 'suspend' : 'resume'](tenant),
  });
  const move = h(
    'button',
    { 'aria-label': `Move ${id}`, onclick: () => isEnabled(move) && actions.move(tenant) },
    'Move',
  );
  const element = h(
    'tr',
    {},
    h('td', {}, h('b', { class: 'clip', title: id }, id), name),
    mode,
    server,
    h('td', {}, status, bar),
    h('td', {}, version, ' ', behind),
    h('td', { class: 'number' }, toggle, move),
  );

  function update(fresh) {
    tenant = fresh;
    const { operation, managed, pendingMigrations } = tenant;
    const active = tenant.status === 'active';
    setText(name, (name.title = tenant.name === id ? '' : tenant.name));
    setText(mode, tenant.mode);
    setText(server, tenant.server ?? 'external');
    const progress = operation && progressOf(operation);
    if (progress) setBadge(status, 'blue', progress.text);
    else setBadge(status, active ? 'green' : 'amber', tenant.status);
    bar.hidden = !progress;
    bar.value = progress?.fraction ?? 0;
    setText(version, managed ? `v${tenant.version}` : 'unmanaged');
    setBadge(behind, 'amber', `${pendingMigrations} behind`);
    behind.hidden = pendingMigrations === 0;
    setText(toggle, active ? 'Suspend' : 'Resume');
    toggle.ariaLabel = `${toggle.textContent} ${id}`;
    setEnabled(move, managed && !operation);
    move.title = managed ? '' : 'Leasehold does not manage this storage, so it cannot move it.';
  }
  return { element, update };
}
