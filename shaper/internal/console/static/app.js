// Asks the server once a second, and draws the page that the address names.

import {get, secret} from './api.js';
import {closeAll} from './dialogs.js';
import {h, patch} from './dom.js';
import {recordQueue} from './flow.js';
import {clock} from './format.js';
import {interrupt} from './history.js';
import {limitPage, recordLimit} from './limits.js';
import {overview} from './overview.js';
import {empty, title} from './parts.js';
import {loadLists, queuePage} from './queue.js';
import {bar, signInPage, signOut, unreadablePage} from './session.js';
import {can, place, state} from './state.js';

const every = 1000;
const main = document.getElementById('page');
let timer, turn = 0, drawn;

async function read() {
  const token = await get('token');
  if (!token.can.includes('read')) return {token, queues: null};
  // Limits and nodes concern every queue, so a scoped token is refused them.
  const [{queues}, limits, nodes] = await Promise.all([get('queues'), token.queues ? {} : get('limits'), token.queues ? {} : get('nodes')]);
  return {token, queues, limits: limits.limits ?? [], countedBy: limits.node, nodes: nodes.nodes ?? []};
}

// poll drops an answer that a later poll or a change of token has overtaken.
async function poll(asked) {
  clearTimeout(timer);
  const mine = ++turn, used = secret.get();
  const {fresh, error} = await read().then(fresh => ({fresh}), error => ({error}));
  if (mine !== turn) return;
  timer = setTimeout(poll, error ? 2 * every : every);
  if (used !== secret.get()) return;
  if (fresh) {
    Object.assign(state, fresh, {asking: false, trouble: null, heardAt: Date.now()});
    state.queues?.forEach(recordQueue);
    state.limits.forEach(limit => recordLimit(limit, state.countedBy));
    if (!document.hidden) load(asked);
  } else if (error.status !== 401) {
    state.trouble = error;
    interrupt();
  } else if (used || !state.asking) {
    signOut(used ? 'The token is no longer accepted.' : '');
  } else {
    state.trouble = null;
  }
  draw();
}

function load(now) {
  const {kind, name, params} = place();
  if (kind === 'queues' && state.queues?.some(q => q.name === name)) loadLists(name, params, now);
}

// page returns a name for what is on show, and its view.
function page() {
  if (state.asking) return ['Sign in', signInPage()];
  if (state.token && !can('read')) return ['No access', unreadablePage()];
  if (!state.queues) return ['', !state.trouble && empty('Loading…')];
  const {kind, name, params} = place();
  if (!kind) return ['Overview', overview()];
  const found = state[kind].find(item => item.name === name), noun = kind === 'queues' ? 'Queue' : 'Limit';
  const missing = state.token.queues ? 'There is none of this name that this token may see.' : 'This Sluice has none of this name.';
  if (!found) return [`${noun} ${name}`, [title(noun, name), empty(missing)]];
  return [`${noun} ${name}`, kind === 'queues' ? queuePage(found, params) : limitPage(found)];
}

function draw() {
  const [name, view] = page(), {trouble} = state;
  patch(document.getElementById('bar'), bar());
  patch(document.getElementById('trouble'), trouble && h('p', null,
    h('b', null, trouble.message), state.queues && ` These figures are from ${clock(state.heardAt)}.`, ' Trying again…'));
  patch(main, h('div', {key: name, class: trouble && state.queues ? 'stale' : ''}, view));
  document.title = [trouble && 'Offline', name, 'Sluice'].filter(Boolean).join(' · ');
  if (name !== drawn && (drawn || state.asking)) {
    (state.asking ? main.querySelector('input') : main).focus({preventScroll: true});
    scrollTo(0, 0);
  }
  drawn = name;
}

addEventListener('redraw', draw);
addEventListener('refresh', () => poll(true));
addEventListener('hashchange', () => {
  closeAll();
  load(true);
  draw();
});
document.addEventListener('visibilitychange', () => document.hidden || poll(true));
draw();
poll();
