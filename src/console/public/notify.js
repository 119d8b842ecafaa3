import { find, h } from './dom.js';

const SHOWN_MS = 6000;

/**
 * Shows a success message, which disappears after a few seconds.
 * @param {string} text
 */
export function notify(text) {
  const notice = h('p', { class: 'card green' }, text);
  find('#notices').append(notice);
  setTimeout(() => notice.remove(), SHOWN_MS);
}

/**
 * Shows an error message, which stays until it is dismissed.
 * @param {string} text
 */
export function notifyFailure(text) {
  const dismiss = h('button', { onclick: () => notice.remove() }, 'Dismiss');
  /** @type {HTMLElement} */
  const notice = h('p', { class: 'card red', role: 'alert' }, text, dismiss);
  find('#notices').append(notice);
}
