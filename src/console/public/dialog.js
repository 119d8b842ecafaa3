import { h, isEnabled, setEnabled, setText } from './dom.js';
import { notifyFailure } from './notify.js';

/** A modal form. `submit` gets its values; if that fails, the form stays as it is and says why. */
export function openDialog({ title, fields, verb, busy, tone = '', submit }) {
  const problem = h('p', { class: 'error', role: 'alert' });
  const cancel = h('button', { type: 'button', onclick: () => dialog.close() }, 'Cancel');
  const confirm = h('button', { class: `primary ${tone}` }, verb);
  const form = h(
    'form',
    { class: 'fields', onsubmit },
    h('h2', {}, title),
    ...fields,
    problem,
    h('footer', {}, cancel, confirm),
  );
  const dialog = h(
    'dialog',
    { class: 'card', 'aria-label': title, onclose: () => dialog.remove() },
    form,
  );
  document.body.append(dialog);
  dialog.showModal();

  function setBusy(isBusy) {
    setEnabled(confirm, !isBusy);
    setText(confirm, isBusy ? busy : verb);
    // What has been sent cannot be called back.
    setText(cancel, isBusy ? 'Close' : 'Cancel');
  }

  async function onsubmit(event) {
    event.preventDefault();
    if (!isEnabled(confirm)) return;
    setBusy(true);
    setText(problem, '');
    try {
      await submit(Object.fromEntries(new FormData(form)));
      dialog.close();
    } catch (error) {
      setBusy(false);
      if (dialog.open) setText(problem, error.message);
      else notifyFailure(`${title}: ${error.message}`);
    }
  }
}
