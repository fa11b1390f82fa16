// Why jobs are waiting, in plain words. A tone is good (the rules at work), warn, bad or idle.

import {count, plural} from './format.js';

export const waiting = ({counts}) => counts.queued + counts.parked;
export const unfinished = status => waiting(status) + status.counts.scheduled + status.counts.active;

// reason explains the bottleneck of a queue or, if one is given, of a key in it.
export function reason(q, key) {
  const own = key ?? q;
  const keys = key ? 'This key is' : 'The keys with work are';
  const keyRates = key ? ` of ${[key.rate, key.cost_rate && `${key.cost_rate} in cost`].filter(Boolean).join(' and ')}` : '';
  const idle = own.counts.scheduled ? `No job is due yet: ${plural(own.counts.scheduled, 'job')} delayed or waiting to retry.` : 'No job is held back.';
  const [tone, label, text] = {
    none: ['idle', 'Clear', idle],
    rate: ['good', 'At its rate', `Jobs leave as fast as the queue's rate of ${q.rate} allows.`],
    cost_rate: ['good', 'At its cost rate', `Jobs leave as fast as the queue's cost rate of ${q.cost_rate} allows.`],
    key_rate: ['good', 'At a key\'s rate', `${keys} held to ${key ? 'its own rate' : 'their own rates'}${keyRates}. Other keys are not delayed.`],
    budget: ['warn', 'Out of budget', `A budget (${q.budgets?.join(', ')}) is used up, or its store does not answer. Jobs leave as it refills.`],
    in_flight: ['warn', 'In-flight limit', `All ${count(q.max_in_flight)} places in flight are taken${q.counts.active < q.max_in_flight ? ', or kept for other keys' : ''}. The next job leaves when a consumer settles one.`],
    key_in_flight: ['warn', 'Key in-flight limit', `${keys} at the limit of jobs in flight, or waiting for an earlier job in order.`],
    no_consumers: ['bad', 'No consumers', `Jobs are due and nobody is pulling them. ${q.counts.active ? 'The consumers are all busy, or gone.' : 'Start a consumer.'}`],
    consumers: ['warn', 'Slow consumers', 'Consumers take fewer jobs than the rate allows. Add consumers, or let each take more at once.'],
    key_failing: ['warn', 'Keys failing', 'Only keys whose deliveries fail have jobs waiting. They send probes, and other keys are not delayed.'],
    throttled: ['warn', 'Pushed back', 'The downstream asked for a rest. Jobs leave again when it is over.'],
    upstream_down: ['bad', 'Downstream is down', 'Deliveries are failing, so only probes are sent until one succeeds.'],
    recovering: ['warn', 'Recovering', 'The rate is climbing back after a push-back or an outage.'],
    paused: ['warn', 'Paused', 'The queue is paused. It accepts jobs, and none leaves until it is resumed.'],
    key_paused: ['warn', 'Key paused', `${keys} paused.`],
    unavailable: ['bad', 'Unavailable', `The queue cannot be used: ${q.problem ?? 'it has no owner'}.`],
  }[own.bottleneck] ?? ['warn', own.bottleneck, ''];
  if (!key && q.problem && q.bottleneck !== 'unavailable') return {tone: 'bad', label: 'Refusing jobs', text: `It accepts no job: ${q.problem}. ${text}`};
  const held = q.source?.keys?.find(k => !key || k.key === key.key);
  if (held) {
    const others = !key && q.source.held_keys > 1 ? ` So do those of ${plural(q.source.held_keys - 1, 'other key')}.` : '';
    const rest = q.source.waiting ? `No key's messages are taken: ${q.source.waiting}.` : 'Other keys go on.';
    return {
      tone: tone === 'bad' ? tone : 'warn', label: tone === 'bad' ? label : 'Source holds a key',
      text: `Messages of the key "${held.key}" wait in the source's stream: ${held.reason}.${others} ${rest} ${text}`,
    };
  }
  if (!key && q.source?.waiting) return {tone, label, text: `The source waits: ${q.source.waiting}. ${text}`};
  return {tone, label, text};
}
