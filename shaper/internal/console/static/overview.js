// The first page: every queue, limit and node at a glance.

import {field} from './dialogs.js';
import {h} from './dom.js';
import {drain, flowChart} from './flow.js';
import {count, plural} from './format.js';
import {countedBy, limitCard, limitState} from './limits.js';
import {empty, panel, pill, spans, stat, table} from './parts.js';
import {reason} from './reasons.js';
import {address, redraw, state} from './state.js';

const mostCards = 24;

const troubled = ({tone}) => tone === 'warn' || tone === 'bad';

function queueCard(q) {
  const {tone, label, text} = reason(q), {counts} = q;
  const dead = counts.dead ? h('a', {href: address('queues', q.name, {state: 'dead'})}, count(counts.dead)) : '0';
  return h('article.panel', {key: q.name, 'aria-label': q.name},
    h('div.heading', null, h('h3', null, h('a', {href: address('queues', q.name)}, q.name)),
      h('div.tools', null, q.override && pill('warn', 'override'), pill(tone, label))),
    h('p.why', null, text), flowChart(q),
    q.totals && h('dl.stats', null,
      stat('Queued', count(counts.queued), null, counts.queued >= q.capacity ? 'bad' : ''), stat('Parked', count(counts.parked)),
      stat('Dead', dead, null, counts.dead ? 'bad' : ''), stat('Time to drain', drain(q)[0])));
}

// cards shows those that match the filter. Where they are too many, the troubled go first.
function cards(all, judge, card) {
  const found = all.filter(({name}) => name.toLowerCase().includes(state.filter.trim().toLowerCase()));
  if (found.length > mostCards) found.sort((a, b) => troubled(judge(b)) - troubled(judge(a)));
  return [
    h('div.cards', null, found.slice(0, mostCards).map(card)),
    found.length > mostCards && empty(`${count(found.length - mostCards)} more. Filter by name to see them.`),
    !found.length && empty(all.length ? 'No name matches the filter.' : 'None is configured.'),
  ];
}

export function overview() {
  const {queues, limits, nodes} = state;
  const held = queues.map(q => reason(q)).filter(troubled).length + limits.map(limitState).filter(troubled).length;
  const total = name => queues.reduce((sum, q) => sum + q.counts[name], 0);
  const filter = event => {
    state.filter = event.target.value;
    redraw();
  };
  return [
    h('div.heading.top', null,
      h('div', null, h('h1', null, 'Overview'), h('p.muted', null,
        held ? h('b.warn', null, `${count(held)} ${held === 1 ? 'needs' : 'need'} a look`) : 'Nothing is held back but by its rate',
        ` · ${plural(total('queued') + total('parked'), 'job')} waiting · ${count(total('dead'))} dead`)),
      h('div.tools', null,
        (queues.length + limits.length > 8 || state.filter !== '') && field('Filter by name', {type: 'search', value: state.filter, oninput: filter}), spans())),
    h('h2', null, 'Queues'), cards(queues, q => reason(q), queueCard),
    limits.length > 0 && h('section', {key: 'limits'}, h('div.heading', null, h('h2', null, 'Limits'), countedBy()), cards(limits, limitState, limitCard)),
    nodes.length > 1 && panel('Nodes', null, table(['Node', 'State', 'Owns.wide'], nodes.map(node => ({key: node.id, cells: [
      [node.name, node.self && h('span.muted', null, ' (answering)')],
      [pill(node.state === 'active' ? 'good' : 'warn', node.state), node.config_differs && [' ', pill('bad', 'configuration differs')]],
      node.queues?.join(', ') || '–',
    ]})))),
  ];
}
