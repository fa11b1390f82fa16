// What an admin can do. All but resuming ask first, and name what they will touch.

import {call, post} from './api.js';
import {ask, attempt, field} from './dialogs.js';
import {h} from './dom.js';
import {plural} from './format.js';
import {button, keyName} from './parts.js';

const target = (q, key) => key === undefined ? h('b', null, q.name) : ['the key ', keyName(key), ' in ', h('b', null, q.name)];

// controls returns the buttons of a queue or, if one is given, of a key in it.
export function controls(q, keyStatus) {
  const own = keyStatus ?? q, key = keyStatus?.key;
  const resume = () => attempt(() => post(`queues/${q.name}/resume`, {key}).then(() => 'Resumed.'));
  return [
    own.paused ? button('Resume', resume, {class: 'primary'}) : button('Pause', () => pause(q, key)),
    button('Override', () => override(q, own, key)),
  ];
}

const pause = (q, key) => ask({
  question: 'Pause?', verb: 'Pause',
  text: ['No job of ', target(q, key), ' will leave until it is resumed, even after a restart. New jobs are still accepted.'],
  act: () => post(`queues/${q.name}/pause`, {key}).then(() => 'Paused.'),
});

function override(q, own, key) {
  const set = own.override ?? {};
  const input = (label, name, example, more) =>
    field(label, {name, value: set[name], placeholder: own[name] && !set[name] ? `now ${own[name]}` : `such as ${example}`, ...more});
  ask({
    question: 'Override', verb: 'Apply',
    text: ['These apply to ', target(q, key), ' at once, and win over the configuration file. Empty a field to go back to the file\'s value.'],
    fields: h('div.fields', null,
      input('Rate', 'rate', '50/s'), input('Burst', 'burst', '10', {type: 'number', min: 1}), input('Cost rate', 'cost_rate', '2000/min'),
      key !== undefined && input('Weight', 'weight', '2', {type: 'number', step: 'any'})),
    async act({rate, burst, cost_rate, weight}) {
      const number = text => text ? Number(text) : undefined;
      const answer = await post(`queues/${q.name}/override`, {
        key, clear: true, rate: rate.trim() || undefined, cost_rate: cost_rate.trim() || undefined, burst: number(burst), weight: number(weight),
      });
      return answer.override ? 'The override is in force.' : 'The file\'s values are in force.';
    },
  });
}

export const replay = (q, {key, id}) => ask({
  question: 'Replay?', verb: 'Replay',
  text: [id ? ['The dead job ', h('code', null, id)] : ['Every dead job of ', target(q, key)], ' will be delivered again, with fresh attempts and at the queue\'s pace.'],
  act: () => post(`queues/${q.name}/replay`, id ? {ids: [id]} : {state: 'dead', key}).then(({replayed}) => `${plural(replayed, 'job')} replayed.`),
});

export const purge = (q, {key, state}) => ask({
  question: 'Purge?', verb: 'Purge', danger: true,
  text: [`Every ${state} job of `, target(q, key), ' will be cancelled, on all pages of the list. This cannot be undone.'],
  act: () => post(`queues/${q.name}/purge`, {state, key}).then(({cancelled}) => `${plural(cancelled, 'job')} cancelled.`),
});

export const cancel = (q, id) => ask({
  question: 'Cancel the job?', verb: 'Cancel job', danger: true,
  text: ['The job ', h('code', null, id), ' will never be delivered. This cannot be undone.'],
  act: () => call('DELETE', `queues/${q.name}/jobs/${id}`).then(() => 'The job is cancelled.'),
});

export const reset = (limit, key) => ask({
  question: 'Reset the key?', verb: 'Reset', danger: true,
  text: ['The key ', keyName(key), ' will have the whole of ', h('b', null, limit.name), ' again, whatever it has spent.'],
  act: () => post(`limits/${limit.name}/reset`, {key}).then(() => 'The key starts afresh.'),
});
