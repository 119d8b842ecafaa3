import { openDialog } from './dialog.js';
import { h } from './dom.js';
import { notify, notifyFailure } from './notify.js';

const MODES = {
  shared: 'Rows in common tables. The cheapest per tenant.',
  schema: 'Its own tables, in the common database.',
  database: 'Its own database, with its own connections.',
};

/** What an operator can do to a tenant. */
export function createActions(api, { serverNames, onRegistered, onChanged, onOperation }) {
  const pathOf = ({ id }) => `tenants/${encodeURIComponent(id)}`;

  async function setStatus(tenant, status) {
    await api('PATCH', pathOf(tenant), { status });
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
            'What its tokens name. Letters, digits and . _ : -',
          ),
          textField('Name', { name: 'name' }, 'Optional.'),
          ...placementFields(serverNames, { mode: 'shared' }),
        ],
        verb: 'Register',
        busy: 'Registering…',
        async submit({ id, name, ...placement }) {
          const tenant = await api('POST', 'tenants', {
            id: id.trim(),
            name: name.trim() || undefined,
            ...placement,
          });
          notify(`${tenant.id} is registered.`);
          onRegistered(tenant.id);
        },
      }),

    suspend: (tenant) =>
      openDialog({
        title: `Suspend ${tenant.id}`,
        fields: [note('Every instance refuses its requests until you resume it. Its data stays.')],
        verb: 'Suspend',
        busy: 'Suspending…',
        tone: 'red',
        submit: () => setStatus(tenant, 'suspended'),
      }),

    resume: (tenant) =>
      setStatus(tenant, 'active').catch(({ message }) =>
        notifyFailure(`Resume ${tenant.id}: ${message}`),
      ),

    move: (tenant) =>
      openDialog({
        title: `Move ${tenant.id}`,
        fields: [
          note(
            `It is in ${tenant.mode} mode on ${tenant.server ?? 'a server of its own'}. It keeps serving while its rows are copied, and pauses briefly to switch.`,
          ),
          ...placementFields(serverNames, tenant),
        ],
        verb: 'Move',
        busy: 'Starting…',
        submit: async (placement) =>
          onOperation(await api('POST', `${pathOf(tenant)}/move`, placement)),
      }),
  };
}

const note = (text) => h('p', { class: 'muted' }, text);

const textField = (label, attributes, hint) =>
  h(
    'label',
    {},
    label,
    h('input', { ...attributes, autocomplete: 'off' }),
    h('span', { class: 'hint' }, hint),
  );

function placementFields(serverNames, chosen) {
  const modes = Object.entries(MODES).map(([value, hint]) =>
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
