// A queue's figures over time, shared by the overview and the queue's own page.

import {chart} from './chart.js';
import {duration, perSecond, unitFor} from './format.js';
import {latest, levels, rates, recent, record} from './history.js';
import {reason, waiting} from './reasons.js';

const seriesOf = q => `queue ${q.name}`;

// A busy queue passes through these from one instant to the next.
const fleeting = new Set(['none', 'rate', 'cost_rate', 'key_rate', 'budget', 'in_flight', 'key_in_flight', 'consumers']);

// steady returns the commonest of the last few bottlenecks, or at once one that is not fleeting.
export function steady(bottlenecks) {
  const last = bottlenecks.at(-1), since = bottlenecks.slice(bottlenecks.findLastIndex(b => !fleeting.has(b)) + 1);
  const times = bottleneck => since.filter(b => b === bottleneck).length;
  return since.reduceRight((best, b) => times(b) > times(best) ? b : best, last);
}

// recordQueue adds a status to the history, and steadies its bottleneck.
export function recordQueue(q) {
  record(seriesOf(q), q.totals ? {
    ...q.totals, run: `${q.owner} ${q.totals.since}`, at: Date.parse(q.totals.at),
    queued: q.counts.queued, parked: q.counts.parked, scheduled: q.counts.scheduled,
    rate: perSecond(q.rate), costRate: perSecond(q.cost_rate), bottleneck: q.bottleneck,
  } : {});
  if (q.totals) q.bottleneck = steady(recent(seriesOf(q), 7).map(sample => sample.bottleneck));
}

// spanOf is long enough to hold some twenty jobs, so that a slow queue's line is not a comb.
const spanOf = q => Math.max(2, Math.min(300, 20 / (perSecond(q.rate) ?? 10)));

// paceOf waits out a slow queue's first seconds, in which a single job would look like a flood.
const paceOf = (q, field, span, scale) => rates(seriesOf(q), field, span, scale, Math.min(20, span / 4));

export function flowChart(q) {
  const {scale, suffix} = unitFor(perSecond(q.rate));
  const of = field => paceOf(q, field, spanOf(q), scale), refused = of('refused');
  return chart(`Inflow and outflow of ${q.name}`, [
    {name: 'In', kind: 'in', points: of('accepted')},
    {name: 'Out', kind: 'out', points: of('released'), filled: true},
    q.rate && {name: 'Set rate', kind: 'set', points: levels(seriesOf(q), 'rate', scale)},
    refused.some(([, value]) => value > 0) && {name: 'Refused', kind: 'denied', points: refused},
  ].filter(Boolean), suffix);
}

export function costChart(q) {
  const {scale, suffix} = unitFor(perSecond(q.cost_rate));
  return chart(`Cost leaving ${q.name}`, [
    {name: 'Cost out', kind: 'out', points: paceOf(q, 'released_cost', Math.max(5, spanOf(q)), scale), filled: true},
    {name: 'Set cost rate', kind: 'set', points: levels(seriesOf(q), 'costRate', scale)},
  ], suffix);
}

export const depthChart = q => chart(`Jobs waiting in ${q.name}`, [
  {name: 'Queued', kind: 'in', points: levels(seriesOf(q), 'queued'), filled: true},
  {name: 'Parked', kind: 'would', points: levels(seriesOf(q), 'parked'), filled: true},
  {name: 'Scheduled', kind: 'other', points: levels(seriesOf(q), 'scheduled')},
]);

// drain returns the time to drain, and a note on how far to trust it.
export function drain(q) {
  if (!waiting(q)) return ['–', 'nothing is waiting'];
  if (q.paused) return ['–', 'paused'];
  const time = duration(q.drain_ms ?? 0);
  if (reason(q).tone !== 'good') return [time, 'if only the rates held it'];
  const [inflow, outflow] = ['accepted', 'released'].map(field => latest(rates(seriesOf(q), field, Math.max(10, spanOf(q)))));
  return [time, inflow > 1.05 * outflow ? 'and growing' : 'if no more arrive'];
}
