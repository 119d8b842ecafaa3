import { h, isEnabled, setEnabled, setText } from './dom.js';
import { messageOf } from './format.js';
import { notifyFailure } from './notify.js';

/**
 * Opens a modal form. If `submit` fails, the form stays open with its values and shows the error.
 * @param {object} options
 * @param {string} options.title
 * @param {HTMLElement[]} options.fields
 * @param {string} options.submitLabel
 * @param {string} options.busyLabel Replaces `submitLabel` while `submit` runs.
 * @param {string} [options.color] A CSS class for the submit button.
 * @param {(values: Record<string, string>) => Promise<void>} options.submit
 */
export function openDialog({ title, fields, submitLabel, busyLabel, color = '', submit }) {
  const problem = h('p', { class: 'error', role: 'alert' });
  const cancel = h('button', { type: 'button', onclick: () => dialog.close() }, 'Cancel');
  const confirm = h('button', { class: `primary ${color}` }, submitLabel);
  const form = h(
    'form',
    { class: 'fields', onsubmit },
    h('h2', {}, title),
    ...fields,
    problem,
    h('footer', {}, cancel, confirm),
  );
  /** @type {HTMLDialogElement} */
  const dialog = h(
    'dialog',
    { class: 'card', 'aria-label': title, onclose: () => dialog.remove() },
    form,
  );
  document.body.append(dialog);
  dialog.showModal();

  /** @param {boolean} isBusy */
  function setBusy(isBusy) {
    setEnabled(confirm, !isBusy);
    setText(confirm, isBusy ? busyLabel : submitLabel);
    // A request that has been sent cannot be cancelled, so the button only closes the dialog.
    setText(cancel, isBusy ? 'Close' : 'Cancel');
  }

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (!isEnabled(confirm)) return;
    setBusy(true);
    setText(problem, '');
    try {
      /** @type {[string, string][]} */
      const values = [...new FormData(form)].map(([name, value]) => [name, String(value)]);
      await submit(Object.fromEntries(values));
      dialog.close();
    } catch (error) {
      setBusy(false);
      if (dialog.open) setText(problem, messageOf(error));
      else notifyFailure(`${title}: ${messageOf(error)}`);
    }
  }
}
