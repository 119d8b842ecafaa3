/** @typedef {Record<string, string | boolean | ((event: Event) => unknown)>} Attributes */

/**
 * Finds an element of the given class, and throws if the page has none.
 * @template {Element} Found
 * @param {new () => Found} type
 * @param {string} selector
 * @param {ParentNode} [root]
 * @returns {Found}
 */
export function findAs(type, selector, root = document) {
  const element = root.querySelector(selector);
  if (element instanceof type) return element;
  throw new Error(`The page has no ${type.name} that matches ${selector}.`);
}

/**
 * @param {string} selector
 * @param {ParentNode} [root]
 */
export const find = (selector, root) => findAs(HTMLElement, selector, root);

/**
 * Creates an HTML element. An attribute whose value is a function, such as `onclick`, adds a
 * listener. A string child becomes text, never markup.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes]
 * @param {(Node | string | undefined)[]} children
 */
export function h(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * Like `h`, for an SVG element.
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Node[]} children
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/**
 * @template {Element} Filled
 * @param {Filled} element
 * @param {Attributes} attributes
 * @param {(Node | string | undefined)[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name.replace(/^on/, ''), value);
    else if (value !== false) element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...children.filter((child) => child !== undefined));
  return element;
}

/**
 * Does nothing if the text is unchanged, so that a screen reader does not repeat a live region and
 * the user's selection survives.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * @param {HTMLElement} element
 * @param {string} color A CSS class, such as `green`.
 * @param {string} text
 */
export function setBadge(element, color, text) {
  element.className = `badge ${color}`;
  setText(element, text);
}

/**
 * Uses `aria-disabled`, because a button with `disabled` loses the focus. The button still gets
 * clicks, so its handler must check `isEnabled`.
 * @param {HTMLElement} button
 * @param {boolean} enabled
 */
export function setEnabled(button, enabled) {
  button.setAttribute('aria-disabled', String(!enabled));
}

/** @param {HTMLElement} button */
export const isEnabled = (button) => button.getAttribute('aria-disabled') !== 'true';
