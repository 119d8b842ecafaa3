/** @import { Operation, Tenant } from '../replies.js' */
/** @import { AdminApi } from './admin-api.js' */
/** @import { Attributes } from './dom.js' */
import { openDialog } from './dialog.js';
import { h } from './dom.js';
import { messageOf } from './format.js';
import { notify, notifyFailure } from './notify.js';

/** @typedef {ReturnType<typeof createActions>} Actions */

const MODE_HINTS = {
  shared: 'Rows in common tables. The cheapest per tenant.',
  schema: 'Its own tables, in the common database.',
  database: 'Its own database, with its own connections.',
};

/**
 * What an operator can do to a tenant.
 * @param {AdminApi} api
 * @param {object} options
 * @param {string[]} options.serverNames
 * @param {(id: string) => void} options.onRegistered
 * @param {() => void} options.onChanged Called after a tenant is suspended or resumed.
 * @param {(operation: Operation) => void} options.onOperation Called when a move has been queued.
 */
export function createActions(api, { serverNames, onRegistered, onChanged, onOperation }) {
  /**
   * @param {Tenant} tenant
   * @param {'active' | 'suspended'} status
   */
  async function setStatus(tenant, status) {
    await api.setTenantStatus(tenant.id, status);
    notify(`${tenant.id} is ${status}.`);
    onChanged();
  }

  return {
    register: () =>
      openDialog({
        title: 'Register a tenant',
        fields: [
          textField(
            'Id',
            { name: 'id', required: true, spellcheck: 'false' },
            'The id in its tokens. Letters, digits and . _ : -',
          ),
          textField('Name', { name: 'name' }, 'Optional.'),
          ...placementFields(serverNames, { mode: 'shared' }),
        ],
        submitLabel: 'Register',
        busyLabel: 'Registering…',
        async submit({ id = '', name = '', ...placement }) {
          const tenant = await api.registerTenant({
            id: id.trim(),
            name: name.trim() || undefined,
            ...placement,
          });
          notify(`${tenant.id} is registered.`);
          onRegistered(tenant.id);
        },
      }),

    /** @param {Tenant} tenant */
    suspend: (tenant) =>
      openDialog({
        title: `Suspend ${tenant.id}`,
        fields: [note('Every instance refuses its requests until you resume it. Its data stays.')],
        submitLabel: 'Suspend',
        busyLabel: 'Suspending…',
        color: 'red',
        submit: () => setStatus(tenant, 'suspended'),
      }),

    /** @param {Tenant} tenant */
    async resume(tenant) {
      try {
        await setStatus(tenant, 'active');
      } catch (error) {
        notifyFailure(`Resume ${tenant.id}: ${messageOf(error)}`);
      }
    },

    /** @param {Tenant} tenant */
    move: (tenant) =>
      openDialog({
        title: `Move ${tenant.id}`,
        fields: [
          note(
            `It is in ${tenant.mode} mode on ${tenant.server ?? 'a server of its own'}. It keeps serving while its rows are copied, and pauses briefly to switch.`,
          ),
          ...placementFields(serverNames, tenant),
        ],
        submitLabel: 'Move',
        busyLabel: 'Starting…',
        submit: async (placement) => onOperation(await api.moveTenant(tenant.id, placement)),
      }),
  };
}

/** @param {string} text */
const note = (text) => h('p', { class: 'muted' }, text);

/**
 * @param {string} label
 * @param {Attributes} attributes
 * @param {string} hint
 */
const textField = (label, attributes, hint) =>
  h(
    'label',
    {},
    label,
    h('input', { ...attributes, autocomplete: 'off' }),
    h('span', { class: 'hint' }, hint),
  );

/**
 * @param {string[]} serverNames
 * @param {{ mode: string, server?: string | null }} chosen
 */
function placementFields(serverNames, chosen) {
  const modes = Object.entries(MODE_HINTS).map(([value, hint]) =>
    h(
      'label',
      {},
      h('input', { type: 'radio', name: 'mode', value, checked: value === chosen.mode }),
      value,
      h('span', { class: 'hint' }, hint),
    ),
  );
  const servers = serverNames.map((name) => new Option(name, name, false, name === chosen.server));
  return [
    h('fieldset', {}, h('legend', {}, 'Mode'), ...modes),
    h('label', {}, 'Server', h('select', { name: 'server' }, ...servers)),
  ];
}
