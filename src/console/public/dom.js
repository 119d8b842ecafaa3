const SVG_TAGS = new Set(['svg', 'g', 'polyline', 'polygon']);

export const find = (selector, root = document) => root.querySelector(selector);

/** Makes an element. A string among the children is always text; `on…` attributes are listeners. */
export function h(tag, attributes = {}, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS('http://www.w3.org/2000/svg', tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith('on')) element.addEventListener(name.slice(2), value);
    else if (value !== false) element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...children.filter(Boolean));
  return element;
}

/** Leaves equal text alone, so that a live region is not read out again and a selection stays. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setBadge(element, tone, text) {
  element.className = `badge ${tone}`;
  setText(element, text);
}

/** Unlike `disabled`, this lets the button keep the focus. */
export const setEnabled = (button, enabled) => button.setAttribute('aria-disabled', !enabled);
export const isEnabled = (button) => button.getAttribute('aria-disabled') !== 'true';

/**
 * Gives a function that shows items in `parent`. `create(item)` gives `{ element, update }`, once
 * per id, so that a refresh takes away neither the focus nor a button that is being pressed.
 */
export function keyedList(parent, create) {
  let rows = new Map();
  return (items) => {
    const focused = document.activeElement;
    const earlier = rows;
    rows = new Map(items.map((item) => [item.id, earlier.get(item.id) ?? create(item)]));
    for (const [id, { element }] of earlier) if (!rows.has(id)) element.remove();
    items.forEach((item, at) => {
      const { element, update } = rows.get(item.id);
      update(item);
      if (parent.children[at] !== element)
        parent.insertBefore(element, parent.children[at] ?? null);
    });
    if (focused !== document.activeElement) focused?.focus({ preventScroll: true });
  };
}
