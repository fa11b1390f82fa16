// The page of one queue.

import {controls} from './actions.js';
import {get} from './api.js';
import {h} from './dom.js';
import {costChart, depthChart, drain, flowChart} from './flow.js';
import {count, duration, plural, relative, size} from './format.js';
import {jobsPanel, listing, serverNow, stateOf} from './jobs.js';
import {empty, facts, keyName, meter, panel, pill, spans, stat, table, tabs, title, verdict} from './parts.js';
import {reason, unfinished} from './reasons.js';
import {can, here, redraw, state} from './state.js';

// loadLists asks for the keys and jobs on show. With `now` it does not wait until they are due.
export function loadLists(name, params, now) {
  const keys = params.sort === 'name' ? {limit: 20, cursor: params.keys} : {sort: 'heaviest', limit: 10};
  loadList('keys', name, keys, now);
  loadList('jobs', name, {state: stateOf(params), key: params.key, cursor: params.jobs, limit: 15}, now);
}

async function loadList(kind, name, params, now) {
  const what = JSON.stringify([name, params]), began = Date.now();
  if (state.lists[kind]?.what !== what) state.lists[kind] = {what, due: 0};
  const list = state.lists[kind];
  if (!now && began < list.due) return;
  const turn = list.turn = {};
  list.due = Infinity;
  const outcome = await get(`queues/${name}/${kind}`, params).then(
    page => ({page, problem: null}), error => ({problem: error.status || !list.page ? error.message : null}));
  if (list.turn !== turn) return;
  // A list that is dear to make is asked for less often.
  Object.assign(list, outcome, {due: Date.now() + Math.min(15_000, 10 * (Date.now() - began))});
  redraw();
}

export function queuePage(q, params) {
  const head = [title('Queue', q.name, spans(), can('admin') && controls(q)), verdict(reason(q))];
  if (!q.totals) return head;
  const {counts, totals} = q, room = (n, most) => [`of ${count(most)}`, meter(n / most)];
  return [
    head,
    h('dl.stats.panel', null,
      stat('Queued', count(counts.queued), room(counts.queued, q.capacity), counts.queued >= q.capacity ? 'bad' : ''),
      stat('Parked', count(counts.parked), room(counts.parked, q.park_capacity)),
      stat('In flight', count(counts.active), room(counts.active, q.max_in_flight)),
      stat('Scheduled', count(counts.scheduled), 'delayed or retrying'),
      stat('Dead', count(counts.dead), 'out of tries, or failed', counts.dead ? 'bad' : ''),
      stat('Time to drain', ...drain(q))),
    h('div.cards', null, panel('Flow', null, flowChart(q)), panel('Depth', null, depthChart(q)), q.cost_rate && panel('Cost', null, costChart(q))),
    keysPanel(q, params),
    jobsPanel(q, params),
    panel('Settings and totals', null, facts([
      ['Rate', setting(q, 'rate')], ['Burst', setting(q, 'burst')], ['Cost rate', setting(q, 'cost_rate')],
      ['Budgets', q.budgets?.join(', ')], ['Stored', `${size(q.bytes)} of ${size(q.max_bytes)}`], ['Owner', q.owner],
      ['Counted since', relative(totals.since, serverNow(q))],
      ...['Accepted', 'Refused', 'Released', 'Done', 'Dead', 'Expired', 'Cancelled'].map(name => [name, count(totals[name.toLowerCase()])]),
    ])),
  ];
}

const setting = (own, name) => own[name] && [own[name], own.override?.[name] && [' ', pill('warn', 'override')]];

function keysPanel(q, params) {
  const byName = params.sort === 'name';
  const columns = ['Key.wide', 'Unfinished.number', 'Parked.number', 'Dead.number', 'Own rate.tight', 'Drains in.tight', 'Held by'];
  const row = k => {
    const held = reason(q, k), rest = k.resting_until && `, ends ${relative(k.resting_until, serverNow(q))}`;
    const pace = [k.rate, k.cost_rate && `cost ${k.cost_rate}`, k.weight !== 1 && `weight ${k.weight}`].filter(Boolean).join(', ');
    return {key: k.key, cells: [
      h('a', {href: here({key: k.key, jobs: undefined}), title: 'Show its jobs', onclick: toJobs}, keyName(k.key)),
      [count(unfinished(k)), meter(unfinished(k) / unfinished(q))], count(k.counts.parked), count(k.counts.dead),
      [pace || '–', k.override && [' ', pill('warn', 'override')]], k.drain_ms ? duration(k.drain_ms) : '–',
      k.paused ? pill('warn', 'Key paused') : pill(held.tone, [{rate: 'Queue rate', cost_rate: 'Queue cost rate', key_rate: 'Own rate'}[k.bottleneck] ?? held.label, rest], held.text),
      controls(q, k),
    ]};
  };
  return panel('Keys', h('div.tools', null, h('span.muted', null, `${plural(q.keys, 'key')} with work`), tabs('Order of keys', [
    ['Heaviest', here({sort: undefined, keys: undefined}), !byName], ['All, by name', here({sort: 'name'}), byName],
  ])), listing(state.lists.keys, 'keys', params, ({keys}) =>
    keys.length ? table(can('admin') ? [...columns, 'Actions.actions'] : columns, keys.map(row)) : empty('No key has work.')));
}

const toJobs = () => document.querySelector('section[aria-label=Jobs]').scrollIntoView({block: 'nearest'});
