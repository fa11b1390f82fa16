// A queue's jobs: the list, and one job with the reason for its wait.

import {cancel, purge, replay} from './actions.js';
import {get} from './api.js';
import {attempt, field, show} from './dialogs.js';
import {h} from './dom.js';
import {count, cut, plural, relative, visible} from './format.js';
import {button, empty, facts, keyName, panel, pill, submitted, table, tabs, verdict} from './parts.js';
import {reason} from './reasons.js';
import {can, here, state} from './state.js';

const states = ['queued', 'parked', 'scheduled', 'active', 'dead', 'done', 'expired', 'cancelled'];
const cancellable = new Set(['queued', 'parked', 'scheduled', 'dead']);
const longestText = 20_000;

export const stateOf = params => states.includes(params.state) ? params.state : 'queued';

// serverNow keeps "2 s ago" true on a machine whose clock is wrong.
export const serverNow = q => q.totals ? Date.parse(q.totals.at) : Date.now();

// listing shows a page once it has come, with links to the others.
export function listing(list, parameter, params, view) {
  if (list?.problem) return h('p.problem', null, list.problem);
  if (!list?.page) return empty('Loading…');
  return [view(list.page), h('div.tools.pages', {key: 'pages'},
    params[parameter] && h('a', {href: here({[parameter]: undefined})}, 'First page'),
    list.page.cursor && h('a', {href: here({[parameter]: list.page.cursor})}, 'Next page'))];
}

export function jobsPanel(q, params) {
  const shown = stateOf(params), {key} = params, any = state.lists.jobs?.page?.jobs.length > 0;
  const label = name => [name[0].toUpperCase() + name.slice(1), key === undefined && q.counts[name] > 0 && h('small', null, count(q.counts[name]))];
  const filter = submitted((values, form) => {
    location.hash = here({key: values.key || undefined, jobs: undefined});
    form.reset();
  });
  return panel('Jobs', h('div.tools', null,
    h('form', {onsubmit: filter}, field('Filter by key', {name: 'key', enterkeyhint: 'search'})),
    h('form', {onsubmit: submitted(({id}) => id.trim() && open(q, id.trim()))}, field('Find by id', {name: 'id', enterkeyhint: 'search'}))),
  h('div.heading', null,
    tabs('State', states.map(name => [label(name), here({state: name, jobs: undefined}), name === shown])),
    can('admin') && any && h('div.tools', null,
      shown === 'dead' && button('Replay all', () => replay(q, {key})),
      cancellable.has(shown) && button('Purge all', () => purge(q, {key, state: shown}), {class: 'risky'}))),
  key !== undefined && h('p.only', null, 'Only ', keyName(key), ' ', h('a', {href: here({key: undefined, jobs: undefined})}, 'Show every key')),
  listing(state.lists.jobs, 'jobs', params, ({jobs}) => jobs.length ? jobTable(q, shown, jobs) : empty(`No ${shown} jobs.`)));
}

function jobTable(q, shown, jobs) {
  const errors = jobs.some(job => job.last_error), waits = ['queued', 'parked', 'scheduled'].includes(shown);
  const when = time => time ? h('time', {title: time}, relative(time, serverNow(q))) : '–';
  const [timeTitle, timeField] = waits ? ['Due', 'eta'] : shown === 'active' ? ['Arrived', 'created_at'] : ['Ended', 'ended_at'];
  return table(['Job', 'Key.wide', `${timeTitle}.tight`, 'Attempts.number', errors ? 'Last error.wide' : 'Body.wide', ...can('admin') ? ['Actions.actions'] : []],
    jobs.map(job => ({key: job.id, cells: [
      button(job.id.slice(0, 8), () => open(q, job.id), {class: 'link'}), keyName(job.key), when(job[timeField]), job.attempt,
      h('bdi.excerpt', {class: errors ? 'bad' : ''}, visible(cut((errors ? job.last_error : job.body ?? (job.body_base64 && '(binary)')) ?? '', 160))),
      [shown === 'dead' && button('Replay', () => replay(q, {id: job.id})), cancellable.has(shown) && button('Cancel', () => cancel(q, job.id))],
    ]})));
}

function why(q, job, key) {
  if (job.state === 'scheduled') return {tone: 'idle', label: 'Not due', text: job.attempt || job.last_error ? 'It is waiting to be tried again.' : 'Its sender delayed it.'};
  if (job.position === undefined) return null;
  const held = reason(q, key), parked = job.state === 'parked' ? 'It was parked because the bucket had no room. ' : '';
  return {...held, text: `${parked}${job.position ? `It is behind ${plural(job.position, 'job')} of` : 'It is next in'} its key. ${held.text}`};
}

function block(name, text, base64) {
  const value = text ?? base64;
  return value && [
    h('h3', null, name, text === undefined && ', in base64', value.length > longestText && `: the first ${count(longestText)} characters`),
    h('pre', {tabindex: 0}, visible(cut(value, longestText))),
  ];
}

const open = (q, id) => attempt(async () => {
  if (!/^\w+$/.test(id)) throw new Error('That is not a job\'s id.');
  const job = await get(`queues/${q.name}/jobs/${id}`);
  const held = why(q, job, (await get(`queues/${q.name}/keys`, {key: job.key})).keys[0]);
  const when = time => time && `${new Date(time).toLocaleString()} (${relative(time, serverNow(q))})`;
  show('Job', close => [
    h('div.heading', null, h('h2', null, 'Job ', pill(job.state === 'dead' ? 'bad' : 'idle', job.state)), button('Close', close, {autofocus: true})),
    held && verdict(held),
    facts([
      ['Id', h('code', null, job.id)], ['Key', keyName(job.key)], ['Arrived', when(job.created_at)], ['Due', when(job.eta)], ['Ended', when(job.ended_at)],
      ['Attempts', count(job.attempt)], ['Cost', job.cost && count(job.cost)], ['Priority', job.priority],
      ['Content type', job.content_type], ['Trace', job.traceparent],
      ...Object.entries(job.meta ?? {}).map(([name, value]) => [`Meta ${name}`, h('bdi', null, visible(value))]),
    ]),
    block('Last error', job.last_error), block('Body', job.body, job.body_base64), block('Result', job.result, job.result_base64),
  ]);
});
