// Small pieces that several views share.

import {h} from './dom.js';
import {visible} from './format.js';
import {redraw, state} from './state.js';

export const pill = (tone, text, title) => h('span.pill', {class: tone, title}, text);
export const button = (label, onclick, attributes) => h('button', {type: 'button', onclick, ...attributes}, label);
export const empty = text => h('p.empty', null, text);
export const meter = share => h('span.meter', {'--share': `${Math.min(100, 100 * share || 0)}%`, 'aria-hidden': 'true'});
export const keyName = key => key === '' ? h('i.muted', null, 'no key') : h('bdi.key', null, visible(key).replace(/[\n\r\t]/g, c => JSON.stringify(c).slice(1, -1)));

export const stat = (label, value, note, tone) => h('div', null, h('dt', null, label), h('dd', {class: tone}, value), note && h('dd.note', null, note));
export const facts = pairs => h('dl.facts', null, pairs.map(([name, value]) => value ? h('div', null, h('dt', null, name), h('dd', null, value)) : null));

export const panel = (title, tools, ...body) =>
  h('section.panel', {'aria-label': title}, h('div.heading', null, h('h2', null, title), tools), body);

// table takes columns named as 'Title' or 'Title.class'. On a phone each row becomes a card.
export function table(columns, rows) {
  const heads = columns.map(column => column.split('.'));
  return h('table', null,
    h('thead', null, h('tr', null, heads.map(([title, kind]) => h('th', {scope: 'col', class: kind}, title)))),
    h('tbody', null, rows.map(({key, cells}) =>
      h('tr', {key}, cells.slice(0, heads.length).map((cell, i) => h('td', {class: heads[i][1], 'data-title': heads[i][0]}, cell))))));
}

export const tabs = (label, links) => h('nav.tabs', {'aria-label': label},
  links.map(([text, href, current]) => h('a', {href, 'aria-current': current && 'true'}, text)));

export const spans = () => h('div.tabs', {role: 'group', 'aria-label': 'Time shown'}, [1, 5, 15].map(minutes =>
  button(`${minutes} min`, () => {
    state.span = minutes * 60_000;
    redraw();
  }, {'aria-pressed': String(state.span === minutes * 60_000)})));

export const title = (kind, name, ...tools) => h('div.heading.top', null,
  h('div', null, h('nav.crumbs', {'aria-label': 'Breadcrumb'}, h('a', {href: '#/'}, 'Overview'), ` / ${kind}`), h('h1', null, name)),
  h('div.tools', null, tools));

export const verdict = ({tone, label, text}) => h('p.verdict', {class: tone}, pill(tone, label), h('span', null, text));

// submitted makes a handler that gets a form's fields.
export const submitted = use => event => {
  event.preventDefault();
  use(Object.fromEntries(new FormData(event.currentTarget)), event.currentTarget);
};
