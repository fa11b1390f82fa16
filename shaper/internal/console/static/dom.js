// Views describe elements with h, and patch changes only what differs. So a
// refresh keeps focus, selection and typing, and a string is only ever text.

const svgTags = new Set(['svg', 'path']);
const described = new WeakMap();

// h describes an element, named as 'tag.class.class'. Among the attributes, `key`
// identifies it among its siblings, `onevent` is a handler, and `--name` a CSS variable.
export function h(name, attributes, ...children) {
  const [tag, ...classes] = name.split('.');
  const {key, class: more, ...rest} = attributes ?? {};
  return {tag, key, attributes: {class: [...classes, more ?? ''].join(' ').trim() || null, ...rest}, children};
}

const absent = value => value === undefined || value === null || value === false;

export function patch(parent, ...children) {
  const old = new Map([...parent.childNodes].map(node => [described.get(node)?.id ?? node, node]));
  const nodes = children.flat(Infinity).flatMap((child, place) => {
    if (absent(child)) return [];
    const id = `${child.tag} ${child.key === undefined ? place : `key ${child.key}`}`;
    const node = old.get(id) ?? create(child.tag);
    old.delete(id);
    update(node, child, id);
    return [node];
  });
  old.forEach(node => node.remove());
  // Moving an element blurs it, so the others move around the one with the focus.
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function create(tag) {
  if (!tag) return document.createTextNode('');
  return svgTags.has(tag) ? document.createElementNS('http://www.w3.org/2000/svg', tag) : document.createElement(tag);
}

function update(node, child, id) {
  const before = described.get(node)?.attributes ?? {};
  described.set(node, {id, attributes: child.attributes});
  if (!child.tag) {
    if (node.data !== String(child)) node.data = child;
    return;
  }
  for (const name of Object.keys({...before, ...child.attributes})) {
    const value = child.attributes[name];
    if (value === before[name]) continue;
    if (name.startsWith('on')) node[name] = value || null;
    else if (name.startsWith('--')) node.style.setProperty(name, value ?? '');
    else if (absent(value)) node.removeAttribute(name);
    else node.setAttribute(name, value === true ? '' : value);
  }
  patch(node, child.children);
}
