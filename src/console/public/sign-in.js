import { AdminApi, ApiError } from './admin-api.js';
import { find, findAs, setText } from './dom.js';
import { messageOf } from './format.js';

const TOKEN_KEY = 'leasehold.token';
const SIGN_OUT_REASON_KEY = 'leasehold.signed-out';

/**
 * Asks for a token until the server accepts one. Resolves with a client for the admin API and the
 * first reply of `/admin/activity`.
 */
export async function signIn() {
  takeTokenFromLink();
  addEventListener('hashchange', () => {
    const hadToken = takeTokenFromLink();
    if (hadToken) location.reload();
  });
  const form = findAs(HTMLFormElement, '#sign-in');
  let problem = sessionStorage.getItem(SIGN_OUT_REASON_KEY) ?? '';
  sessionStorage.removeItem(SIGN_OUT_REASON_KEY);
  let storedToken = sessionStorage.getItem(TOKEN_KEY);
  while (true) {
    const token = storedToken ?? (await askForToken(form, problem));
    storedToken = null;
    form.hidden = true;
    find('#starting').hidden = false;
    try {
      if (!/^[\w.~+/=-]+$/.test(token)) throw new Error('That is not a token.');
      const activity = await new AdminApi(token).getActivity();
      sessionStorage.setItem(TOKEN_KEY, token);
      form.reset();
      return {
        api: new AdminApi(token, ({ message }) => signOut(`Sign in again. ${message}`)),
        activity,
      };
    } catch (error) {
      problem = messageOf(error);
      if (error instanceof ApiError && error.rejectsToken) sessionStorage.removeItem(TOKEN_KEY);
      else tokenFieldOf(form).value = token;
    } finally {
      find('#starting').hidden = true;
    }
  }
}

/** Reloads the page, which is the surest way to clear tenant data from the screen and from memory. */
export function signOut(reason = '') {
  sessionStorage.removeItem(TOKEN_KEY);
  sessionStorage.setItem(SIGN_OUT_REASON_KEY, reason);
  location.reload();
}

/** Moves a token from the address's `#token=` to session storage. Returns whether there was one. */
function takeTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get('token');
  if (!token) return false;
  history.replaceState(null, '', location.pathname + location.search);
  sessionStorage.setItem(TOKEN_KEY, token);
  return true;
}

/** @param {HTMLFormElement} form */
const tokenFieldOf = (form) => findAs(HTMLInputElement, '[name="token"]', form);

/**
 * @param {HTMLFormElement} form
 * @param {string} problem Why the last attempt failed, or empty.
 * @returns {Promise<string>}
 */
function askForToken(form, problem) {
  const field = tokenFieldOf(form);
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
