// What the page has seen since it was opened, and the rates that follow from it.

const keepFor = 16 * 60_000;
const series = new Map();

// record adds a sample. `run` names the counters it was read from, and `at` is their own clock.
export function record(name, sample) {
  const samples = series.get(name) ?? [];
  series.set(name, samples);
  samples.push({...sample, seen: Date.now()});
  while (samples[0].seen < Date.now() - keepFor) samples.shift();
}

// interrupt leaves a gap in every chart.
export function interrupt() {
  for (const [name, samples] of series) {
    if (samples.at(-1).run) record(name, {});
    else if (samples.at(-1).seen < Date.now() - keepFor) series.delete(name);
  }
}

export const forget = () => series.clear();

// levels returns a figure as points of [time, value]. A gap is NaN.
export const levels = (name, field, scale = 1) => (series.get(name) ?? []).map(s => [s.seen, s[field] * scale]);

// rates returns a total's rise per second, each over the last `span` seconds of one run.
// A run gives none for its first `least` seconds.
export function rates(name, field, span, scale = 1, least = 0) {
  const runs = new Map();
  return (series.get(name) ?? []).map(sample => {
    if (!sample.run) runs.clear();
    const run = runs.get(sample.run) ?? [];
    if (run.at(-1)?.[field] > sample[field]) run.length = 0;
    runs.set(sample.run, run);
    run.push(sample);
    while (run.length > 2 && sample.at - run[1].at >= span * 1000) run.shift();
    const seconds = (sample.at - run[0].at) / 1000;
    return [sample.seen, seconds < least ? NaN : (sample[field] - run[0][field]) / seconds * scale];
  });
}

export const recent = (name, most) => (series.get(name) ?? []).slice(-most);
export const latest = points => points.at(-1)?.[1];
