/** @import { Operation, Tenant } from '../replies.js' */
/** @import { Actions } from './actions.js' */
import { h, isEnabled, setBadge, setEnabled, setText } from './dom.js';
import { progressOf } from './progress.js';

/**
 * A tenant, with its queued or running operation if it has one.
 * @typedef {Tenant & { operation?: Operation }} TenantItem
 */

/**
 * Creates one row of the tenant list.
 * @param {TenantItem} tenant
 * @param {Actions} actions
 */
export function createTenantRow(tenant, actions) {
  const { id } = tenant;
  const name = h('bdi', { class: 'clip hint' });
  const mode = h('td');
  const server = h('td');
  const status = h('span');
  const version = h('span');
  const behind = h('span');
  const bar = h('progress', { 'aria-label': `Progress of ${id}` });
  const toggle = h('button', {
    onclick: () => actions[tenant.status === 'active' ? 'suspend' : 'resume'](tenant),
  });
  const move = h(
    'button',
    {
      'aria-label': `Move ${id}`,
      onclick: () => {
        if (isEnabled(move)) actions.move(tenant);
      },
    },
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

  /** @param {TenantItem} latest */
  function update(latest) {
    tenant = latest;
    const { operation, managed, pendingMigrations } = tenant;
    const active = tenant.status === 'active';
    name.title = tenant.name === id ? '' : tenant.name;
    setText(name, name.title);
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
