// Limits: a card for the overview, and a page for each.

import {reset} from './actions.js';
import {chart} from './chart.js';
import {h} from './dom.js';
import {brief, count, words} from './format.js';
import {latest, rates, record} from './history.js';
import {button, empty, facts, keyName, meter, panel, pill, spans, stat, table, title, verdict} from './parts.js';
import {address, can, state} from './state.js';

export const recordLimit = (limit, node) => record(`limit ${limit.name}`, {...limit.counts, run: `node ${node}`, at: performance.now()});

const ratesOf = (limit, field, span = 3) => rates(`limit ${limit.name}`, field, span);

export function limitState(limit) {
  const lately = field => latest(ratesOf(limit, field, 10)) || 0;
  const rule = `${limit.rate} per key, by ${words(limit.algorithm)}.`;
  const share = (part, all) => `${brief(100 * part / all)}% of recent checks`;
  const [allowed, denied, would] = ['allowed', 'denied', 'would_deny'].map(lately);
  if (lately('store_errors')) return {tone: 'bad', label: 'Store failing', text: `Its store does not answer, so on_store_error decides: ${limit.on_store_error}.`};
  if (denied) return {tone: 'good', label: 'Limiting', text: `${rule} It denied ${share(denied, allowed + denied)}.`};
  if (limit.mode === 'shadow') return {tone: 'idle', label: 'Shadow', text: `${rule} It only watches${would ? `, and would have denied ${share(would, allowed + would)}` : ''}.`};
  return {tone: 'idle', label: 'Clear', text: `${rule} No recent check was denied.`};
}

const checksChart = limit => chart(`Checks of ${limit.name}`, [
  {name: 'Allowed', kind: 'out', points: ratesOf(limit, 'allowed'), filled: true},
  {name: 'Denied', kind: 'denied', points: ratesOf(limit, 'denied')},
  (limit.mode === 'shadow' || limit.counts.would_deny > 0) && {name: 'Would deny', kind: 'would', points: ratesOf(limit, 'would_deny')},
].filter(Boolean), '/s');

const verdicts = ({counts}) => [stat('Allowed', count(counts.allowed)), stat('Denied', count(counts.denied)), stat('Would deny', count(counts.would_deny))];

// countedBy warns that on a cluster each node counts only the checks that it answers.
export const countedBy = () => state.nodes.length > 1 && h('span.muted', null, `Checks answered by ${state.countedBy}, one of ${state.nodes.length} nodes`);

export function limitCard(limit) {
  const {tone, label, text} = limitState(limit), [first] = limit.most_limited ?? [];
  return h('article.panel', {key: limit.name, 'aria-label': limit.name},
    h('div.heading', null, h('h3', null, h('a', {href: address('limits', limit.name)}, limit.name)), pill(tone, label)),
    h('p.why', null, text), checksChart(limit),
    h('dl.stats', null, verdicts(limit), stat('Most limited', first ? keyName(first.key) : '–', null, 'name')));
}

export function limitPage(limit) {
  const keys = limit.most_limited ?? [];
  const columns = ['Key.wide', `${limit.mode === 'shadow' ? 'Would deny' : 'Denied'}.number`, ...can('admin') ? ['Actions.actions'] : []];
  return [
    title('Limit', limit.name, countedBy(), spans()), verdict(limitState(limit)),
    h('dl.stats.panel', null, verdicts(limit), stat('Allowed over the limit', count(limit.counts.over)),
      stat('Store errors', count(limit.counts.store_errors), null, limit.counts.store_errors ? 'bad' : '')),
    panel('Checks', null, checksChart(limit)),
    panel('Most limited keys', h('span.muted', null, 'in the last 30 to 60 minutes'), keys.length ? table(columns, keys.map(({key, denied}) => ({
      key, cells: [keyName(key), [count(denied), meter(denied / keys[0].denied)], button('Reset', () => reset(limit, key))],
    }))) : empty('No key was denied.')),
    panel('Settings', null, facts([
      ['Algorithm', words(limit.algorithm)], ['Rate', limit.rate], ['Burst', limit.burst], ['Refill', limit.refill], ['Slices', limit.slices],
      ['Least gap', limit.min_gap], ['Soft', limit.soft_percent && `${limit.soft_percent}%`],
      ['Elastic', limit.elastic && `up to ${limit.elastic.up_to_percent}%, from ${limit.elastic.pool}`],
      ['Mode', limit.mode], ['Unit', limit.unit], ['Store', limit.store], ['Consistency', limit.consistency], ['On store error', limit.on_store_error],
    ])),
  ];
}
