/**
 * @template Item
 * @typedef {{ element: HTMLElement, update: (item: Item) => void }} Row
 */

/**
 * Returns a function that shows a list of items in `parent`. Each id keeps its element from one
 * call to the next, so a refresh neither moves the focus nor replaces a button in mid-click.
 * @template {{ id: string }} Item
 * @param {Element} parent
 * @param {(item: Item) => Row<Item>} createRow Called when an id first appears.
 * @returns {(items: Item[]) => void}
 */
export function keyedList(parent, createRow) {
  /** @type {Map<string, Row<Item>>} */
  const rows = new Map();
  return (items) => {
    const focused = document.activeElement;
    const ids = new Set(items.map(({ id }) => id));
    for (const [id, { element }] of rows) {
      if (ids.has(id)) continue;
      element.remove();
      rows.delete(id);
    }
    for (const [index, item] of items.entries()) {
      const row = rows.get(item.id) ?? createRow(item);
      rows.set(item.id, row);
      row.update(item);
      const current = parent.children.item(index);
      if (current !== row.element) parent.insertBefore(row.element, current);
    }
    // Moving an element within the page makes it lose the focus.
    if (focused instanceof HTMLElement && focused !== document.activeElement) {
      focused.focus({ preventScroll: true });
    }
  };
}
