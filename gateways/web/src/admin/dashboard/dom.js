// Builds and updates the page. A string only ever becomes a text node or an attribute's value.

/** @typedef {Node | string | false} Content */

const SVG_TAGS = ["svg", "path"];
const NUMBERS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const WHOLE_NUMBERS = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

/** @param {string} tag @param {Record<string, string>} attributes @param {Content[]} content */
export function element(tag, attributes, ...content) {
  const made = SVG_TAGS.includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...content.filter((part) => part !== false));
  return made;
}

/**
 * @template {HTMLElement} T
 * @param {string} id @param {new () => T} type
 */
export function find(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * Gives `parent` these children by changing the ones it has, which keeps focus, selection and scrolling.
 * @param {Node} parent @param {Node[]} children
 */
export function update(parent, children) {
  children.forEach((wanted, index) => {
    const shown = parent.childNodes[index];
    if (!shown) {
      parent.appendChild(wanted);
    } else if (shown.nodeName !== wanted.nodeName) {
      shown.replaceWith(wanted);
    } else if (shown instanceof Element && wanted instanceof Element) {
      for (const name of shown.getAttributeNames()) if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
      for (const { name, value } of wanted.attributes) {
        if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
      }
      update(shown, [...wanted.childNodes]);
    } else if (shown.nodeValue !== wanted.nodeValue) {
      shown.nodeValue = wanted.nodeValue;
    }
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

/**
 * Spells out the characters that are invisible or reorder text, so that one name cannot pass for another.
 * @param {string} text
 */
export function printable(text) {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (found) => `\\u{${found.codePointAt(0)?.toString(16)}}`);
}

/** @param {number} value */
export function formatNumber(value) {
  if (Number.isNaN(value)) return "–";
  return (value < 100 ? NUMBERS : WHOLE_NUMBERS).format(Math.round(value * 100) / 100);
}

/** @param {number} seconds */
export function formatDuration(seconds) {
  const [days, hours, minutes] = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60].map(Math.floor);
  if (days > 0) return `${days} d ${hours} h`;
  if (hours > 0) return `${hours} h ${minutes} min`;
  return minutes > 0 ? `${minutes} min` : `${seconds} s`;
}
