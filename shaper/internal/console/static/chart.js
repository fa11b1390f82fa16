// A line chart. The plot is SVG stretched to its box, and all text is HTML, so it fits any width.

import {h} from './dom.js';
import {brief, clock, duration} from './format.js';
import {redraw, state} from './state.js';

// top returns a round number above the value, whose half is round too.
function top(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10, 12].find(step => step * power >= value * 1.05);
}

// strokes splits points at their gaps.
function strokes(points) {
  const all = [[]];
  for (const point of points) {
    if (Number.isFinite(point[1])) all.at(-1).push(point);
    else all.push([]);
  }
  return all.filter(stroke => stroke.length > 1);
}

// chart draws lines of {name, kind, points, filled}. The legend gives the latest
// values, or those under the pointer, which the arrow keys move as well.
export function chart(label, lines, suffix = '') {
  const end = Math.max(0, ...lines.map(line => line.points.at(-1)?.[0] ?? 0)), start = end - state.span;
  const shown = lines.map(line => ({...line, points: line.points.filter(([at]) => at >= start - 2000)}));
  const most = top(Math.max(1.6, ...shown.flatMap(line => line.points.map(([, value]) => value).filter(Number.isFinite))));
  const x = at => (1000 * (at - start) / state.span).toFixed(1);
  const path = stroke => `M${stroke.map(([at, value]) => `${x(at)} ${(100 - 100 * value / most).toFixed(1)}`).join('L')}`;

  const cursor = state.cursor?.label === label ? state.cursor.share : undefined;
  const instant = start + state.span * (cursor ?? 1);
  const value = line => line.points.findLast(([at]) => at <= instant)?.[1];
  const point = share => {
    state.cursor = share === undefined ? null : {label, share: Math.max(0, Math.min(1, share))};
    redraw();
  };
  const step = event => {
    const by = {ArrowLeft: -0.02, ArrowRight: 0.02}[event.key];
    if (by && !event.altKey && !event.metaKey) point((cursor ?? 1) + by);
  };

  return h('figure.chart', null,
    h('figcaption', null, shown.map(line => h('span', {class: line.kind}, `${line.name} `,
      h('b', null, brief(value(line)), Number.isFinite(value(line)) && suffix)))),
    h('div.scale', {'aria-hidden': 'true'}, [most, most / 2, 0].map(mark => h('span', null, brief(mark)))),
    h('div.plot', {
      role: 'img', 'aria-label': label, tabindex: 0, onkeydown: step,
      onpointermove: event => point(event.offsetX / event.currentTarget.clientWidth),
      onpointerleave: () => point(), onblur: () => queueMicrotask(point),
    },
    h('svg', {viewBox: '0 0 1000 100', preserveAspectRatio: 'none'},
      h('path.grid', {d: 'M0 0H1000M0 50H1000M0 100H1000'}),
      shown.map(({kind, points, filled}) => [
        filled && h('path.area', {class: kind, d: strokes(points).map(s => `${path(s)}V100H${x(s[0][0])}Z`).join('')}),
        h('path.line', {class: kind, d: strokes(points).map(path).join('')}),
      ]),
      cursor !== undefined && h('path.cursor', {d: `M${1000 * cursor} 0V100`}))),
    h('div.times', {'aria-hidden': 'true'}, h('span', null, `${duration(state.span)} ago`), h('span', null, cursor === undefined ? 'now' : clock(instant))));
}
