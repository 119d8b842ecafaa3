import { createApi } from './api.js';
import { find, setText } from './dom.js';

const TOKEN = 'leasehold.token';
const REASON = 'leasehold.signed-out';

/** Resolves with the admin API once there is a token, and a first answer of `/admin/activity`. */
export async function signIn() {
  takeTokenFromLink();
  addEventListener('hashchange', () => takeTokenFromLink() && location.reload());
  const form = find('#sign-in');
  let problem = sessionStorage.getItem(REASON) ?? '';
  sessionStorage.removeItem(REASON);
  for (let token = sessionStorage.getItem(TOKEN); ; token = undefined) {
    token ??= await ask(form, problem);
    form.hidden = true;
    find('#starting').hidden = false;
    try {
      if (!/^[\w.~+/=-]+$/.test(token)) throw new Error('That is not a token.');
      const activity = await createApi(token)('GET', 'activity');
      sessionStorage.setItem(TOKEN, token);
      form.reset();
      return {
        api: createApi(token, ({ message }) => signOut(`Sign in again. ${message}`)),
        activity,
      };
    } catch (error) {
      problem = error.message;
      if (error.rejectsToken) sessionStorage.removeItem(TOKEN);
      else form.elements.token.value = token;
    } finally {
      find('#starting').hidden = true;
    }
  }
}

/** A new page is the surest way to leave nothing of the fleet on the screen or in memory. */
export function signOut(reason = '') {
  sessionStorage.removeItem(TOKEN);
  sessionStorage.setItem(REASON, reason);
  location.reload();
}

function takeTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get('token');
  if (!token) return false;
  history.replaceState(null, '', location.pathname + location.search);
  sessionStorage.setItem(TOKEN, token);
  return true;
}

function ask(form, problem) {
  const field = form.elements.token;
  form.hidden = false;
  setText(find('.error', form), problem);
  field.focus();
  field.select();
  return new Promise((resolve) => {
    form.onsubmit = (event) => {
      event.preventDefault();
      resolve(field.value.trim().replace(/^Bearer\s+/i, ''));
    };
  });
}
