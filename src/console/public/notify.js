import { find, h } from './dom.js';

const SHOWN_MS = 6000;

/** Good news goes away by itself. */
export function notify(text) {
  const notice = h('p', { class: 'card green' }, text);
  find('#notices').append(notice);
  setTimeout(() => notice.remove(), SHOWN_MS);
}

export function notifyFailure(text) {
  const dismiss = h('button', { onclick: () => notice.remove() }, 'Dismiss');
  const notice = h('p', { class: 'card red', role: 'alert' }, text, dismiss);
  find('#notices').append(notice);
}
