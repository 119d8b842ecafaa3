import { createActions } from './actions.js';
import { find } from './dom.js';
import { startLive } from './live.js';
import { startOperations } from './operations.js';
import { signIn, signOut } from './sign-in.js';
import { startTenantList } from './tenant-list.js';
import { startTheme } from './theme.js';

startTheme();
const { api, activity } = await signIn();

const actions = createActions(api, {
  serverNames: activity.serverNames,
  onRegistered: (id) => tenants.searchFor(id),
  onChanged: () => tenants.reload(),
  onOperation: (operation) => follow(operation),
});
const tenants = startTenantList(api, actions);
const follow = startOperations(api, {
  onOpen: tenants.showOperations,
  onPhaseChange: tenants.reload,
});
startLive(api, activity, tenants.searchFor);

find('#register').addEventListener('click', actions.register);
find('#sign-out').addEventListener('click', () => signOut());
for (const id of ['#dashboard', '#pulse', '#sign-out']) find(id).hidden = false;
